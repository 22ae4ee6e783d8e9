//! `berth key`.

mod settings;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use berth_auth::secret::SECRET_MIN_BYTES;
use berth_client::{AccessKey, Client, KeyInfo, KeyOptions, TemporaryKey, TemporaryKeyOptions};
use clap::Subcommand;
use serde_json::json;

use self::settings::Settings;
use super::policy::read_document;
use crate::input::env_file::{AWS_KEY_ID, AWS_KEY_SECRET, KEY_ID, KEY_SECRET, export};
use crate::input::text_file;
use crate::output::failure::tell;
use crate::output::{Output, Record};
use crate::units;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth key create reader --grant docs:read-only > reader.env
  berth key list
  berth key revoke reader")]
pub enum Key {
    /// Create a key and print it as shell exports, for Berth and for S3 tools
    #[command(after_help = "\
Examples:
  berth key create reader --grant docs:read-only > reader.env
  berth key create web --grant docs/web/:read-write --expires 90d > web.env
  berth key create team --create-lockers 10 --quota 1Ti > team.env")]
    Create {
        /// A name for the key: 1 to 63 lower-case letters, digits, '-' and '.'
        name: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Create a key with the id and the secret that it had in another store
    #[command(
        after_help = "Example:\n  berth key import app --id app-key --secret-file secret.txt --grant docs:read-write"
    )]
    Import {
        /// A name for the key: 1 to 63 lower-case letters, digits, '-' and '.'
        name: String,
        /// Its access key id
        #[arg(long)]
        id: String,
        /// A file that holds its secret; /dev/stdin reads it from a pipe
        #[arg(long, value_name = "FILE")]
        secret_file: PathBuf,
        #[command(flatten)]
        settings: Settings,
    },
    /// Change a key, which keeps its id and its secret. New grants take the place of all its others
    #[command(
        after_help = "Example:\n  berth key update reader --grant docs:read-write --expires never"
    )]
    Update {
        /// The key's name or id
        name: String,
        #[command(flatten)]
        settings: Settings,
        /// Take all its grants away. It keeps the lockers that it has created
        #[arg(long, conflicts_with_all = ["grant", "locker", "allow"])]
        no_grants: bool,
        /// Have it trust no web identity
        #[arg(long, conflicts_with = "identity")]
        no_identities: bool,
    },
    /// Make a key that ends by itself, from your own, and print it as shell exports
    #[command(
        after_help = "Example:\n  berth key temporary nightly --life 2h --policy read-logs.json > nightly.env"
    )]
    Temporary {
        /// A name for its session, which the audit log shows
        session: String,
        /// How long it lasts: 1s to 12h
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = units::duration)]
        life: Duration,
        /// Let it do only what this policy allows too
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// Make it from the key with this name. That needs the admin's key
        #[arg(long, value_name = "NAME")]
        from: Option<String>,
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

/// Reads a secret as editors save it, with a line's end after it.
fn read_secret(path: &Path) -> Result<String> {
    Ok(text_file::read(path)?.trim().to_owned())
}

async fn import(client: &Client, name: &str, key: &AccessKey, settings: &Settings) -> Result<()> {
    client.import_key(name, key, settings.for_new_key()?).await?;
    settings.tell_of_new_key(name);
    if key.secret().len() < SECRET_MIN_BYTES {
        tell(format_args!(
            "warning: its secret has fewer than {SECRET_MIN_BYTES} characters, so it works only through S3"
        ));
    }
    Ok(())
}

async fn update(
    client: &Client,
    name: &str,
    settings: &Settings,
    no_grants: bool,
    no_identities: bool,
) -> Result<KeyInfo> {
    settings.require_whole_grants()?;
    let (before, _) = client.key(name).await?;
    let mut options = settings.options(before.allowance)?;
    if no_grants {
        options = options.grants([]);
    }
    if no_identities {
        options = options.identities(Vec::<String>::new());
    }
    ensure!(options != KeyOptions::new(), "name what is to change: see `berth key update --help`");
    client.update_key(name, options).await?;
    if settings.names_grants() {
        settings.tell_of_grants(&before.name);
    }
    Ok(client.key(name).await?.0)
}

async fn print(name: &str, key: &AccessKey, output: Output) -> Result<()> {
    let json = json!({ "name": name, "id": key.id(), "secret": key.secret() });
    output.lines(json, exports(key)).await
}

/// Without the second pair, S3 tools would go on with whatever key the shell had before.
fn exports(key: &AccessKey) -> [String; 4] {
    [
        export(KEY_ID, key.id()),
        export(KEY_SECRET, key.secret()),
        export(AWS_KEY_ID, key.id()),
        export(AWS_KEY_SECRET, key.secret()),
    ]
}

async fn print_temporary(
    TemporaryKey { key, token, expires_unix_ms, parent, .. }: TemporaryKey,
    output: Output,
) -> Result<()> {
    tell(format_args!(
        "note: this key is made from {parent}, and expires at {}",
        units::show_time(expires_unix_ms)
    ));
    let json = json!({
        "id": key.id(),
        "secret": key.secret(),
        "token": token,
        "expires_unix_ms": expires_unix_ms,
        "parent": parent,
    });
    let tokens = ["BERTH_SESSION_TOKEN", "AWS_SESSION_TOKEN"].map(|name| export(name, &token));
    output.lines(json, exports(&key).into_iter().chain(tokens)).await
}

impl Key {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create { name, settings } => {
                let key = client.create_key_with(&name, settings.for_new_key()?).await?;
                settings.tell_of_new_key(&name);
                print(&name, &key, output).await
            }
            Self::Import { name, id, secret_file, settings } => {
                let key = AccessKey::new(&id, read_secret(&secret_file)?);
                import(client, &name, &key, &settings).await?;
                output.line(json!({ "name": name, "id": id }), format!("imported key {name}")).await
            }
            Self::Update { name, settings, no_grants, no_identities } => {
                let info = update(client, &name, &settings, no_grants, no_identities).await?;
                output.line(info.json(), format!("updated key {}", info.name)).await
            }
            Self::Temporary { session, life, policy, from } => {
                let options = from.into_iter().fold(
                    TemporaryKeyOptions::new(session).life(life),
                    TemporaryKeyOptions::parent,
                );
                let document = policy.as_deref().map(read_document).transpose()?;
                let options = document.into_iter().fold(options, TemporaryKeyOptions::policy);
                print_temporary(client.temporary_key(options).await?, output).await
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
