//! `berth status`.

use anyhow::Result;
use berth_client::{Client, ClusterStatus, MemberStatus};
use clap::Args;
use serde_json::{Value, json};

use crate::report::{Output, Record, Table};
use crate::units::{count, show_rate, show_size};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth status
  berth status --json | jq -r '.members[] | select(.leader) | .address'")]
pub struct Status {}

impl Status {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let status = client.status().await?;
        let json = json!({
            "id": status.id,
            "members": status.members.iter().map(Record::json).collect::<Value>(),
            "disks": status.disks.iter().map(Record::json).collect::<Value>(),
            "lockers": status.lockers,
            "objects": status.objects,
            "used_bytes": status.used_bytes,
            "short_pieces": status.short_pieces,
            "damaged_copies": status.damaged_copies,
            "capability_key_epoch": status.capability_key_epoch,
            "reservable_bytes_per_s": status.reservable_bytes_per_s,
            "degraded_lockers": status.degraded_lockers,
        });
        output.lines(json, describe(&status)).await
    }
}

fn describe(status: &ClusterStatus) -> Vec<String> {
    let ClusterStatus { members, disks, .. } = status;
    let (up, down): (Vec<_>, Vec<_>) = disks.iter().partition(|disk| disk.up);
    let used = show_size(up.iter().map(|disk| disk.used_bytes).sum());
    let capacity = show_size(up.iter().map(|disk| disk.capacity_bytes).sum());
    let (objects, lockers) = (count(status.objects, "object"), count(status.lockers, "locker"));
    let mut lines = vec![
        format!("cluster   {}", status.id),
        format!("metadata  {} of {} up", members.iter().filter(|m| m.up).count(), members.len()),
        format!("disks     {} of {} up, {used} of {capacity} used", up.len(), disks.len()),
        format!("data      {} in {objects} in {lockers}", show_size(status.used_bytes)),
        format!("slots     {} free to reserve", show_rate(status.reservable_bytes_per_s)),
    ];
    for disk in down {
        lines.push(format!("warning   disk {} on {} is down", disk.path, disk.node));
    }
    for locker in &status.degraded_lockers {
        lines.push(format!(
            "warning   locker {locker} is degraded: see `berth locker show {locker}`"
        ));
    }
    if status.short_pieces > 0 {
        lines
            .push(format!("warning   pieces written with too few copies: {}", status.short_pieces));
    }
    if status.damaged_copies > 0 {
        lines.push(format!("warning   copies found missing or corrupt: {}", status.damaged_copies));
    }
    lines.push(String::new());
    lines.extend(Table::new(MemberStatus::COLUMNS).rows(members));
    lines
}
