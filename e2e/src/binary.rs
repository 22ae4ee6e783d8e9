//! Finds the binary under test.

use std::env;
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// A command that runs `berth` with no input, and with none of this process's `BERTH_*` variables,
/// so that it cannot reach a cluster that the shell happens to be set up for.
pub fn berth() -> Command {
    let mut command = Command::new(path());
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"BERTH_") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

fn path() -> PathBuf {
    let path = env::var_os("BERTH_BIN").map_or_else(beside_this_program, PathBuf::from);
    path.canonicalize().unwrap_or_else(|error| {
        panic!("{}: {error}: run `cargo build -p berth`, or set BERTH_BIN", path.display())
    })
}

fn beside_this_program() -> PathBuf {
    let mut path = env::current_exe().expect("this program has a path");
    path.pop();
    if path.ends_with("deps") {
        path.pop();
    }
    path.join("berth")
}
