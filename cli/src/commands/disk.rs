//! `berth disk`.

use anyhow::Result;
use berth_client::{Client, DiskStatus};
use clap::Subcommand;
use serde_json::json;

use crate::report::{Output, Record, Table, slots};

const EXAMPLES: &str = "\
Examples:
  berth disk list
  berth disk list --json | jq '.[] | select(.up | not)'";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Disk {
    /// List every disk that has joined, with its state, usage, speed and slots
    #[command(alias = "ls", after_help = EXAMPLES)]
    List,
    /// Have a disk measure its speed again. Choose a quiet time: its load counts against it
    #[command(after_help = "Example:\n  berth disk measure 5f0c6d1e9a7b3c42")]
    Measure {
        /// The disk's id
        disk: String,
    },
}

impl Disk {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        if let Self::Measure { disk } = self {
            client.measure_disk(&disk).await?;
            let text = format!("disk {disk} is measuring itself: see `berth disk list` shortly");
            return output.line(json!({ "measuring": disk }), text).await;
        }
        let disks = client.status().await?.disks;
        let mut lines = Table::new(DiskStatus::COLUMNS).rows(&disks);
        if !disks.is_empty() {
            lines.extend([String::new()].into_iter().chain(slots::lines(&disks)));
        }
        output.lines(disks.iter().map(Record::json).collect(), lines).await
    }
}
