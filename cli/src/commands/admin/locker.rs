//! `berth locker`.

use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::{Client, LockerOptions, Reservation, Tier};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::input::location;
use crate::output::{LOCKER_SUMMARY, Output, Record};
use crate::units;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth locker create docs
  berth locker create scratch --replicas 1 --quota 10Gi
  berth locker create video --bandwidth 50MB/s
  berth locker create checkpoints --size 1Gi --deadline 30s
  berth locker create index --iops 500 --max-objects 1000000
  berth locker update scratch --quota none --limit 20MB/s
  berth locker delete scratch --force")]
pub enum Locker {
    /// Create a locker
    #[command(after_help = "Example:\n  berth locker create scratch --replicas 1 --quota 10Gi")]
    Create(Settings),
    /// Change a locker's settings. Stored data is copied or moved to match its replicas and tier
    #[command(after_help = "Example:\n  berth locker update scratch --quota none")]
    Update(Settings),
    /// List the lockers that your key may reach
    #[command(alias = "ls", after_help = "Example:\n  berth locker list --json")]
    List,
    /// Show a locker's settings and usage, and what it reserved against what it gets
    #[command(after_help = "Example:\n  berth locker show docs")]
    Show {
        /// The locker
        #[arg(value_parser = location::locker)]
        name: String,
    },
    /// Delete a locker. Its space is freed in the background
    #[command(after_help = "Example:\n  berth locker delete scratch --force")]
    Delete {
        /// The locker
        #[arg(value_parser = location::locker)]
        name: String,
        /// Delete its objects, lists and maps too
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct Settings {
    /// The locker: 1 to 63 lower-case letters, digits, '-' and '.'
    #[arg(value_parser = location::locker)]
    name: String,
    /// How many nodes hold each piece, from 1 to 7. The cluster sets the default
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// The size that objects are cut to, from 64Ki to 16Mi. A new locker has 4Mi
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    stripe_size: Option<u64>,
    /// The only class of disk to use: nvme, ssd or hdd, or none for any
    #[arg(long, value_parser = |text: &str| or_none(text, str::parse::<Tier>))]
    tier: Option<OrNone<Tier>>,
    /// The most that its objects may hold before replication, or none
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| or_none(text, units::size))]
    quota: Option<OrNone<u64>>,
    /// The most objects that it may hold, or none
    #[arg(long, value_name = "N", value_parser = |text: &str| or_none(text, whole_number))]
    max_objects: Option<OrNone<u64>>,
    /// The most that it may hold in records, padding, and uncommitted and replaced bytes, or auto
    /// for four times the quota, 32Mi and 30s of any reservation
    #[arg(long, value_name = "SIZE", value_parser = size_or_auto)]
    overhead: Option<OrNone<u64>>,
    /// Reserve this many bytes a second, read and written together, or none
    #[arg(long, value_name = "RATE", value_parser = |text: &str| or_none(text, units::rate))]
    #[arg(conflicts_with_all = ["size", "deadline"])]
    bandwidth: Option<OrNone<u64>>,
    /// Reserve for bursts of this size, each to end within --deadline
    #[arg(long, requires = "deadline", value_parser = units::size)]
    size: Option<u64>,
    /// The time that a burst of --size may take
    #[arg(long, value_name = "TIME", requires = "size", value_parser = units::duration)]
    deadline: Option<Duration>,
    /// Reserve this many small requests a second (4Ki puts and gets, and metadata calls), or none
    #[arg(long, value_name = "N", value_parser = |text: &str| or_none(text, whole_number))]
    iops: Option<OrNone<u64>>,
    /// Cap the bytes a second of all its clients together, or none
    #[arg(long, value_name = "RATE", value_parser = |text: &str| or_none(text, units::rate))]
    limit: Option<OrNone<u64>>,
    /// How long past accesses count in placement and access attributes. A new locker has 1m
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    window: Option<Duration>,
    /// Hand it to the Locker resource NAMESPACE/NAME, or to none
    #[arg(long, value_parser = |text: &str| or_none(text, str::parse::<String>))]
    owner: Option<OrNone<String>>,
}

/// A setting that `none` clears.
#[derive(Clone)]
struct OrNone<T>(Option<T>);

fn or_none<T, E>(text: &str, parse: fn(&str) -> Result<T, E>) -> Result<OrNone<T>, E> {
    let is_set = !text.trim().eq_ignore_ascii_case("none");
    is_set.then(|| parse(text)).transpose().map(OrNone)
}

fn size_or_auto(text: &str) -> Result<OrNone<u64>, String> {
    if text == "auto" {
        return Ok(OrNone(None));
    }
    let bytes = units::size(text).map_err(|error| format!("{error}, or give auto"))?;
    Ok(OrNone(Some(bytes)))
}

fn whole_number(text: &str) -> Result<u64, &'static str> {
    text.trim().parse().map_err(|_| "give a whole number, such as 1000, or none")
}

impl Settings {
    fn options(&self) -> LockerOptions {
        let mut options = LockerOptions::new();
        if let Some(replicas) = self.replicas {
            options = options.replicas(replicas);
        }
        if let Some(bytes) = self.stripe_size {
            options = options.stripe_bytes(bytes);
        }
        if let Some(OrNone(tier)) = self.tier {
            options = options.tier(tier);
        }
        if let Some(OrNone(bytes)) = self.quota {
            options = options.quota_bytes(bytes);
        }
        if let Some(OrNone(count)) = self.max_objects {
            options = options.max_objects(count);
        }
        if let Some(OrNone(bytes)) = self.overhead {
            options = options.max_overhead_bytes(bytes);
        }
        if let Some(OrNone(iops)) = self.iops {
            options = options.iops(iops);
        }
        if let Some(OrNone(rate)) = self.bandwidth {
            options = options.reservation(rate.map(Reservation::Bandwidth));
        }
        if let Some((bytes, deadline)) = self.size.zip(self.deadline) {
            options = options.reservation(Some(Reservation::Burst(bytes, deadline)));
        }
        if let Some(OrNone(rate)) = self.limit {
            options = options.limit_bytes_per_s(rate);
        }
        if let Some(window) = self.window {
            options = options.window(window);
        }
        if let Some(OrNone(owner)) = &self.owner {
            options = options.owner(owner.clone());
        }
        options
    }
}

impl Locker {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create(settings) => {
                let locker = client.create_locker(&settings.name, settings.options()).await?;
                let replicas = units::count(locker.replicas.into(), "replica");
                let mut text = format!("created locker {} with {replicas}", locker.name);
                if let Some(reserved) = locker.show_reserved() {
                    text += &format!(" and {reserved} reserved");
                }
                output.line(locker.json(), text).await
            }
            Self::Update(settings) => {
                ensure!(
                    settings.options() != LockerOptions::new(),
                    "nothing to change: `berth locker update --help` lists the settings"
                );
                output
                    .record(&client.update_locker(&settings.name, settings.options()).await?)
                    .await
            }
            Self::List => output.listing(client.lockers(), LOCKER_SUMMARY).await,
            Self::Show { name } => output.record(&client.locker(name).info().await?).await,
            Self::Delete { name, force } => {
                if force {
                    client.force_delete_locker(&name).await?;
                } else {
                    client.delete_locker(&name).await?;
                }
                output.line(json!({ "deleted": name }), format!("deleted locker {name}")).await
            }
        }
    }
}
