//! `berth member`.

use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::{Client, MemberStatus};
use clap::Subcommand;
use serde_json::json;

use crate::output::Output;
use crate::server;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth member add m3:7410
  berth member remove m0:7410

Change one at a time, and end with 1, 3 or 5: an even number survives no more than one fewer.")]
pub enum Member {
    /// List the metadata servers
    #[command(alias = "ls", after_help = "Example:\n  berth member list --json")]
    List,
    /// Add a server that runs with an empty --dir, and wait until it votes
    #[command(after_help = "Example:\n  berth member add m3:7410")]
    Add {
        /// The address that it advertises
        #[arg(value_name = "HOST:PORT", value_parser = server::address)]
        address: String,
    },
    /// Remove a server. Stop it afterwards, and erase its --dir
    #[command(alias = "rm", after_help = "Example:\n  berth member remove m0:7410")]
    Remove {
        /// Its address or id
        member: String,
    },
}

impl Member {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let members = async || client.status().await.map(|status| status.members);
        match self {
            Self::List => output.grid::<MemberStatus>(&members().await?).await,
            Self::Add { address } => {
                client.add_member(&address).await?;
                while members()
                    .await?
                    .iter()
                    .any(|member| member.address == address && !member.voter)
                {
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
                let text = format!("{address} votes: add it to the other servers' --peers");
                output.line(json!({ "added": address }), text).await
            }
            Self::Remove { member } => {
                let known = members()
                    .await?
                    .iter()
                    .any(|known| known.id == member || known.address == member);
                ensure!(known, "there is no member {member}: see `berth member list`");
                client.remove_member(&member).await?;
                let text =
                    format!("removed {member}: stop it, and take it out of the others' --peers");
                output.line(json!({ "removed": member }), text).await
            }
        }
    }
}
