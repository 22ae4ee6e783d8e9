//! `berth disk`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use berth_client::{Client, DiskStatus, ErrorKind, Safety};
use clap::Subcommand;
use serde_json::json;

use crate::output::{Grid, Output, Record, Waiting, slots};
use crate::units::{count, show_size};

const EXAMPLES: &str = "\
Examples:
  berth disk list
  berth disk list --json | jq '.[] | select(.up | not)'";

/// How long after a disk is listed as down the cluster may still refuse to forget it.
const OUT_OF_SERVICE_WITHIN: Duration = Duration::from_secs(10);
/// How long a drain waits for copies to go once no record names the disk. Those that stay are
/// strays, which a restore can leave.
const STRAYS_AFTER: Duration = Duration::from_secs(180);

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Disk {
    /// List the disks, with their state, usage, speed and slots
    #[command(alias = "ls", after_help = EXAMPLES)]
    List,
    /// Have a disk measure its speed again. Choose a quiet time: its load counts against it
    #[command(after_help = "Example:\n  berth disk measure 5f0c6d1e9a7b3c42")]
    Measure {
        /// The disk's id, or the name of a node with one disk
        disk: String,
    },
    /// Move every piece off a disk, and wait until it is empty. Ctrl-C leaves that running
    #[command(after_help = "Example:\n  berth disk drain 5f0c6d1e9a7b3c42")]
    Drain {
        /// The disk's id, or the name of a node with one disk
        disk: String,
        /// Return at once
        #[arg(long)]
        no_wait: bool,
        /// Stop draining it, and let it take its share again
        #[arg(long, conflicts_with = "no_wait")]
        cancel: bool,
    },
    /// Give up a disk that is down: repair stops waiting, and a new one may take its place
    #[command(after_help = "Example:\n  berth disk forget 5f0c6d1e9a7b3c42")]
    Forget {
        /// The disk's id, or the name of a node with one disk
        disk: String,
    },
}

/// The id of the disk with this id, or of the only disk of the node with this name.
fn find(disks: &[DiskStatus], named: &str) -> Result<String> {
    let found: Vec<_> =
        disks.iter().filter(|disk| disk.id == named || disk.node == named).collect();
    ensure!(
        found.len() < 2,
        "node {named} has {} disks: give the id of one from `berth disk list`",
        found.len()
    );
    found
        .first()
        .map(|disk| disk.id.clone())
        .with_context(|| format!("there is no disk {named:?}: see `berth disk list`"))
}

async fn until_drained(client: &Client, id: &str) -> Result<()> {
    let waiting = Waiting::start();
    let mut last_unfinished = Instant::now();
    loop {
        let status = client.status().await?;
        let disk = status
            .disks
            .iter()
            .find(|disk| disk.id == id && disk.draining)
            .context("the drain has been cancelled")?;
        let repair = &status.repair;
        let done = !repair.stale
            && repair.remaining_pieces + repair.blocked_pieces == 0
            && repair.safety() == Safety::Safe;
        if !done {
            last_unfinished = Instant::now();
        }
        // A disk that is down cannot say what it holds, and the records are enough.
        let empty = if disk.up { disk.pieces == 0 && !repair.stale } else { done };
        if empty || last_unfinished.elapsed() > STRAYS_AFTER {
            return Ok(());
        }
        let blocked =
            if repair.blocked_pieces > 0 { "; some have nowhere to go: add a disk" } else { "" };
        waiting.show(format!(
            "{} left, {}{blocked}",
            count(disk.pieces, "piece"),
            show_size(disk.used_bytes)
        ));
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// Forgets a disk. One that is down is tried for a while, because it is listed as down a moment
/// before the cluster takes it out of service.
async fn forget(client: &Client, id: &str, up: bool) -> berth_client::Result<()> {
    let began = Instant::now();
    loop {
        match client.forget_disk(id).await {
            Err(error)
                if !up
                    && error.kind() == ErrorKind::Invalid
                    && began.elapsed() < OUT_OF_SERVICE_WITHIN =>
            {
                tokio::time::sleep(Duration::from_millis(250)).await
            }
            outcome => return outcome,
        }
    }
}

impl Disk {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let disks = client.status().await?.disks;
        let (Self::Measure { disk } | Self::Drain { disk, .. } | Self::Forget { disk }) = &self
        else {
            let mut lines = Grid::new(DiskStatus::COLUMNS).rows(&disks);
            if !disks.is_empty() {
                lines.extend([String::new()].into_iter().chain(slots::lines(&disks)));
            }
            return output.lines(disks.iter().map(Record::json).collect(), lines).await;
        };
        let id = find(&disks, disk)?;
        let (field, text) = match self {
            Self::Drain { cancel: true, .. } => {
                client.undrain_disk(&id).await?;
                ("serving", "takes pieces again")
            }
            Self::Drain { no_wait: true, .. } => {
                client.drain_disk(&id).await?;
                ("draining", "is draining: see `berth disk list`")
            }
            Self::Drain { .. } => {
                client.drain_disk(&id).await?;
                until_drained(client, &id).await?;
                (
                    "drained",
                    "is drained: take it out of its osd-node, and then `berth disk forget` it",
                )
            }
            Self::Forget { .. } => {
                let up = disks.iter().any(|disk| disk.id == id && disk.up);
                forget(client, &id, up).await?;
                ("forgotten", "is forgotten")
            }
            _ => {
                client.measure_disk(&id).await?;
                ("measuring", "is measuring itself: see `berth disk list` shortly")
            }
        };
        output.line(json!({ field: id }), format!("disk {id} {text}")).await
    }
}
