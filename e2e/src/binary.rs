//! Finds the binary under test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// A command that runs `berth` with no input, and with none of this process's `BERTH_*` variables,
/// so that it cannot reach a cluster that the shell happens to be set up for.
pub fn berth() -> Command {
    berth_at(&built())
}

/// As [`berth`], for another build of it.
pub fn berth_at(program: &Path) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"BERTH_") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// The binary under test.
pub fn built() -> PathBuf {
    let path = env::var_os("BERTH_BIN").map_or_else(beside_this_program, PathBuf::from);
    path.canonicalize().unwrap_or_else(|error| {
        panic!("{}: {error}: run `cargo build -p berth`, or set BERTH_BIN", path.display())
    })
}

/// The last release, as `e2e/released/build` leaves it: `berth`, and its files in `source`.
pub fn released() -> PathBuf {
    env::var_os("BERTH_RELEASED").expect("BERTH_RELEASED is set: see e2e/released/test").into()
}

fn beside_this_program() -> PathBuf {
    let mut path = env::current_exe().expect("this program has a path");
    path.pop();
    if path.ends_with("deps") {
        path.pop();
    }
    path.join("berth")
}
