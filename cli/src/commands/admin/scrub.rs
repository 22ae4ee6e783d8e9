//! `berth scrub`.

use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::{Client, ScrubReport};
use clap::Args;
use serde_json::json;

use crate::output::{Output, Waiting};
use crate::units::{count, show_size, show_time};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth scrub
  berth scrub --last --json

It waits for the end, and fails if any object cannot be read. Ctrl-C leaves the scrub running.")]
pub struct Scrub {
    /// Report on the latest scrub, and start none
    #[arg(long)]
    last: bool,
    /// Free the pieces that no record refers to. After a restore, those are all that was written
    /// since the backup
    #[arg(long, conflicts_with = "last")]
    free_orphans: bool,
}

impl Scrub {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        if self.free_orphans {
            client.start_scrub_freeing_orphans().await?;
        } else if !self.last {
            client.start_scrub().await?;
        }
        let waiting = Waiting::start();
        let mut report = client.scrub_report().await?;
        while report.running && !self.last {
            waiting.show(format!(
                "checked {}, {} damaged",
                show_size(report.bytes),
                report.damaged_copies
            ));
            tokio::time::sleep(Duration::from_millis(250)).await;
            report = client.scrub_report().await?;
        }
        drop(waiting);
        ensure!(report.number > 0, "there has been no scrub yet");
        let json = json!({
            "running": report.running,
            "copies": report.copies,
            "bytes": report.bytes,
            "unchecked_copies": report.unchecked_copies,
            "damaged_copies": report.damaged_copies,
            "unmended_copies": report.unmended_copies,
            "unreadable_objects": report.unreadable_objects,
            "unreadable_names": report.unreadable_names,
            "orphans": report.orphans,
            "orphan_bytes": report.orphan_bytes,
            "frees_orphans": report.frees_orphans,
            "ended_unix_ms": report.ended_unix_ms,
        });
        output.lines(json, describe(&report)).await?;
        ensure!(
            report.unreadable_objects == 0,
            "{} cannot be read whole: bring back any disk that is down, or write again \
             what is named above",
            count(report.unreadable_objects, "object")
        );
        Ok(())
    }
}

fn describe(report: &ScrubReport) -> Vec<String> {
    let ScrubReport { copies, damaged_copies, unmended_copies, unchecked_copies, orphans, .. } =
        *report;
    let when = if report.running {
        "so far".into()
    } else {
        format!("by {}", show_time(report.ended_unix_ms))
    };
    let mut lines =
        vec![format!("checked     {copies} copies, {}, {when}", show_size(report.bytes))];
    lines.push(if report.running {
        format!("damaged     {damaged_copies}")
    } else {
        format!(
            "damaged     {damaged_copies}, of which {} mended",
            damaged_copies.saturating_sub(unmended_copies)
        )
    });
    if unchecked_copies > 0 {
        lines.push(format!("unchecked   {unchecked_copies} copies, on disks that are down"));
    }
    if orphans > 0 {
        let fate = if report.frees_orphans {
            "are being freed"
        } else {
            "stay until `berth scrub --free-orphans`"
        };
        lines.push(format!(
            "orphans     {orphans} copies, {}, which no record refers to; they {fate}",
            show_size(report.orphan_bytes)
        ));
    }
    lines.extend(report.unreadable_names.iter().map(|name| format!("unreadable  {name}")));
    lines
}
