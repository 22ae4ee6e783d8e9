//! The flags for what a run may take. An osd-node and a local run have the same.

use std::time::Duration;

use anyhow::{Result, ensure};
use berth_runtime::Limits;
use clap::Args;

use crate::units;

/// Unless it is given, the limit on wall time lets a run go on with a twelfth of a core.
const WALL_PER_CPU: u32 = 12;

#[derive(Args)]
#[command(next_help_heading = "Limits on functions")]
pub struct LimitFlags {
    /// A run's memory [default: 128Mi]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    function_memory: Option<u64>,
    /// A run's processor time. It earns a fifth as much again with each MiB read [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    function_cpu_time: Option<Duration>,
    /// A run's wall time, but for its waits for input and for its reader. It earns a fifth as much
    /// again with each MiB read [default: 12 times the processor time, and 60s at least]
    #[arg(long, value_name = "TIME", value_parser = time)]
    function_wall_time: Option<Duration>,
    /// A run's output, beyond eight times its input [default: 64Mi]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    function_output: Option<u64>,
    /// The processor time to compile a module [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    function_compile_time: Option<Duration>,
}

fn time(text: &str) -> Result<Duration> {
    let time = units::duration(text)?;
    ensure!((1..=3_600_000).contains(&time.as_millis()), "a limit is from 1ms to 1h");
    Ok(time)
}

impl LimitFlags {
    pub fn limits(&self) -> Limits {
        let usual = Limits::default();
        let cpu = self.function_cpu_time.unwrap_or(usual.cpu);
        Limits {
            memory_bytes: self.function_memory.unwrap_or(usual.memory_bytes),
            cpu,
            wall: self.function_wall_time.unwrap_or(usual.wall.max(cpu * WALL_PER_CPU)),
            output_bytes: self.function_output.unwrap_or(usual.output_bytes),
            compile: self.function_compile_time.unwrap_or(usual.compile),
            ..usual
        }
    }
}
