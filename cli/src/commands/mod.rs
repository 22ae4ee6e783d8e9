//! The command line, and the way from it to the command that it names.
//!
//! Each command is a module with its arguments, its help and a `run`. It sits in the folder of
//! those who use it, is a variant of that folder's `Command`, and has a heading in `help.rs`.

mod access;
mod admin;
mod completions;
mod data;
mod dev;
mod help;
mod secrets;
mod serve;

use anyhow::{Result, ensure};
use berth_client::Client;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::data::Function;
use crate::connection;
use crate::output::Output;
use crate::process::threads;

/// Berth, a distributed object store
#[derive(Parser)]
#[command(
    name = "berth",
    version,
    max_term_width = help::WIDTH_MAX,
    after_help = "\
Examples:
  berth dev                            # a cluster on this machine; leave it running
  berth locker create docs
  berth put -r /usr/share/doc docs/
  berth get -r docs/ out

Commands find the cluster by BERTH_ENDPOINT, BERTH_CA, BERTH_ACCESS_KEY_ID and
BERTH_SECRET_ACCESS_KEY, or else in ./.berth/env, which `berth dev` writes."
)]
pub struct Cli {
    /// Report in JSON
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Data(data::Command),
    /// Manage functions, which run where the data lies
    #[command(subcommand)]
    Function(Function),
    #[command(flatten)]
    Admin(admin::Command),
    #[command(flatten)]
    Access(access::Command),
    /// Manage the master keys, under which encrypted lockers' keys are stored
    #[command(subcommand)]
    Encryption(access::Encryption),
    /// Show the state of the cluster
    Status(admin::Status),
    /// Check the cluster for what will hurt later, and give the cure for each
    Doctor(admin::Doctor),
    /// Save the metadata: names, layouts, keys and settings, but no object's bytes
    Backup(admin::Backup),
    /// Run a cluster on this machine
    Dev(dev::Dev),
    /// Make or renew the secrets and certificates of a cluster on plain hosts
    #[command(subcommand)]
    Secrets(secrets::Command),
    #[command(flatten)]
    Serve(serve::Command),
    /// Print a shell's completion script
    Completions(completions::Completions),
    // The sandbox starts this program again, to compile a module in a process of its own.
    #[command(name = berth_runtime::COMPILE_COMMAND, hide = true)]
    Compile { seconds: u64, memory_bytes: u64 },
}

impl Cli {
    /// Parses the process's arguments. A request for help comes back as an error, as in clap.
    pub fn from_arguments() -> Result<Self, clap::Error> {
        let mut matches = help::with_headings(Self::command()).try_get_matches()?;
        Self::from_arg_matches_mut(&mut matches).map_err(|error| error.format(&mut Self::command()))
    }

    pub fn run(self) -> Result<()> {
        let output = Output { json: self.json };
        match self.command {
            Command::Data(command) => connected(threads::half_of_cores(), async |client| {
                command.run(client, output).await
            }),
            Command::Admin(command) => connected(threads::half_of_cores(), async |client| {
                command.run(client, output).await
            }),
            Command::Function(Function::Managed(command)) => {
                connected(1, async |client| command.run(client, output).await)
            }
            Command::Function(Function::Local(command)) => threads::run(1, command.run(output)),
            Command::Access(command) => {
                connected(1, async |client| command.run(client, output).await)
            }
            Command::Encryption(command) => threads::run(1, command.run(output)),
            Command::Status(status) => threads::run(1, status.run(output)),
            Command::Doctor(doctor) => threads::run(1, doctor.run(output)),
            Command::Backup(backup) => threads::run(1, backup.run(output)),
            Command::Dev(dev) => threads::run(1, dev.run(output)),
            Command::Secrets(command) => threads::run(1, command.run(output)),
            Command::Serve(command) => {
                ensure!(!self.json, "a server reports nothing: for logs, use --log-format json");
                command.run()
            }
            Command::Completions(completions) => threads::run(1, completions.run()),
            Command::Compile { seconds, memory_bytes } => {
                Ok(berth_runtime::compile_stdin(seconds, memory_bytes)?)
            }
        }
    }
}

/// Runs a command that talks to a cluster, with this many worker threads.
fn connected(workers: usize, command: impl AsyncFnOnce(&Client) -> Result<()>) -> Result<()> {
    threads::run(workers, connection::with_client(command))
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        let cli = Cli::command();
        cli.clone().debug_assert();
        for command in cli.get_subcommands().filter(|command| !command.is_hide_set()).chain([&cli])
        {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let help = help.replace("\\\n", "");
            let examples: Vec<_> = help.lines().filter(|line| line.starts_with("  ")).collect();
            assert!(!examples.is_empty(), "{} has no example", command.get_name());
            for example in examples {
                let words = shlex::split(example).unwrap();
                let parts = words.split(|word| ["|", ">", ">>"].contains(&word.as_str()));
                for words in parts.filter(|words| words[0] == "berth") {
                    assert!(Cli::try_parse_from(words).is_ok(), "{example}");
                }
            }
        }
    }
}
