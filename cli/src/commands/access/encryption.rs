//! `berth encryption`.

use anyhow::Result;
use berth_client::{Client, EncryptionStatus, MasterKeyStatus};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::output::{Column, Grid, Output, Record};
use crate::{connection, secrets};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth encryption new-key >> .berth/master-keys
  berth encryption rotate
  berth encryption status

Add the new key to the --master-keys-file of every metadata server first. Keep an old key for as
long as you keep a backup from its time.")]
pub enum Encryption {
    /// Show the master keys, and how many lockers' keys each wraps
    #[command(after_help = "Example:\n  berth encryption status --json")]
    Status,
    /// Print a new, random master key. It needs no cluster
    #[command(after_help = "Example:\n  berth encryption new-key >> master-keys")]
    NewKey,
    /// Wrap every locker's key under the last master key in the file. No object is rewritten
    #[command(after_help = "Example:\n  berth encryption rotate")]
    Rotate,
}

impl Encryption {
    pub async fn run(self, output: Output) -> Result<()> {
        if let Self::NewKey = self {
            let key = secrets::new_secret();
            return output.line(json!({ "key": key.trim() }), key.trim().into()).await;
        }
        let ask = async |client: &Client| match self {
            Self::Rotate => Ok(client.rotate_master_key().await?),
            _ => Ok(client.encryption_status().await?),
        };
        let EncryptionStatus { master_keys, .. } = connection::with_client(ask).await?;
        let json =
            json!({ "master_keys": master_keys.iter().map(Record::json).collect::<Value>() });
        output.lines(json, Grid::new(MasterKeyStatus::COLUMNS).rows(&master_keys)).await
    }
}

impl Record for MasterKeyStatus {
    const COLUMNS: &[Column<Self>] = &[
        ("master-key", |key| key.id.clone()),
        ("state", |key| match (key.active, key.lockers) {
            (true, _) => "active".into(),
            (false, 0) => "unused".into(),
            (false, _) => "in use: rotate again".into(),
        }),
        ("lockers", |key| key.lockers.to_string()),
        ("missing-at", |key| {
            if key.missing_at.is_empty() { "-".into() } else { key.missing_at.join(" ") }
        }),
    ];

    fn json(&self) -> Value {
        json!({ "id": self.id, "active": self.active, "lockers": self.lockers, "missing_at": self.missing_at })
    }
}
