//! `berth key`.

use anyhow::Result;
use berth_client::{AccessKey, Client, Grant, KeyInfo, Permission, Permissions};
use clap::Subcommand;
use serde_json::json;

use crate::input::env_file::{AWS_KEY_ID, AWS_KEY_SECRET, KEY_ID, KEY_SECRET, export};
use crate::input::location;
use crate::output::failure::tell;
use crate::output::{Output, Record};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth key create reader --locker docs --allow read > reader.env
  berth key list
  berth key revoke reader")]
pub enum Key {
    /// Create a key and print it as shell exports, for Berth and for S3 tools
    #[command(
        after_help = "Example:\n  berth key create reader --locker docs --allow read > reader.env"
    )]
    Create {
        /// A name for the key: 1 to 63 lower-case letters, digits, '-' and '.'
        name: String,
        /// A locker that it may reach; repeat for more [default: all, present and future]
        #[arg(long, value_delimiter = ',', value_parser = location::locker)]
        locker: Vec<String>,
        #[arg(long, value_name = "PERMISSIONS", value_parser = permissions, help = allow_help())]
        allow: Vec<Permissions>,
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
    format!(
        "What it may do in every one of those lockers, between commas: {} [default: all of them]",
        words.join(", ")
    )
}

fn permissions(list: &str) -> berth_client::Result<Permissions> {
    list.split(',').map(str::parse::<Permission>).collect()
}

fn grants(lockers: &[String], permissions: Permissions) -> Vec<Grant> {
    if lockers.is_empty() {
        return vec![Grant::every_locker(permissions)];
    }
    lockers.iter().map(|locker| Grant::locker(locker, permissions)).collect()
}

async fn create(
    client: &Client,
    name: &str,
    lockers: &[String],
    allow: &[Permissions],
) -> Result<AccessKey> {
    let permissions = match allow {
        [] => Permissions::all(),
        lists => lists.iter().flat_map(|list| list.iter()).collect(),
    };
    let key = client.create_key(name, grants(lockers, permissions)).await?;
    let reach = match lockers {
        [] => "every locker, present and future".to_owned(),
        [one] => format!("locker {one}"),
        several => format!("each of the lockers {}", several.join(", ")),
    };
    tell(format_args!("note: key {name} was granted {permissions} in {reach}"));
    if lockers.len() > 1 && allow.iter().any(|list| *list != permissions) {
        tell(format_args!(
            "warning: every --allow holds for every --locker, whatever their order; for different \
             permissions, run `berth key revoke {name}` and create a key for each locker"
        ));
    }
    Ok(key)
}

async fn print(name: &str, key: &AccessKey, output: Output) -> Result<()> {
    let json = json!({ "name": name, "id": key.id(), "secret": key.secret() });
    // Without the second pair, S3 tools would go on with whatever key the shell had before.
    let exports = [
        export(KEY_ID, key.id()),
        export(KEY_SECRET, key.secret()),
        export(AWS_KEY_ID, key.id()),
        export(AWS_KEY_SECRET, key.secret()),
    ];
    output.lines(json, exports).await
}

impl Key {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create { name, locker, allow } => {
                let key = create(client, &name, &locker, &allow).await?;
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
