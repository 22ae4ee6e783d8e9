//! The commands that manage a cluster: its lockers, disks, members and backups.

mod apply;
mod backup;
mod bench;
mod disk;
mod doctor;

mod locker;
mod member;
mod scrub;
mod status;
mod upgrade;
mod writes;

use anyhow::Result;
use berth_client::Client;
use clap::Subcommand;

pub use self::backup::Backup;
pub use self::doctor::Doctor;
pub use self::status::Status;
use crate::output::Output;

// Each of these gets a connected client. `Backup`, `Status` and `Doctor` are apart, because they
// have work to do when there is no leader.
#[derive(Subcommand)]
pub enum Command {
    /// Manage lockers, the namespaces that hold objects
    #[command(subcommand)]
    Locker(Box<locker::Locker>),

    /// Make the cluster match the YAML of its Kubernetes resources, without Kubernetes
    Apply(apply::Apply),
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

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Locker(command) => command.run(client, output).await,

            Self::Apply(command) => command.run(client, output).await,
            Self::Disk(command) => command.run(client, output).await,
            Self::Member(command) => command.run(client, output).await,
            Self::Upgrade(command) => command.run(client, output).await,
            Self::Scrub(command) => command.run(client, output).await,
            Self::Restore(command) => command.run(client, output).await,
            Self::Bench(command) => command.run(client, output).await,
        }
    }
}
