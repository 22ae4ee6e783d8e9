//! The commands that decide who may do what, and show who did.

mod audit;
mod encryption;
mod key;
mod policy;

use anyhow::Result;
use berth_client::Client;
use clap::Subcommand;

pub use self::encryption::Encryption;
use crate::output::Output;

// Each of these gets a connected client. `Encryption` is apart, because it can make a master key
// before there is a cluster.
#[derive(Subcommand)]
pub enum Command {
    /// Manage access keys
    #[command(subcommand)]
    Key(Box<key::Key>),
    /// Manage a locker's policy, which allows and denies beside the keys' grants
    #[command(subcommand)]
    Policy(policy::Policy),
    /// Forbid all public access in the cluster, or allow it again
    #[command(subcommand)]
    PublicAccess(policy::PublicAccess),
    /// Show who did what, and who was refused
    Audit(audit::Audit),
}

impl Command {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Key(command) => command.run(client, output).await,
            Self::Policy(command) => command.run(client, output).await,
            Self::PublicAccess(command) => command.run(client, output).await,
            Self::Audit(command) => command.run(client, output).await,
        }
    }
}
