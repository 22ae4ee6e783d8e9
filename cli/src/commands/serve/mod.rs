//! The commands that run a server. Each turns its flags into the `Config` of the server's crate.

mod metadata_server;
mod operator;
mod osd_node;
mod own_directories;
mod s3_gateway;

use anyhow::{Result, anyhow};
use berth_client::ErrorKind;
use clap::Subcommand;

pub(super) use self::metadata_server::lifecycle_day;
use crate::output::failure;
use crate::server::Layered;

#[derive(Subcommand)]
pub enum Command {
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
}

/// The hints for the cluster's errors name a client's variables, which no server reads.
fn without_clients_hints(error: anyhow::Error) -> anyhow::Error {
    match failure::kind(&error) {
        Some(ErrorKind::Unauthenticated) => {
            anyhow!("{error:#}. All servers of a cluster need the same secrets and the same CA")
        }
        Some(_) => anyhow!("{error:#}"),
        None => error,
    }
}

impl Command {
    pub fn run(self) -> Result<()> {
        self.serve().map_err(without_clients_hints)
    }

    fn serve(self) -> Result<()> {
        match self {
            Self::MetadataServer(settings) => settings.resolve()?.run(),
            Self::OsdNode(settings) => settings.resolve()?.run(),
            Self::S3Gateway(settings) => settings.resolve()?.run(),
            Self::Operator(settings) => settings.resolve()?.run(),
            Self::OwnDirectories(command) => command.run(),
        }
    }
}
