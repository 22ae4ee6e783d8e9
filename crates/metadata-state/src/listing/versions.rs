//! Lists every version of the names with a prefix, by merging the current objects with the old.

use berth_protocol::metadata::{Page, listing};
use berth_types::Result;
use berth_types::codec::{decode, encode};
use berth_types::history::{ObjectVersion, listed_version};
use berth_types::id::LockerId;
use berth_types::limits::{NAME_MAX_BYTES, check_count};

use crate::cluster::access::{Caller, MAY_LOOK};
use crate::keyspace::{OBJECTS, OLD_VERSIONS};
use crate::locker::{LockerState, old_versions};
use crate::record::{Object, VersionStamp};

struct Entry {
    name: String,
    stamp: VersionStamp,
    object: Option<Object>,
    is_current: bool,
}

/// The cursor is the name and the sequence number of the last version that was listed. So a listing
/// goes on rightly even if that version has been deleted since.
pub(super) fn page(
    state: &LockerState,
    caller: &Caller,
    listing::Versions { locker, prefix }: listing::Versions,
    cursor: &[u8],
    limit: usize,
) -> Result<Page<ObjectVersion>> {
    let locker = state.authorize_locker(caller, &locker, MAY_LOOK)?.id;
    check_count("bytes in a prefix", prefix.len(), NAME_MAX_BYTES)?;
    let after: Option<(String, u64)> = (!cursor.is_empty()).then(|| decode(cursor)).transpose()?;
    let after = after.filter(|(name, _)| name.starts_with(&prefix));

    let mut entries = current_entries(state, locker, &prefix, after.as_ref(), limit)?;
    entries.extend(old_entries(state, locker, &prefix, after.as_ref(), limit)?);
    entries.sort_by(|a, b| (&a.name, b.stamp.sequence).cmp(&(&b.name, a.stamp.sequence)));
    entries.truncate(limit);
    let next = entries.get(limit - 1).map(|last| encode(&(&last.name, last.stamp.sequence)).into());

    let mut items: Vec<ObjectVersion> = Vec::new();
    for entry in entries {
        let follows_a_newer = items.last().is_some_and(|last| last.name == entry.name);
        let is_latest =
            entry.is_current || (!follows_a_newer && is_latest_marker(state, locker, &entry)?);
        let mut item = listed_version(entry.name, entry.stamp.id(), entry.stamp.began_unix_ms);
        item.is_latest = is_latest;
        item.object = entry.object.map(|object| object.info(&*item.name));
        items.push(item);
    }
    Ok(Page { items, next })
}

fn current_entries(
    state: &LockerState,
    locker: LockerId,
    prefix: &str,
    after: Option<&(String, u64)>,
    limit: usize,
) -> Result<Vec<Entry>> {
    // The last name is read again, as deletes may have made one of its older versions current.
    let from = after.map_or("", |(name, _)| &name[prefix.len()..]);
    let found = state.scan(&OBJECTS.key(locker).bytes(prefix), from.as_bytes(), limit + 1)?;
    let entries = found.into_iter().map(|(suffix, object)| Entry {
        name: format!("{prefix}{}", suffix.text()),
        stamp: object.version_stamp(),
        object: Some(object),
        is_current: true,
    });
    let was_listed = |entry: &Entry| {
        after.is_some_and(|(name, sequence)| {
            entry.name == *name && entry.stamp.sequence >= *sequence
        })
    };
    Ok(entries.filter(|entry| !was_listed(entry)).collect())
}

fn old_entries(
    state: &LockerState,
    locker: LockerId,
    prefix: &str,
    after: Option<&(String, u64)>,
    limit: usize,
) -> Result<Vec<Entry>> {
    let under_prefix = OLD_VERSIONS.key(locker).escaped(prefix);
    let from = after.map(|(name, sequence)| {
        old_versions::key(locker, name, *sequence).bytes([0]).after(&under_prefix)
    });
    let found = state.scan(&under_prefix, &from.unwrap_or_default(), limit)?;
    let entries = found.into_iter().map(|(suffix, version)| Entry {
        name: format!("{prefix}{}", String::from_utf8_lossy(&suffix.name_and_number().0)),
        stamp: version.stamp,
        object: version.object,
        is_current: false,
    });
    Ok(entries.collect())
}

fn is_latest_marker(state: &LockerState, locker: LockerId, entry: &Entry) -> Result<bool> {
    if entry.object.is_some()
        || state.get(&OBJECTS.key(locker).bytes(&entry.name).listed())?.is_some()
    {
        return Ok(false);
    }
    let newest = old_versions::newest(state, locker, &entry.name)?;
    Ok(newest.is_some_and(|newest| newest.stamp.sequence == entry.stamp.sequence))
}
