//! `berth key`.

use anyhow::Result;
use berth_client::{AccessKey, Client, Grant, KeyInfo, Permission, Permissions};
use clap::Subcommand;
use serde_json::json;

use crate::env_file::{KEY_ID, KEY_SECRET, export};
use crate::location;
use crate::report::{Output, Record};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth key create reader --locker docs --allow read > reader.env
  berth key list
  berth key revoke reader")]
pub enum Key {
    /// Create a key and print it as shell exports
    #[command(
        after_help = "Example:\n  berth key create reader --locker docs --allow read > reader.env"
    )]
    Create {
        /// A name for the key: 1 to 63 lower-case letters, digits, '-' and '.'
        name: String,
        /// A locker that it may reach; repeat for more [default: all, present and future]
        #[arg(long, value_delimiter = ',', value_parser = location::locker)]
        locker: Vec<String>,
        #[arg(long, value_name = "PERMISSIONS", value_delimiter = ',', help = allow_help())]
        allow: Vec<Permission>,
    },
    /// Print a key as shell exports again
    #[command(after_help = "Example:\n  berth key show reader > reader.env")]
    Show {
        /// The key's name or id
        name: String,
    },
    /// List the keys, without their secrets
    #[command(alias = "ls", after_help = "Example:\n  berth key list --json")]
    List,
    /// Revoke a key: at once for new requests, and within 10 s for transfers under way
    #[command(after_help = "Example:\n  berth key revoke reader")]
    Revoke {
        /// The key's name or id
        name: String,
    },
    /// Replace the cluster's key that signs capabilities. Access keys stay as they are
    #[command(after_help = "Example:\n  berth key rotate")]
    Rotate,
}

fn allow_help() -> String {
    let words: Vec<_> = Permissions::all().iter().map(Permission::as_str).collect();
    format!("What it may do, between commas: {} [default: all of them]", words.join(", "))
}

fn grants(lockers: Vec<String>, allow: Vec<Permission>) -> Vec<Grant> {
    let permissions =
        if allow.is_empty() { Permissions::all() } else { allow.into_iter().collect() };
    if lockers.is_empty() {
        return vec![Grant::every_locker(permissions)];
    }
    lockers.into_iter().map(|locker| Grant::locker(locker, permissions)).collect()
}

async fn print(name: &str, key: &AccessKey, output: Output) -> Result<()> {
    let json = json!({ "name": name, "id": key.id(), "secret": key.secret() });
    output.lines(json, [export(KEY_ID, key.id()), export(KEY_SECRET, key.secret())]).await
}

impl Key {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create { name, locker, allow } => {
                let key = client.create_key(&name, grants(locker, allow)).await?;
                print(&name, &key, output).await
            }
            Self::Show { name } => {
                let (info, key) = client.key(&name).await?;
                print(&info.name, &key, output).await
            }
            Self::List => output.listing(client.keys(), KeyInfo::COLUMNS).await,
            Self::Revoke { name } => {
                client.revoke_key(&name).await?;
                output.line(json!({ "revoked": name }), format!("revoked key {name}")).await
            }
            Self::Rotate => {
                let epoch = client.rotate_capability_key().await?;
                let text = format!("capabilities are now signed with key {epoch}");
                output.line(json!({ "capability_key_epoch": epoch }), text).await
            }
        }
    }
}
