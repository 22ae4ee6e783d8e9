//! The columns and JSON fields of each thing in a cluster. Scripts rely on the fields' names.

use std::time::Duration;

use berth_client::{
    CollectionInfo, DiskStatus, KeyInfo, LockerInfo, LockerTask, MapEntry, MemberStatus,
    ObjectInfo, Permission, Reservation, Tier, Versioning,
};
use serde_json::{Value, json};

use super::redundancy::{self, show_raw};
use super::{Column, Record, bursts, history};
use crate::input::grant;
use crate::units::{count, show_duration, show_rate, show_size, show_time};

pub const OBJECT_NAMES: &[Column<ObjectInfo>] = &[("name", |object| object.name.clone())];

fn state(up: bool) -> String {
    if up { "up" } else { "down" }.into()
}

impl Record for ObjectInfo {
    const COLUMNS: &[Column<Self>] = &[
        ("size", |object| object.size.to_string()),
        ("used", |object| object.used_bytes.to_string()),
        ("version", |object| object.version.to_string()),
        ("created", |object| show_time(object.created_unix_ms)),
        ("modified", |object| show_time(object.modified_unix_ms)),
        ("name", |object| object.name.clone()),
    ];

    fn json(&self) -> Value {
        json!({
            "name": self.name,
            "records": self.records,
            "size": self.size,
            "used_bytes": self.used_bytes,
            "version": self.version,
            "version_id": self.version_id.map(|id| id.to_string()),
            "created_unix_ms": self.created_unix_ms,
            "modified_unix_ms": self.modified_unix_ms,
        })
    }
}

fn yes_or_no(switch: Option<bool>) -> String {
    if switch == Some(true) { "yes" } else { "no" }.into()
}

fn reserved(locker: &LockerInfo) -> String {
    match (locker.show_reserved(), &locker.degraded) {
        (None, _) => "none".into(),
        (Some(booked), None) => booked,
        (Some(booked), Some(_)) => format!("{booked} (degraded)"),
    }
}

fn overhead(locker: &LockerInfo) -> String {
    let Some(used) = locker.overhead_bytes.map(show_size) else {
        return "not counted until the upgrade is finished".into();
    };
    match locker.overhead_allowance_bytes.map(show_size) {
        Some(allowance) => format!("{used} of {allowance}"),
        None => format!("{used}, with no limit"),
    }
}

fn reservation(locker: &LockerInfo) -> String {
    let bytes = locker.reservation.map(|reservation| match reservation {
        Reservation::Burst(bytes, time) => {
            format!("{} within {}", show_size(bytes), show_duration(time))
        }
        _ => show_rate(reservation.bytes_per_s()),
    });
    let floors: Vec<_> =
        bytes.into_iter().chain(locker.iops.map(|n| format!("{n} iops"))).collect();
    if floors.is_empty() {
        return "none: best effort".into();
    }
    let asked = floors.join(" and ");
    locker.degraded.as_ref().map_or(asked.clone(), |why| format!("{asked}, degraded: {why}"))
}

pub const LOCKER_SUMMARY: &[Column<LockerInfo>] = &[
    ("name", |locker| locker.name.clone()),
    ("replicas", |locker| locker.erasure.map_or(locker.replicas.to_string(), |it| it.to_string())),
    ("tier", |locker| locker.tier.map_or("any", Tier::as_str).into()),
    ("objects", |locker| locker.objects.to_string()),
    ("used", |locker| show_size(locker.used_bytes)),
    ("quota", |locker| locker.quota_bytes.map_or_else(|| "none".into(), show_size)),
    ("reserved", reserved),
    ("delivered", |locker| show_rate(locker.delivered_bytes_per_s)),
    ("limit", |locker| locker.limit_bytes_per_s.map_or_else(|| "none".into(), show_rate)),
];

impl Record for LockerInfo {
    const COLUMNS: &[Column<Self>] = &[
        ("name", |locker| locker.name.clone()),
        ("replicas", |locker| match locker.erasure {
            Some(_) => format!("{}, of pieces under 256 KiB and of tables", locker.replicas),
            None => locker.replicas.to_string(),
        }),
        ("erasure", redundancy::erasure),
        ("owner", |locker| locker.owner.clone().unwrap_or_else(|| "none".into())),
        ("stripe", |locker| show_size(locker.stripe_bytes.into())),
        ("tier", |locker| locker.tier.map_or("any", Tier::as_str).into()),
        ("quota", |locker| locker.quota_bytes.map_or_else(|| "none".into(), show_size)),
        ("used", |locker| show_size(locker.used_bytes)),
        ("raw", |locker| {
            locker.raw_bytes.map_or("-".into(), |raw| show_raw(raw, locker.used_bytes))
        }),
        ("converting", redundancy::converting),
        ("overhead", overhead),
        ("objects", |locker| locker.objects.to_string()),
        ("max-objects", |locker| locker.max_objects.map_or("none".into(), |max| max.to_string())),
        ("lists", |locker| locker.lists.to_string()),
        ("maps", |locker| locker.maps.to_string()),
        ("versioning", |locker| locker.versioning.map_or("off", Versioning::as_str).into()),
        ("versions", history::old_versions),
        ("object-lock", history::object_lock),
        ("snapshots", history::snapshots),
        ("schedule", history::schedule),
        ("lifecycle", |locker| {
            locker.lifecycle_rules.map_or("none".into(), |rules| count(rules.into(), "rule"))
        }),
        ("public", |locker| yes_or_no(locker.public)),
        ("encrypt", |locker| yes_or_no(locker.encrypt)),
        ("audit-reads", |locker| yes_or_no(locker.audit_reads)),
        ("state", |locker| locker.task.map_or("ready", LockerTask::as_str).into()),
        ("created", |locker| show_time(locker.created_unix_ms)),
        ("window", |locker| show_duration(Duration::from_millis(locker.window_ms))),
        ("limit", |locker| locker.limit_bytes_per_s.map_or_else(|| "none".into(), show_rate)),
        ("reservation", reservation),
        ("reserved", reserved),
        ("delivered", |locker| show_rate(locker.delivered_bytes_per_s)),
        ("missed", |locker| format!("{} s", locker.missed_seconds)),
        ("bursts", |locker| locker.bursts.as_ref().map_or("-".into(), bursts::describe)),
    ];

    fn json(&self) -> Value {
        let reservation = self.reservation.map(|reservation| match reservation {
            Reservation::Burst(bytes, time) => {
                json!({ "size_bytes": bytes, "deadline_ms": time.as_millis() as u64 })
            }
            _ => json!({ "bytes_per_s": reservation.bytes_per_s() }),
        });
        let mut json = json!({
            "name": self.name,
            "owner": self.owner,
            "replicas": self.replicas,
            "stripe_bytes": self.stripe_bytes,
            "tier": self.tier.map(Tier::as_str),
            "quota_bytes": self.quota_bytes,
            "used_bytes": self.used_bytes,
            "objects": self.objects,
            "max_objects": self.max_objects,
            "overhead_bytes": self.overhead_bytes,
            "overhead_allowance_bytes": self.overhead_allowance_bytes,
            "max_overhead_bytes": self.max_overhead_bytes,
            "lists": self.lists,
            "maps": self.maps,
            "window_ms": self.window_ms,
            "limit_bytes_per_s": self.limit_bytes_per_s,
            "reservation": reservation,
            "reserved_bytes_per_s": self.reserved_bytes_per_s,
            "iops": self.iops,
            "reserved_iops": self.reserved_iops.unwrap_or(0),
            "degraded": self.degraded,
            "delivered_bytes_per_s": self.delivered_bytes_per_s,
            "missed_seconds": self.missed_seconds,
            "bursts": self.bursts.as_ref().map(bursts::json),
            "lifecycle_rules": self.lifecycle_rules.unwrap_or(0),
            "created_unix_ms": self.created_unix_ms,
        });
        json["erasure"] = self.erasure.map(|scheme| scheme.to_string()).into();
        json["cold_erasure"] = self.cold_erasure.map(|scheme| scheme.to_string()).into();
        json["raw_bytes"] = self.raw_bytes.into();
        json["converting_bytes"] = self.converting_bytes.into();
        json["public"] = (self.public == Some(true)).into();
        json["encrypt"] = (self.encrypt == Some(true)).into();
        json["audit_reads"] = (self.audit_reads == Some(true)).into();
        history::add_to_locker(&mut json, self);
        json
    }
}

impl Record for CollectionInfo {
    const COLUMNS: &[Column<Self>] = &[
        ("length", |collection| collection.len.to_string()),
        ("created", |collection| show_time(collection.created_unix_ms)),
        ("modified", |collection| show_time(collection.modified_unix_ms)),
        ("name", |collection| collection.name.clone()),
    ];

    fn json(&self) -> Value {
        json!({
            "name": self.name,
            "len": self.len,
            "created_unix_ms": self.created_unix_ms,
            "modified_unix_ms": self.modified_unix_ms,
        })
    }
}

impl Record for MapEntry {
    const COLUMNS: &[Column<Self>] =
        &[("key", |entry| entry.key.clone()), ("list", |entry| entry.list.clone())];

    fn json(&self) -> Value {
        json!({ "key": self.key, "list": self.list })
    }
}

/// How many lockers a key owns, of how many that it may.
fn show_own_lockers(key: &KeyInfo) -> String {
    match (key.own_lockers.len(), key.allowance.lockers) {
        (0, 0) => "-".into(),
        (owned, allowed) => format!("{owned}/{allowed}"),
    }
}

/// A locker in full. `is_open` says whether anything lets all in, if the key may know that.
pub fn describe_locker(locker: &LockerInfo, is_open: Option<bool>) -> (Value, Vec<String>) {
    let mut json = locker.json();
    json["open_to_all"] = is_open.into();
    let mut columns = LockerInfo::COLUMNS.to_vec();
    for (_, show) in columns.iter_mut().filter(|(title, _)| *title == "public") {
        match (locker.public == Some(true), is_open) {
            (false, Some(true)) => *show = |_| "yes, by its policy or ACL".into(),
            (true, Some(false)) => *show = |_| "set, but blocked".into(),
            _ => {}
        }
    }
    (json, super::grid::fields(&columns, locker))
}

impl Record for KeyInfo {
    const COLUMNS: &[Column<Self>] = &[
        ("name", |key| key.name.clone()),
        ("id", |key| key.id.clone()),
        ("created", |key| show_time(key.created_unix_ms)),
        ("grants", |key| key.grants.iter().map(grant::show).collect::<Vec<_>>().join(" ")),
        ("lockers", show_own_lockers),
        ("expires", |key| key.expires_unix_ms.map_or("never".into(), show_time)),
        ("used", |key| key.last_used_unix_ms.map_or("-".into(), show_time)),
        ("identities", |key| {
            if key.identities.is_empty() { "-".into() } else { key.identities.join(" ") }
        }),
    ];

    fn json(&self) -> Value {
        let grants = self.grants.iter().map(|grant| {
            let permissions: Value = grant.permissions.iter().map(Permission::as_str).collect();
            json!({ "locker": grant.locker, "permissions": permissions })
        });
        json!({
            "name": self.name,
            "id": self.id,
            "grants": grants.collect::<Value>(),
            "created_unix_ms": self.created_unix_ms,
            "expires_unix_ms": self.expires_unix_ms,
            "last_used_unix_ms": self.last_used_unix_ms,
            "create_lockers": self.allowance.lockers,
            "quota_bytes": self.allowance.quota_bytes,
            "own_lockers": self.own_lockers,
            "identities": self.identities,
        })
    }
}

fn role(member: &MemberStatus) -> &'static str {
    match (member.leader, member.voter) {
        (true, _) => "leader",
        (false, true) => "follower",
        (false, false) => "learner",
    }
}

impl Record for MemberStatus {
    const COLUMNS: &[Column<Self>] = &[
        ("member", |member| member.id.clone()),
        ("address", |member| member.address.clone()),
        ("role", |member| role(member).into()),
        (
            "state",
            |member| if member.fenced.is_some() { "fenced".into() } else { state(member.up) },
        ),
    ];

    fn json(&self) -> Value {
        json!({
            "id": self.id,
            "address": self.address,
            "leader": self.leader,
            "voter": self.voter,
            "up": self.up,
            "fenced": self.fenced,
            "volume_percent": self.volume_percent,
        })
    }
}

impl Record for DiskStatus {
    const COLUMNS: &[Column<Self>] = &[
        ("disk", |disk| disk.id.clone()),
        ("node", |disk| disk.node.clone()),
        ("zone", |disk| disk.zone.as_deref().unwrap_or("-").into()),
        ("tier", |disk| disk.tier.map_or("-", Tier::as_str).into()),
        ("state", |disk| match (disk.up && disk.draining, disk.pieces) {
            (true, 0) => "drained".into(),
            (true, _) => "draining".into(),
            _ if disk.slow => "slow".into(),
            _ => state(disk.up),
        }),
        ("used", |disk| show_size(disk.used_bytes)),
        ("capacity", |disk| show_size(disk.capacity_bytes)),
        ("pieces", |disk| disk.pieces.to_string()),
        ("address", |disk| disk.address.clone()),
        ("path", |disk| disk.path.clone()),
    ];

    fn json(&self) -> Value {
        let speed = self.speed.map(|speed| {
            json!({
                "read_bytes_per_s": speed.read_bytes_per_s,
                "write_bytes_per_s": speed.write_bytes_per_s,
                "reads_per_s": speed.reads_per_s,
                "writes_per_s": speed.writes_per_s,
                "measured": !self.speed_is_set,
            })
        });
        let owners =
            self.owners.iter().map(|owner| json!({ "locker": owner.locker, "slots": owner.slots }));
        json!({
            "id": self.id,
            "node": self.node,
            "zone": self.zone,
            "address": self.address,
            "path": self.path,
            "tier": self.tier.map(Tier::as_str),
            "up": self.up,
            "draining": self.draining,
            "slow": self.slow,
            "capacity_bytes": self.capacity_bytes,
            "used_bytes": self.used_bytes,
            "pieces": self.pieces,
            "speed": speed,
            "sustained_bytes_per_s": self.sustained_bytes_per_s,
            "sustained_is_guess": self.sustained_is_guess,
            "owners": owners.collect::<Value>(),
            "utilisation": self.utilisation,
            "response_ms": self.response_seconds * 1e3,
        })
    }
}
