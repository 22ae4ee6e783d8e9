//! `berth map`.

use anyhow::{Context, Result};
use berth_client::{Client, CollectionInfo, MapEntry};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::input::location::{self, Location};
use crate::output::{Output, Record};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth map create data/splits
  berth map set data/splits train shards-0-89
  berth map get data/splits train
  berth map entries data/splits")]
pub enum Map {
    /// Create a map unless it exists
    #[command(after_help = "Example:\n  berth map create data/splits")]
    Create(Name),
    /// Show a map's length and times
    #[command(after_help = "Example:\n  berth map show data/splits")]
    Show(Name),
    /// Show the maps of a locker
    #[command(after_help = "Example:\n  berth map ls data")]
    Ls {
        /// The locker
        #[arg(value_parser = location::locker_or_snapshot)]
        locker: String,
    },
    /// Destroy a map. Its lists remain
    #[command(after_help = "Example:\n  berth map destroy data/splits")]
    Destroy(Name),
    /// Put a list of the same locker under a key
    #[command(after_help = "Example:\n  berth map set data/splits train shards-0-89")]
    Set {
        #[command(flatten)]
        entry: Entry,
        /// The list's name, without the locker
        list: String,
    },
    /// Print the name of the list under a key
    #[command(after_help = "Example:\n  berth map get data/splits train")]
    Get(Entry),
    /// Remove a key. Its list remains
    #[command(after_help = "Example:\n  berth map remove data/splits train")]
    Remove(Entry),
    /// Print each key and its list, in the order of the keys
    #[command(after_help = "Example:\n  berth map entries data/splits")]
    Entries(Name),
}

#[derive(Args)]
pub struct Name {
    /// The map
    #[arg(value_name = "LOCKER/MAP", value_parser = Location::named)]
    at: Location,
}

#[derive(Args)]
pub struct Entry {
    #[command(flatten)]
    name: Name,
    /// The key
    key: String,
}

impl Map {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create(Name { at }) => {
                output.created(at.map(client).get_or_create().await?, format!("map {at}")).await
            }
            Self::Show(Name { at }) => output.record(&at.map(client).info().await?).await,
            Self::Ls { locker } => {
                output.listing(client.locker(locker).maps(), CollectionInfo::COLUMNS).await
            }
            Self::Destroy(Name { at }) => {
                at.map(client).destroy().await?;
                output.line(json!({ "destroyed": at.name }), format!("destroyed map {at}")).await
            }
            Self::Set { entry: Entry { name, key }, list } => {
                let previous = name.at.map(client).insert(&key, &list).await?;
                let instead = previous.as_ref().map(|old| format!(" in place of {old}"));
                let text = format!("{key} holds {list}{}", instead.unwrap_or_default());
                output.line(json!({ "key": key, "list": list, "previous": previous }), text).await
            }
            Self::Get(Entry { name: Name { at }, key }) => {
                let list = at.map(client).get(&key).await?.with_context(|| {
                    format!("map {at} has no key {key:?}: `berth map entries` shows its keys")
                })?;
                output.line(json!({ "key": key, "list": list.name() }), list.name().into()).await
            }
            Self::Remove(Entry { name: Name { at }, key }) => {
                let previous = at.map(client).remove(&key).await?;
                let text = match &previous {
                    Some(list) => format!("removed {key}, which held {list}"),
                    None => format!("map {at} had no key {key}"),
                };
                output.line(json!({ "key": key, "previous": previous }), text).await
            }
            Self::Entries(Name { at }) => {
                output.listing(at.map(client).entries(), MapEntry::COLUMNS).await
            }
        }
    }
}
