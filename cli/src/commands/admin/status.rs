//! `berth status`.

use std::time::Duration;

use anyhow::Result;
use berth_client::{Client, ClusterStatus, MemberStatus, RepairStatus, Safety, Space, Tier};
use berth_types::quorum::QuorumLoss;
use berth_types::status::{VOLUME_FILLING_PERCENT, VOLUME_FULL_PERCENT, VOLUME_STRAINED_PERCENT};
use clap::Args;
use serde_json::{Value, json};

use super::writes::{Writes, show_settings, show_space, spaces_in_use};
use crate::connection::{self, Reached};
use crate::output::failure::NO_QUORUM_CURE;
use crate::output::redundancy::show_raw;
use crate::output::{Column, Grid, Output, Record};
use crate::units::{count, show_duration, show_rate, show_size};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth status
  berth status --json | jq -r '.members[] | select(.leader) | .address'

It fails if the metadata servers have no quorum, and says which of them answer.")]
pub struct Status {}

impl Status {
    pub async fn run(self, output: Output) -> Result<()> {
        let ask = async |client: &Client| Ok(client.status().await?);
        let status = match connection::unless_quorum_is_lost(ask).await? {
            Reached::Answer(status) => status,
            Reached::NoQuorum(loss) => return report_loss(&loss, output).await,
        };
        let json = json!({
            "quorum": true,
            "id": status.id,
            "members": status.members.iter().map(Record::json).collect::<Value>(),
            "disks": status.disks.iter().map(Record::json).collect::<Value>(),
            "lockers": status.lockers,
            "objects": status.objects,
            "used_bytes": status.used_bytes,
            "raw_bytes": raw_bytes(&status),
            "usable_bytes": status.space.first().map(|default| default.usable_bytes),
            "space": status.space.iter().map(space_json).collect::<Value>(),
            "writes": Writes::of_cluster(&status).as_str(),
            "safety": status.repair.safety().as_str(),
            "may_fail": status.repair.may_fail.map(|it| json!({"disks": it.disks, "nodes": it.nodes})),
            "short_pieces": status.repair.short_pieces,
            "unreadable_pieces": status.repair.unreadable_pieces,
            "poorly_spread_pieces": status.repair.poorly_spread_pieces,
            "repair": {
                "remaining_pieces": status.repair.remaining_pieces,
                "remaining_bytes": status.repair.remaining_bytes,
                "copied_bytes": status.repair.copied_bytes,
                "seconds_left": status.repair.seconds_left,
                "blocked_pieces": status.repair.blocked_pieces,
                "converting_bytes": status.repair.converting_bytes,
            },
            "damaged_copies": status.damaged_copies,
            "capability_key_epoch": status.capability_key_epoch,
            "reservable_bytes_per_s": status.reservable_bytes_per_s,
            "reservable_iops": status.reservable_iops,
            "degraded_lockers": status.degraded_lockers,
            "members_disagree": status.members_disagree,
            "upgrade_unfinished": status.upgrade_unfinished,
        });
        output.lines(json, describe(&status)).await
    }
}

/// Prints who answers, and fails.
async fn report_loss(loss: &QuorumLoss, output: Output) -> Result<()> {
    const COLUMNS: &[Column<MemberStatus>] = &[
        ("member", |member| member.id.clone()),
        ("address", |member| member.address.clone()),
        ("votes", |member| {
            if member.voter && member.fenced.is_none() { "yes" } else { "no" }.into()
        }),
        ("state", |member| if member.up { "answers" } else { "does not answer" }.into()),
    ];
    let json = json!({
        "quorum": false,
        "members_needed": loss.needed(),
        "members": loss.members.iter().map(Record::json).collect::<Value>(),
    });
    let answering = loss.members.iter().filter(|member| member.up).count();
    let mut lines = vec![
        "health    NO QUORUM: nothing can be read or written".to_owned(),
        format!(
            "metadata  {answering} of {} up, and it takes {} that vote and reach each other",
            loss.members.len(),
            loss.needed()
        ),
        String::new(),
    ];
    lines.extend(Grid::new(COLUMNS).rows(&loss.members));
    output.lines(json, lines).await?;
    anyhow::bail!("the metadata servers have no quorum: {NO_QUORUM_CURE}")
}

/// What all the disks hold, as each last said. That includes what is about to be freed.
fn raw_bytes(status: &ClusterStatus) -> u64 {
    status.disks.iter().map(|disk| disk.used_bytes).sum()
}

fn margin(repair: &RepairStatus) -> Option<String> {
    let margin = repair.may_fail.filter(|_| repair.safety() != Safety::Unreadable)?;
    let disks = count(margin.disks.into(), "more disk");
    Some(match (margin.disks, margin.nodes) {
        (0, _) => "none: with one more disk lost, some data could not be read".into(),
        (_, 0) => format!("{disks} may fail, but no whole node"),
        (_, nodes) => format!("{disks} may fail, or {}", count(nodes.into(), "more node")),
    })
}

fn space_json(space: &Space) -> Value {
    json!({
        "replicas": space.replicas,
        "erasure": space.erasure.map(|scheme| scheme.to_string()),
        "tier": space.tier.map(Tier::as_str),
        "lockers": space.lockers,
        "nodes": space.nodes,
        "usable_bytes": space.usable_bytes,
        "capacity_bytes": space.capacity_bytes,
    })
}

/// The first lines. The very first has the worst news, whether that is of writes or of the data.
fn health(status: &ClusterStatus) -> Vec<String> {
    let data = safety(&status.repair);
    let writes = Writes::of_cluster(status);
    let stricken = spaces_in_use(status).filter(|space| Writes::of_space(space) == writes);
    let settings = stricken.map(show_settings).collect::<Vec<_>>().join(", or ");
    let failure = match writes {
        Writes::Ok | Writes::Unknown => return vec![format!("health    {data}")],
        Writes::SpaceLow => return vec![format!("health    {data}; but space is low")],
        Writes::MetadataLow => {
            return vec![format!("health    {data}; but a metadata volume is filling")];
        }
        Writes::MetadataFull => {
            "METADATA FULL: writes are refused, as a member's volume is nearly full".into()
        }
        Writes::Full => format!("FULL: puts fail, or soon will, in lockers with {settings}"),
        Writes::TooFewNodes => format!("TOO FEW NODES: puts fail in lockers with {settings}"),
    };
    match status.repair.safety() {
        Safety::Unreadable => vec![format!("health    {data}"), format!("writes    {failure}")],
        _ => vec![format!("health    {failure}"), format!("stored    {data}")],
    }
}

fn space_lines(status: &ClusterStatus) -> Vec<String> {
    if status.space.is_empty() {
        return vec!["space     the leader does not tell yet how much is usable".into()];
    }
    status.space.iter().map(|space| format!("space     {}", show_space(space))).collect()
}

fn space_warning(space: &Space) -> Option<String> {
    let advice = match Writes::of_space(space) {
        Writes::SpaceLow | Writes::Full => "add disks or nodes, or delete objects",
        Writes::TooFewNodes => "restart or add osd-nodes, or change the lockers",
        _ => return None,
    };
    Some(format!("warning   lockers with {} are short of space: {advice}", show_settings(space)))
}

fn safety(repair: &RepairStatus) -> String {
    match repair.safety() {
        Safety::Safe if repair.poorly_spread_pieces > 0 => format!(
            "poorly spread: every piece has all its copies, with {} in too few zones or nodes",
            count(repair.poorly_spread_pieces, "piece")
        ),
        Safety::Safe => "safe: every piece has all its copies".into(),
        Safety::Degraded => format!(
            "degraded: all can be read, with too few copies of {}",
            count(repair.short_pieces, "piece")
        ),
        Safety::Unreadable => format!(
            "UNREADABLE: the working disks cannot give {}; `berth scrub` names the objects",
            count(repair.unreadable_pieces, "piece")
        ),
        _ => "checking: something has just changed".into(),
    }
}

fn progress(repair: &RepairStatus) -> Option<String> {
    let RepairStatus { copied_bytes, remaining_bytes, remaining_pieces, .. } = *repair;
    let time = repair
        .seconds_left
        .map(|left| format!(", about {}", show_duration(Duration::from_secs(left))));
    let done = show_size(copied_bytes);
    let all = show_size(copied_bytes + remaining_bytes);
    (remaining_pieces > 0).then(|| {
        format!(
            "{done} of {all} copied; {}{} left",
            count(remaining_pieces, "piece"),
            time.unwrap_or_default()
        )
    })
}

fn volume_warning(member: &MemberStatus) -> Option<String> {
    let refused = match member.volume_percent? {
        VOLUME_FULL_PERCENT.. => "no tenant can write",
        VOLUME_STRAINED_PERCENT.. => "the tenants with the most records cannot write",
        VOLUME_FILLING_PERCENT.. => "writes will soon be refused",
        _ => return None,
    };
    Some(format!(
        "warning   member {} is short of space, so {refused}: delete objects, or enlarge its volume",
        member.address
    ))
}

fn describe(status: &ClusterStatus) -> Vec<String> {
    let ClusterStatus { members, disks, .. } = status;
    let (up, down): (Vec<_>, Vec<_>) = disks.iter().partition(|disk| disk.up);
    let used = show_size(up.iter().map(|disk| disk.used_bytes).sum());
    let capacity = show_size(up.iter().map(|disk| disk.capacity_bytes).sum());
    let objects = count(status.objects, "object");
    let lockers = count(status.lockers, "locker");
    let mut lines = health(status);
    lines.extend(margin(&status.repair).map(|line| format!("margin    {line}")));
    lines.extend(space_lines(status));
    lines.extend([
        format!("cluster   {}", status.id),
        format!("metadata  {} of {} up", members.iter().filter(|m| m.up).count(), members.len()),
        format!("disks     {} of {} up, {used} of {capacity} used", up.len(), disks.len()),
        format!("data      {} in {objects} in {lockers}", show_size(status.used_bytes)),
        format!("raw       {}", show_raw(raw_bytes(status), status.used_bytes)),
        format!("slots     {} free to reserve", show_rate(status.reservable_bytes_per_s)),
        format!("iops      {} free to reserve", status.reservable_iops),
    ]);
    let fullest = members.iter().filter_map(|member| member.volume_percent).max();
    lines.extend(fullest.map(|percent| format!("volumes   {percent}% of the fullest is needed")));
    lines.extend(progress(&status.repair).map(|line| format!("repair    {line}")));
    if status.repair.converting_bytes > 0 {
        let left = show_size(status.repair.converting_bytes);
        lines.push(format!("convert   {left} of data is yet to be stored as its locker asks"));
    }
    if status.upgrade_unfinished {
        lines.push("upgrade   not finished: see `berth upgrade status`".into());
    }
    for member in members {
        lines.extend(member.fenced.iter().map(|cause| {
            format!("warning   member {} has stopped serving: {cause}", member.address)
        }));
    }
    lines.extend(spaces_in_use(status).filter_map(space_warning));
    lines.extend(members.iter().filter_map(volume_warning));
    if status.members_disagree {
        let advice = "bring every member up, so that a majority decides";
        lines.push(format!("warning   the members' states differ: {advice}"));
    }
    for disk in down {
        lines.push(format!("warning   disk {} on {} is down", disk.path, disk.node));
    }
    for disk in disks.iter().filter(|disk| disk.slow) {
        let advice = "check its device and its node, or drain it";
        lines.push(format!("warning   disk {} on {} is slow: {advice}", disk.path, disk.node));
    }
    for locker in &status.degraded_lockers {
        lines.push(format!(
            "warning   locker {locker} is degraded: see `berth locker show {locker}`"
        ));
    }
    if status.repair.blocked_pieces > 0 {
        let pieces = count(status.repair.blocked_pieces, "piece");
        let advice = "bring one back, or add a node with room";
        lines.push(format!("warning   no disk can take a copy of {pieces} now: {advice}"));
    }
    if status.repair.poorly_spread_pieces > 0 {
        let pieces = count(status.repair.poorly_spread_pieces, "piece");
        let advice = "repair moves copies once every zone has a working disk with room";
        lines.push(format!("warning   too few zones hold {pieces}: {advice}"));
    }
    if status.damaged_copies > 0 {
        lines.push(format!("warning   copies found missing or corrupt: {}", status.damaged_copies));
    }
    lines.push(String::new());
    lines.extend(Grid::new(MemberStatus::COLUMNS).rows(members));
    lines
}
