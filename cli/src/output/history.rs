//! The columns and JSON fields of versions, locks and snapshots.

use berth_client::{
    Difference, LockInfo, LockerInfo, ObjectInfo, ObjectVersion, SnapshotInfo, UndeleteStep,
};
use chrono::DateTime;
use serde_json::{Value, json};

use super::{Column, Record, grid, lifecycle};
use crate::units::{count, show_duration, show_size, show_time};

/// To the millisecond, so that `undelete --at` can be given a version's time as it is shown.
pub fn show_exact_time(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms).ok().and_then(DateTime::from_timestamp_millis);
    time.map_or_else(|| show_time(unix_ms), |time| time.format("%FT%T%.3fZ").to_string())
}

fn show_lock(lock: Option<LockInfo>) -> Option<String> {
    let LockInfo { retention, legal_hold, .. } = lock?;
    let retention = retention.map(|retention| {
        format!("{} until {}", retention.mode, show_time(retention.until_unix_ms))
    });
    let parts =
        Vec::from_iter(retention.into_iter().chain(legal_hold.then(|| "legal hold".into())));
    (!parts.is_empty()).then(|| parts.join(", "))
}

fn add_lock(json: &mut Value, lock: Option<LockInfo>) {
    let LockInfo { retention, legal_hold, .. } = lock.unwrap_or_default();
    let retention = retention.map(|retention| {
        json!({ "mode": retention.mode.as_str(), "until_unix_ms": retention.until_unix_ms })
    });
    json["retention"] = retention.into();
    json["legal_hold"] = legal_hold.into();
}

/// All that is known of one object, as JSON and as lines. A listing does not know its lock.
pub fn describe_object(object: &ObjectInfo) -> (Value, Vec<String>) {
    let mut json = object.json();
    add_lock(&mut json, object.lock);
    let mut columns = ObjectInfo::COLUMNS.to_vec();
    if object.version_id.is_some() {
        columns.push(("version-id", |object| {
            object.version_id.iter().map(ToString::to_string).collect()
        }));
    }
    if show_lock(object.lock).is_some() {
        columns.push(("lock", |object| show_lock(object.lock).unwrap_or_default()));
    }
    lifecycle::add_to_object(&mut json, &mut columns, object);
    let is_encrypted = object.encrypted == Some(true);
    json["encrypted"] = is_encrypted.into();
    if is_encrypted {
        columns.push(("encrypted", |_| "yes".into()));
    }
    (json, grid::fields(&columns, object))
}

impl Record for ObjectVersion {
    const COLUMNS: &[Column<Self>] = &[
        ("version-id", |version| version.id.to_string()),
        ("latest", |version| if version.is_latest { "yes" } else { "no" }.into()),
        ("size", |version| {
            version.object.as_ref().map_or("deleted".into(), |it| it.size.to_string())
        }),
        ("since", |version| show_exact_time(version.began_unix_ms)),
        ("lock", |version| {
            version.object.as_ref().and_then(|it| show_lock(it.lock)).unwrap_or("-".into())
        }),
        ("name", |version| version.name.clone()),
    ];

    fn json(&self) -> Value {
        let mut json = self.object.as_ref().map_or(json!({ "name": self.name }), Record::json);
        json["version_id"] = self.id.to_string().into();
        json["latest"] = self.is_latest.into();
        json["delete_marker"] = self.object.is_none().into();
        json["since_unix_ms"] = self.began_unix_ms.into();
        add_lock(&mut json, self.object.as_ref().and_then(|object| object.lock));
        json
    }
}

fn action(step: &UndeleteStep) -> &'static str {
    if step.version().is_some() { "restore" } else { "delete" }
}

impl Record for UndeleteStep {
    const COLUMNS: &[Column<Self>] = &[
        ("action", |step| action(step).into()),
        ("version-id", |step| step.version().map_or("-".into(), |(id, _)| id.to_string())),
        ("name", |step| step.name().into()),
    ];

    fn json(&self) -> Value {
        let version_id = self.version().map(|(id, _)| id.to_string());
        json!({ "name": self.name(), "action": action(self), "version_id": version_id })
    }
}

impl Record for SnapshotInfo {
    const COLUMNS: &[Column<Self>] = &[
        ("name", |snapshot| snapshot.name.clone()),
        ("created", |snapshot| show_time(snapshot.created_unix_ms)),
        ("objects", |snapshot| snapshot.objects.to_string()),
        ("size", |snapshot| show_size(snapshot.bytes)),
        ("scheduled", |snapshot| if snapshot.is_scheduled { "yes" } else { "no" }.into()),
    ];

    fn json(&self) -> Value {
        json!({
            "name": self.name,
            "created_unix_ms": self.created_unix_ms,
            "objects": self.objects,
            "bytes": self.bytes,
            "scheduled": self.is_scheduled,
        })
    }
}

impl Record for Difference {
    const COLUMNS: &[Column<Self>] = &[
        ("change", |difference| difference.change.to_string()),
        ("kind", |difference| difference.item.to_string()),
        ("name", |difference| difference.name.clone()),
    ];

    fn json(&self) -> Value {
        json!({ "change": self.change.as_str(), "kind": self.item.as_str(), "name": self.name })
    }
}

pub(super) fn object_lock(locker: &LockerInfo) -> String {
    match locker.object_lock.map(|lock| lock.default_retention) {
        None => "off".into(),
        Some(None) => "on".into(),
        Some(Some(default)) => {
            format!("on, by default {} for {}", default.mode, show_duration(default.period))
        }
    }
}

pub(super) fn old_versions(locker: &LockerInfo) -> String {
    let history = locker.history.unwrap_or_default();
    format!("{}, holding {}", history.old_versions, show_size(history.old_version_bytes))
}

pub(super) fn snapshots(locker: &LockerInfo) -> String {
    let history = locker.history.unwrap_or_default();
    format!("{}, holding {}", history.snapshots, show_size(history.snapshot_bytes))
}

pub(super) fn schedule(locker: &LockerInfo) -> String {
    locker.snapshot_schedule.map_or("none".into(), |schedule| {
        let kept = count(schedule.keep.into(), "snapshot");
        format!("every {}, keeping {kept}", show_duration(schedule.every))
    })
}

/// Adds a locker's settings for versions and snapshots, and what those hold.
pub(super) fn add_to_locker(json: &mut Value, locker: &LockerInfo) {
    let history = locker.history.unwrap_or_default();
    let default_retention = locker.object_lock.and_then(|lock| lock.default_retention).map(|default| {
        json!({ "mode": default.mode.as_str(), "period_ms": default.period.as_millis() as u64 })
    });
    let schedule = locker.snapshot_schedule.map(
        |schedule| json!({ "every_ms": schedule.every.as_millis() as u64, "keep": schedule.keep }),
    );
    json["versioning"] = locker.versioning.map(|versioning| versioning.as_str()).into();
    json["object_lock"] = locker.object_lock.is_some().into();
    json["default_retention"] = default_retention.into();
    json["snapshot_schedule"] = schedule.into();
    json["old_versions"] = history.old_versions.into();
    json["old_version_bytes"] = history.old_version_bytes.into();
    json["snapshots"] = history.snapshots.into();
    json["snapshot_bytes"] = history.snapshot_bytes.into();
    json["task"] = locker.task.map(|task| task.as_str()).into();
}
