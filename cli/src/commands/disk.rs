//! `berth disk`.

use anyhow::Result;
use berth_client::{Client, DiskStatus};
use clap::Subcommand;

use crate::report::{Output, Record, Table};

const EXAMPLES: &str = "\
Examples:
  berth disk list
  berth disk list --json | jq '.[] | select(.up | not)'";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Disk {
    /// List every disk that has joined, with its state and usage
    #[command(alias = "ls", after_help = EXAMPLES)]
    List,
}

impl Disk {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self::List = self;
        let mut disks = client.status().await?.disks;
        disks.sort_by(|a, b| (&a.node, &a.path).cmp(&(&b.node, &b.path)));
        let json = disks.iter().map(Record::json).collect();
        output.lines(json, Table::new(DiskStatus::COLUMNS).rows(&disks)).await
    }
}
