//! `berth attr`.

use anyhow::{Context, Result, ensure};
use berth_client::{AttributeKey, AttributePages, Attributes, Client};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::input::attribute_text::{self, Assignment, show_key};
use crate::input::location::Location;
use crate::output::{Output, escape};
use crate::units::count;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth attr set docs/report.pdf owner=ana state=draft
  berth attr get docs/report.pdf
  berth attr get docs @used-bytes
  berth attr set --list docs/inbox 0x10000:1=00ff --hex
  berth attr rm / motd
  berth attr get --disk 5f0c6d1e9a7b3c42

A KEY is a name, or PAGE:NUMBER with a page from 0x10000 up. These are read-only:
@size, @used-bytes, @version, @count, @quota-bytes, @created, @modified;
of objects and disks, @accesses-per-megasecond and @access-bytes; of objects,
@window-ms; and of disks, @bandwidth, @q, @p and @response-us.")]
pub enum Attr {
    /// Print all attributes as KEY=VALUE, or the value of one
    #[command(after_help = "Example:\n  berth attr get docs/report.pdf owner")]
    Get {
        #[command(flatten)]
        target: Target,
        /// The attribute
        #[arg(value_parser = attribute_text::key)]
        key: Option<AttributeKey>,
        /// Show values in hexadecimal
        #[arg(long)]
        hex: bool,
    },
    /// Set attributes, all in one step
    #[command(after_help = "Example:\n  berth attr set docs/report.pdf owner=ana state=draft")]
    Set {
        #[command(flatten)]
        target: Target,
        /// The attributes
        #[arg(value_name = "KEY=VALUE", required = true, value_parser = attribute_text::assignment)]
        attributes: Vec<Assignment>,
        /// The values are in hexadecimal
        #[arg(long)]
        hex: bool,
    },
    /// Remove attributes. One that is absent is no error
    #[command(after_help = "Example:\n  berth attr rm docs/report.pdf state")]
    Rm {
        #[command(flatten)]
        target: Target,
        /// The attributes
        #[arg(value_name = "KEY", required = true, value_parser = attribute_text::key)]
        keys: Vec<AttributeKey>,
    },
}

#[derive(Args)]
pub struct Target {
    /// / for the cluster's root, LOCKER, or LOCKER/NAME
    target: String,
    /// LOCKER/NAME is a list, not an object
    #[arg(long, conflicts_with = "map")]
    list: bool,
    /// LOCKER/NAME is a map, not an object
    #[arg(long)]
    map: bool,
    /// The target is a disk's id
    #[arg(long, conflicts_with_all = ["list", "map"])]
    disk: bool,
}

impl Target {
    fn pages(&self, client: &Client) -> Result<AttributePages> {
        if self.disk {
            return Ok(client.disk_attributes(&self.target));
        }
        let location = (self.target != "/").then(|| self.target.parse::<Location>()).transpose()?;
        let is_named = location.as_ref().is_some_and(|location| !location.name.is_empty());
        ensure!(is_named || !(self.list || self.map), "write a list or map as LOCKER/NAME");
        Ok(match location {
            None => client.attributes(),
            Some(location) if !is_named => client.locker(location.locker).attributes(),
            Some(location) if self.list => location.list(client).attributes(),
            Some(location) if self.map => location.map(client).attributes(),
            Some(location) => location.object(client).attributes(),
        })
    }
}

impl Attr {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Get { target, key: None, hex } => {
                let mut json = json!({});
                let mut lines = Vec::new();
                for (key, value) in target.pages(client)?.get().await?.iter() {
                    let name = show_key(key);
                    let (value, text) = show_value(key, value, hex);
                    lines.push(format!("{name}={text}"));
                    json[name] = value;
                }
                output.lines(json, lines).await
            }
            Self::Get { target, key: Some(key), hex } => {
                let name = show_key(&key);
                let attributes = target.pages(client)?.get().await?;
                let value = attributes.get(&key).with_context(|| {
                    format!("{} has no attribute {name}: leave it out to see all", target.target)
                })?;
                let (value, text) = show_value(&key, value, hex);
                output.line(json!({ name: value }), text).await
            }
            Self::Set { target, attributes, hex } => {
                let attributes = attribute_text::collect(attributes, hex)?;
                let set = attributes.iter().len() as u64;
                target.pages(client)?.set(attributes).await?;
                let text = format!("set {} of {}", count(set, "attribute"), target.target);
                output.line(json!({ "set": set }), text).await
            }
            Self::Rm { target, keys } => {
                let names: Vec<_> = keys.iter().map(show_key).collect();
                target.pages(client)?.edit(keys, Attributes::new()).await?;
                let text = format!("removed {} from {}", names.join(", "), target.target);
                output.line(json!({ "removed": names }), text).await
            }
        }
    }
}

/// A value in JSON and in text.
fn show_value(key: &AttributeKey, value: &[u8], in_hex: bool) -> (Value, String) {
    if key.is_number()
        && let Ok(number) = value.try_into().map(u64::from_be_bytes)
    {
        return (number.into(), number.to_string());
    }
    match str::from_utf8(value) {
        _ if in_hex => (json!({ "hex": hex::encode(value) }), hex::encode(value)),
        Ok(text) => (text.into(), text.to_owned()),
        Err(_) => (json!({ "hex": hex::encode(value) }), escape::bytes(value)),
    }
}
