//! The `berth` command: a client for people and scripts, each server, and a cluster on one machine.
//!
//! `commands` has one module for each command, and the other modules are what those are built from:
//! `input` parses what the user gives, `connection` finds the cluster, `transfer` reads and writes
//! local files, and `output` prints. `server` wraps a long-running server, `function` runs and
//! signs functions locally, `secrets` makes a cluster's secrets and certificates, and `process` has
//! the threads and the signals.

mod commands;
mod connection;
mod function;
mod input;
mod output;
mod process;
mod secrets;
mod server;
mod transfer;

use std::process::ExitCode;

use berth_units as units;

use crate::output::failure;

/// glibc's allocator takes a tenth of the time of small requests, and faults large buffers in anew.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match commands::Cli::from_arguments() {
        Ok(cli) => cli.run().map_or_else(failure::exit, |()| ExitCode::SUCCESS),
        Err(error) => failure::exit_with_usage(&error),
    }
}
