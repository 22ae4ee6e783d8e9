//! The commands. Each module has the arguments of one, with its help, and what it does.

mod apply;
mod attr;
mod backup;
mod bench;
mod completions;
mod dev;
mod disk;
mod function;
mod function_local;
mod get;
mod key;
mod list;
mod locker;
mod ls;
mod map;
mod member;
mod metadata_server;
mod operator;
mod osd_node;
mod own_directories;
mod put;
mod rm;
mod s3_gateway;
mod scrub;
mod stat;
mod status;
mod table;
mod touch;
mod truncate;
mod upgrade;

use anyhow::{Result, bail};
use berth_client::Client;
use clap::{Parser, Subcommand};

use crate::report::Output;
use crate::server::Layered;
use crate::{connection, runtime};

/// Berth, a distributed object store
#[derive(Parser)]
#[command(
    name = "berth",
    version,
    max_term_width = 100,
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
    /// Run a cluster on this machine
    Dev(dev::Dev),
    #[command(flatten)]
    Client(ClientCommand),
    /// Save the metadata: names, layouts, keys and settings, but no object's bytes
    Backup(backup::Backup),
    /// Manage functions, which run where the data lies
    #[command(subcommand)]
    Function(function::Function),
    /// Print a shell's completion script
    Completions(completions::Completions),
    /// Run a metadata server
    MetadataServer(Layered<metadata_server::MetadataServer>),
    /// Run the server of a node's disks
    OsdNode(Layered<osd_node::OsdNode>),
    /// Run a gateway that serves S3
    S3Gateway(Layered<s3_gateway::S3Gateway>),
    /// Run the Kubernetes operator
    Operator(Layered<operator::Operator>),
    #[command(hide = true)]
    OwnDirectories(own_directories::OwnDirectories),
    #[command(name = berth_runtime::COMPILE_COMMAND, hide = true)]
    Compile { seconds: u64 },
}

/// The commands that talk to a cluster.
#[derive(Subcommand)]
enum ClientCommand {
    /// Manage lockers, the namespaces that hold objects
    #[command(subcommand)]
    Locker(locker::Locker),
    /// Store a file, stdin or a directory tree
    Put(put::Put),
    /// Fetch an object, or all under a prefix
    Get(get::Get),
    /// List objects
    Ls(ls::Ls),
    /// Show an object's size, version and times
    Stat(stat::Stat),
    /// Delete an object, or all under a prefix
    Rm(rm::Rm),
    /// Cut an object short, or extend it with a hole
    Truncate(truncate::Truncate),
    /// Create an empty object unless it exists
    Touch(touch::Touch),
    /// Read and change attributes
    #[command(subcommand)]
    Attr(attr::Attr),
    /// Manage lists, which are ordered sets of objects
    #[command(subcommand)]
    List(list::List),
    /// Manage maps, which hold lists under keys
    #[command(subcommand)]
    Map(map::Map),
    /// Import, scan and export tables, of which the disks read only the columns asked for
    #[command(subcommand)]
    Table(table::Table),
    /// Manage access keys
    #[command(subcommand)]
    Key(key::Key),
    /// Make the cluster match Locker and FunctionObject YAML, without Kubernetes
    Apply(apply::Apply),
    /// Show the state of the cluster
    Status(status::Status),
    /// Look at the disks, drain one, or give one up
    #[command(subcommand)]
    Disk(disk::Disk),
    /// Add or remove a metadata server
    #[command(subcommand)]
    Member(member::Member),
    /// See what the servers run, and finish an upgrade
    #[command(subcommand)]
    Upgrade(upgrade::Upgrade),
    /// Check every copy of every piece, mend what can be mended, and report
    Scrub(scrub::Scrub),
    /// Load a backup into new, empty metadata servers
    Restore(backup::Restore),
    /// Measure throughput and latency
    #[command(subcommand)]
    Bench(bench::Bench),
}

impl Cli {
    pub fn run(self) -> Result<()> {
        let output = Output { json: self.json };
        match self.command {
            Command::Client(command) => {
                let command = async |client: &Client| command.run(client, output).await;
                runtime::run(runtime::default_threads(), connection::with_client(command))
            }
            Command::Function(function::Function::Managed(command)) => {
                let command = async |client: &Client| command.run(client, output).await;
                runtime::run(1, connection::with_client(command))
            }
            Command::Function(function::Function::Local(command)) => {
                runtime::run(1, command.run(output))
            }
            Command::Compile { seconds } => Ok(berth_runtime::compile_stdin(seconds)?),
            Command::Backup(backup) => runtime::run(1, backup.run(output)),
            Command::Dev(dev) => runtime::run(1, dev.run(output)),
            Command::Completions(completions) => runtime::run(1, completions.run()),
            _ if self.json => bail!("a server reports nothing: for logs, use --log-format json"),
            Command::MetadataServer(settings) => settings.resolve()?.run(),
            Command::OsdNode(settings) => settings.resolve()?.run(),
            Command::S3Gateway(settings) => settings.resolve()?.run(),
            Command::Operator(settings) => settings.resolve()?.run(),
            Command::OwnDirectories(command) => command.run(),
        }
    }
}

impl ClientCommand {
    async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Locker(command) => command.run(client, output).await,
            Self::Put(command) => command.run(client, output).await,
            Self::Get(command) => command.run(client, output).await,
            Self::Ls(command) => command.run(client, output).await,
            Self::Stat(command) => command.run(client, output).await,
            Self::Rm(command) => command.run(client, output).await,
            Self::Truncate(command) => command.run(client, output).await,
            Self::Touch(command) => command.run(client, output).await,
            Self::Attr(command) => command.run(client, output).await,
            Self::List(command) => command.run(client, output).await,
            Self::Map(command) => command.run(client, output).await,
            Self::Table(command) => command.run(client, output).await,
            Self::Key(command) => command.run(client, output).await,
            Self::Apply(command) => command.run(client, output).await,
            Self::Status(command) => command.run(client, output).await,
            Self::Member(command) => command.run(client, output).await,
            Self::Upgrade(command) => command.run(client, output).await,
            Self::Scrub(command) => command.run(client, output).await,
            Self::Restore(command) => command.run(client, output).await,
            Self::Disk(command) => command.run(client, output).await,
            Self::Bench(command) => command.run(client, output).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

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
                let parts = words.split(|word| word == "|" || word == ">");
                for words in parts.filter(|words| words[0] == "berth") {
                    assert!(Cli::try_parse_from(words).is_ok(), "{example}");
                }
            }
        }
    }
}
