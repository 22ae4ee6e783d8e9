//! The commands on what lockers hold: objects, attributes, lists, maps, tables, functions, versions
//! and snapshots.

mod attr;
mod cp;
mod function;
mod get;
mod lifecycle;
mod list;
mod lock;
mod ls;
mod map;
mod put;
mod rm;
mod snapshot;
mod stat;
mod table;
mod touch;
mod truncate;
mod undelete;

use anyhow::Result;
use berth_client::Client;
use clap::Subcommand;

pub use self::function::Function;
use crate::output::Output;

// Each of these gets a connected client. `Function` is apart, because some of it needs no cluster.
#[derive(Subcommand)]
pub enum Command {
    /// Store a file, stdin or a directory tree
    Put(put::Put),
    /// Fetch an object, or all under a prefix
    Get(get::Get),
    /// List objects
    Ls(ls::Ls),
    /// Show an object's size, version and times
    Stat(stat::Stat),
    /// Copy an object, or all under a prefix
    Cp(cp::Cp),
    /// Rename or move an object, or all under a prefix
    Mv(cp::Mv),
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
    /// Bring back deleted objects, or put a prefix back as it was at some time
    Undelete(undelete::Undelete),
    /// Take, compare and restore snapshots of a locker
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    /// Keep a version from being deleted until a date
    #[command(subcommand)]
    Retention(lock::Retention),
    /// Keep a version from being deleted until further notice
    #[command(subcommand)]
    LegalHold(lock::LegalHold),
    /// Manage the rules that expire a locker's old data, or move it to slower disks
    #[command(subcommand)]
    Lifecycle(lifecycle::Lifecycle),
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Put(command) => command.run(client, output).await,
            Self::Get(command) => command.run(client, output).await,
            Self::Ls(command) => command.run(client, output).await,
            Self::Stat(command) => command.run(client, output).await,
            Self::Cp(command) => command.run(client, output).await,
            Self::Mv(command) => command.run(client, output).await,
            Self::Rm(command) => command.run(client, output).await,
            Self::Truncate(command) => command.run(client, output).await,
            Self::Touch(command) => command.run(client, output).await,
            Self::Attr(command) => command.run(client, output).await,
            Self::List(command) => command.run(client, output).await,
            Self::Map(command) => command.run(client, output).await,
            Self::Table(command) => command.run(client, output).await,
            Self::Undelete(command) => command.run(client, output).await,
            Self::Snapshot(command) => command.run(client, output).await,
            Self::Retention(command) => command.run(client, output).await,
            Self::LegalHold(command) => command.run(client, output).await,
            Self::Lifecycle(command) => command.run(client, output).await,
        }
    }
}
