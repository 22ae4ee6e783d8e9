//! `berth locker`.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use berth_client::Erasure;
use berth_client::{
    Client, DefaultRetention, LockerOptions, Reservation, SnapshotSchedule, Tier, Versioning,
};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::input::location;
use crate::input::or_none::{OrNone, or_none};
use crate::output::describe_locker;
use crate::output::redundancy::show_redundancy;
use crate::output::{LOCKER_SUMMARY, Output, Record, Waiting};
use crate::units;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth locker create docs
  berth locker create scratch --replicas 1 --quota 10Gi
  berth locker create archive --erasure 4+2
  berth locker create video --bandwidth 50MB/s
  berth locker create checkpoints --size 1Gi --deadline 30s
  berth locker create index --iops 500 --max-objects 1000000
  berth locker update scratch --quota none --limit 20MB/s
  berth locker update docs --versioning on --snapshot-every 1h --snapshot-keep 24
  berth locker create records --object-lock --default-retention governance:30d
  berth locker clone docs@monday trial
  berth locker delete scratch --force")]
pub enum Locker {
    /// Create a locker
    #[command(after_help = "Example:\n  berth locker create scratch --replicas 1 --quota 10Gi")]
    Create(Settings),
    /// Change a locker's settings. Stored data follows its replicas, scheme and tier in the background
    #[command(after_help = "Example:\n  berth locker update scratch --quota none")]
    Update(Settings),
    /// Create a locker with the contents of another, or of a snapshot. No bytes are copied
    #[command(after_help = "\
Example:
  berth locker clone docs@monday trial

It has the source's replicas or scheme, stripe size, tier, quota, caps, encryption and owner, unless
you give others. It is private, and has no policy.")]
    Clone {
        /// The source
        #[arg(value_name = "LOCKER[@SNAPSHOT]", value_parser = location::locker_or_snapshot)]
        source: String,
        #[command(flatten)]
        settings: Settings,
    },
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
        /// Delete its objects, lists, maps, old versions and snapshots too, unless any is locked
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
    /// Keep large pieces as K data and M parity shards, such as 4+2, or none for replicas
    #[arg(long, value_name = "K+M", value_parser = |text: &str| or_none(text, str::parse::<Erasure>))]
    erasure: Option<OrNone<Erasure>>,
    /// The scheme of the objects that a lifecycle transition has moved, or none for that of the rest
    #[arg(long, value_name = "K+M", value_parser = |text: &str| or_none(text, str::parse::<Erasure>))]
    cold_erasure: Option<OrNone<Erasure>>,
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
    /// Keep the versions that writes and deletes replace: on, or suspended to keep no further ones
    #[arg(long, value_name = "STATE")]
    versioning: Option<Versioning>,
    /// Let its versions be locked. This turns versioning on, and both for good
    #[arg(long)]
    object_lock: bool,
    /// The retention of each new version, as governance:30d or compliance:7y, or none
    #[arg(long, value_name = "MODE:TIME", value_parser = |text: &str| or_none(text, retention))]
    default_retention: Option<OrNone<DefaultRetention>>,
    /// Take a snapshot this often, or none
    #[arg(long, value_name = "TIME", value_parser = |text: &str| or_none(text, units::duration))]
    snapshot_every: Option<OrNone<Duration>>,
    /// How many of those snapshots to keep, from 1 to 1024
    #[arg(long, value_name = "N", requires = "snapshot_every")]
    snapshot_keep: Option<u32>,
    /// Let anybody read and list its objects, with no key
    #[arg(long, conflicts_with = "private")]
    public: bool,
    /// End that, and block whatever its policy or an ACL makes public
    #[arg(long)]
    private: bool,
    /// Encrypt all that is written to it from now on
    #[arg(long, conflicts_with = "no_encrypt")]
    encrypt: bool,
    /// Require that no longer. What is encrypted stays so
    #[arg(long)]
    no_encrypt: bool,
    /// Record its reads and listings in the audit log too
    #[arg(long, conflicts_with = "no_audit_reads")]
    audit_reads: bool,
    /// Record only its changes and refusals
    #[arg(long)]
    no_audit_reads: bool,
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

fn retention(text: &str) -> Result<DefaultRetention> {
    let (mode, period) =
        text.split_once(':').context("write it as governance:30d or compliance:7y")?;
    // Elsewhere a bare number is in seconds, and S3 has days or years here.
    ensure!(period.trim().parse::<f64>().is_err(), "give the time a unit, as in {mode}:{period}d");
    Ok(DefaultRetention::new(mode.parse()?, units::duration(period)?))
}

impl Settings {
    fn options(&self) -> Result<LockerOptions> {
        let mut options = LockerOptions::new();
        if let Some(replicas) = self.replicas {
            options = options.replicas(replicas);
        }
        if let Some(OrNone(scheme)) = self.erasure {
            options = options.erasure(scheme);
        }
        if let Some(OrNone(scheme)) = self.cold_erasure {
            options = options.cold_erasure(scheme);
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
        self.with_history(self.with_protection(options))
    }

    fn with_protection(&self, mut options: LockerOptions) -> LockerOptions {
        if self.public || self.private {
            options = options.public(self.public);
        }
        if self.encrypt || self.no_encrypt {
            options = options.encrypt(self.encrypt);
        }
        if self.audit_reads || self.no_audit_reads {
            options = options.audit_reads(self.audit_reads);
        }
        options
    }

    fn with_history(&self, mut options: LockerOptions) -> Result<LockerOptions> {
        if let Some(versioning) = self.versioning {
            options = options.versioning(versioning);
        }
        if self.object_lock {
            options = options.object_lock();
        }
        if let Some(OrNone(retention)) = self.default_retention {
            options = options.default_retention(retention);
        }
        let Some(OrNone(every)) = self.snapshot_every else { return Ok(options) };
        let schedule = match (every, self.snapshot_keep) {
            (Some(every), Some(keep)) => Some(SnapshotSchedule::new(every, keep)),
            (None, None) => None,
            (Some(_), None) => bail!("say how many snapshots to keep, with --snapshot-keep N"),
            (None, Some(_)) => {
                bail!("--snapshot-every none ends the schedule: leave out --snapshot-keep")
            }
        };
        Ok(options.snapshot_schedule(schedule))
    }
}

impl Locker {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Create(settings) => {
                let locker = client.create_locker(&settings.name, settings.options()?).await?;
                let redundancy = show_redundancy(locker.replicas, locker.erasure);
                let mut text = format!("created locker {} with {redundancy}", locker.name);
                if let Some(reserved) = locker.show_reserved() {
                    text += &format!(" and {reserved} reserved");
                }
                output.line(locker.json(), text).await
            }
            Self::Update(settings) => {
                let options = settings.options()?;
                ensure!(
                    options != LockerOptions::new(),
                    "nothing to change: `berth locker update --help` lists the settings"
                );
                output.record(&client.update_locker(&settings.name, options).await?).await
            }
            Self::Clone { source, settings } => {
                let options = settings.options()?;
                let waiting = Waiting::start();
                waiting.show(format!("cloning {source}"));
                let locker = client.clone_locker(&source, &settings.name, options).await?;
                drop(waiting);
                let objects = units::count(locker.objects, "object");
                let text = format!("cloned {source} to locker {}, with {objects}", locker.name);
                output.line(locker.json(), text).await
            }
            Self::List => output.listing(client.lockers(), LOCKER_SUMMARY).await,
            Self::Show { name } => {
                let locker = client.locker(name);
                let (info, is_open) = tokio::join!(locker.info(), locker.is_public());
                let (json, lines) = describe_locker(&info?, is_open.ok());
                output.lines(json, lines).await
            }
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
