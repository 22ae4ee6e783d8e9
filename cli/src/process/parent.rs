//! Ends a server with the `berth dev` that started it.

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal};

/// Tells a server that it is a child of the `berth dev` with this process id.
pub const VARIABLE: &str = "BERTH_DEV_PID";

/// In a child of `berth dev`, has the kernel kill this process when its parent dies. The child asks
/// for it itself, because asking between fork and exec takes unsafe code.
pub fn die_with_parent() -> Result<()> {
    let Ok(parent) = std::env::var(VARIABLE) else { return Ok(()) };
    set_parent_process_death_signal(Some(Signal::KILL)).context("cannot watch `berth dev`")?;
    ensure!(Pid::as_raw(getppid()).to_string() == parent, "`berth dev` has ended");
    Ok(())
}
