//! The `berth` command: a client for people and scripts, each server, and a cluster on one machine.
//!
//! `commands` has one module for each command. The other modules are what those are built from.

mod attribute_text;
mod commands;
mod connection;
mod dev;
mod env_file;
mod escape;
mod failure;
mod function;
mod load;
mod location;
mod report;
mod runtime;
mod server;
mod signals;
mod text_file;
mod transfer;

use std::process::ExitCode;

use berth_units as units;
use clap::Parser;

/// glibc's allocator takes a tenth of the time of small requests, and faults large buffers in anew.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match commands::Cli::try_parse() {
        Ok(cli) => cli.run().map_or_else(failure::exit, |()| ExitCode::SUCCESS),
        Err(error) => failure::exit_with_usage(&error),
    }
}
