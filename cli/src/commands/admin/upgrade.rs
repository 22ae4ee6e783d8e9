//! `berth upgrade`.

use anyhow::Result;
use berth_client::{Client, ServerVersion, UpgradeStatus};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::output::{Column, Grid, Output, Record};
use crate::units::count;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth upgrade status
  berth upgrade finish

Replace the servers one at a time first. Until `finish`, the cluster works as the older release did,
and you can go back to that.")]
pub enum Upgrade {
    /// Show the active version, and what each server runs
    #[command(after_help = "Example:\n  berth upgrade status --json")]
    Status,
    /// Activate the newest version, or name the servers that are behind. There is no way back
    #[command(after_help = "Example:\n  berth upgrade finish")]
    Finish,
}

impl Upgrade {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Status => {
                let status = client.upgrade_status().await?;
                output.lines(json(&status), describe(&status)).await
            }
            Self::Finish => {
                let status = client.finish_upgrade().await?;
                output.line(json(&status), format!("version {} is active", status.active)).await
            }
        }
    }
}

fn json(status: &UpgradeStatus) -> Value {
    json!({
        "active": status.active,
        "target": status.target(),
        "behind": status.behind().into_iter().map(Record::json).collect::<Value>(),
        "servers": status.servers.iter().map(Record::json).collect::<Value>(),
    })
}

fn describe(status: &UpgradeStatus) -> Vec<String> {
    let target = status.target();
    let next = match status.behind().len() as u64 {
        _ if target == status.active => "none: no server supports a newer version".into(),
        0 => format!("version {target}: run `berth upgrade finish`; there is no way back after it"),
        behind => format!("version {target}: it waits for {}", count(behind, "server")),
    };
    let mut lines = vec![format!("active  version {}", status.active), format!("next    {next}")];
    lines.push(String::new());
    lines.extend(Grid::new(ServerVersion::COLUMNS).rows(&status.servers));
    lines
}

impl Record for ServerVersion {
    const COLUMNS: &[Column<Self>] = &[
        ("server", |server| server.kind.clone()),
        ("name", |server| server.name.clone()),
        ("address", |server| server.address.clone()),
        ("release", |server| server.release.clone().unwrap_or_else(|| "-".into())),
        ("supports", |server| server.supports.map_or("unknown".into(), |known| known.to_string())),
    ];

    fn json(&self) -> Value {
        json!({
            "kind": self.kind,
            "name": self.name,
            "address": self.address,
            "release": self.release,
            "supports": self.supports,
        })
    }
}
