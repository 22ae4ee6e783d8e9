//! Lists every version of the names with a prefix, by merging the current objects with the old.

use berth_protocol::metadata::{Page, listing, query};
use berth_types::Result;
use berth_types::codec::{decode, encode};
use berth_types::history::{ObjectVersion, VersionId, listed_version, sequence_of, version_id};
use berth_types::id::LockerId;
use berth_types::limits::{NAME_MAX_BYTES, check_count};
use berth_types::s3::{Browsed, BrowsedVersions, Labels};

use super::by_prefix::{PAST_ALL, checked_limit, rolled_up};
use crate::cluster::access::{Caller, MAY_LOOK};
use crate::keyspace::{OBJECTS, OLD_VERSIONS};
use crate::locker::{LockerState, old_versions};
use crate::record::{Object, VersionStamp};

/// No version has this sequence number, so it comes after all versions of a name.
const PAST_OLDEST: u64 = 0;

/// The cursor is the name and the sequence number of the last version that was listed. So a listing
/// goes on rightly even if that version has been deleted since.
pub(super) fn page(
    state: &LockerState,
    caller: &Caller,
    listing::Versions { locker, prefix }: listing::Versions,
    cursor: &[u8],
    limit: usize,
) -> Result<Page<ObjectVersion>> {
    let locker = state.authorize_locker(&caller.under(&prefix), &locker, MAY_LOOK)?.id;
    check_count("bytes in a prefix", prefix.len(), NAME_MAX_BYTES)?;
    let after: Option<(String, u64)> = (!cursor.is_empty()).then(|| decode(cursor)).transpose()?;
    let after = after.filter(|(name, _)| name.starts_with(&prefix));
    let after = after.map_or(After::Nothing, |(name, sequence)| After::Version(name, sequence));

    let versions = Versions { state, locker, prefix: &prefix };
    let entries = versions.entries(&after, limit)?;
    let next = entries.get(limit - 1).map(|last| encode(&(&last.name, last.stamp.sequence)).into());
    let mut items = Vec::new();
    for entry in entries {
        items.push(versions.item(entry, items.last())?);
    }
    Ok(Page { items, next })
}

/// S3's listing. A rolled-up name costs one seek, however many versions it stands for.
pub fn browse(
    state: &LockerState,
    caller: &Caller,
    query::BrowseVersions { browse, after_version }: query::BrowseVersions,
) -> Result<BrowsedVersions> {
    let locker =
        state.authorize_locker(&caller.under(&browse.prefix), &browse.locker, MAY_LOOK)?.id;
    let limit = checked_limit(&browse)?;
    let prefix = browse.prefix.as_str();
    let versions = Versions { state, locker, prefix };
    let mut page = Browsed { items: Vec::new(), prefixes: Vec::new(), next: None };
    let mut after = match rolled_up(&browse.after, prefix, &browse.delimiter) {
        Some(rolled) => After::Prefix(rolled.into()),
        None if browse.after.is_empty() || browse.after.as_str() < prefix => After::Nothing,
        None if browse.after.starts_with(prefix) => {
            let sequence = versions.sequence_of(&browse.after, after_version)?;
            After::Version(browse.after.clone(), sequence)
        }
        None => return Ok(BrowsedVersions { page, next_version: None }),
    };
    if limit == 0 {
        return Ok(BrowsedVersions { page, next_version: None });
    }

    // The entries that follow a rolled-up name are skipped, so scans start short and grow.
    let mut stride = if browse.delimiter.is_empty() { limit + 1 } else { 2 };
    'scan: loop {
        // One entry more than fits shows whether another page follows.
        let wanted = stride.min(limit + 1 - page.items.len() - page.prefixes.len());
        let entries = versions.entries(&after, wanted)?;
        let is_the_end = entries.len() < wanted;
        for entry in entries {
            if page.items.len() + page.prefixes.len() == limit {
                return Ok(cut_short(page, after, &entry));
            }
            if let Some(rolled) = rolled_up(&entry.name, prefix, &browse.delimiter) {
                page.prefixes.push(rolled.into());
                after = After::Prefix(rolled.into());
                stride = 2;
                continue 'scan;
            }
            after = After::Version(entry.name.clone(), entry.stamp.sequence);
            page.items.push(versions.item(entry, page.items.last())?);
        }
        if is_the_end {
            return Ok(BrowsedVersions { page, next_version: None });
        }
        stride *= 4;
    }
}

/// Ends a page at `last`, although `following` comes after that.
///
/// The next page must start rightly even if the last version has been deleted by then. A null id
/// does not say where its version stood, so it is given only if no older version follows.
fn cut_short(mut page: Browsed<ObjectVersion>, last: After, following: &Entry) -> BrowsedVersions {
    let ends_with_null = page.items.last().is_some_and(|last| last.id == VersionId::NULL);
    let (next, next_version) = match last {
        After::Nothing => (None, None),
        After::Prefix(rolled) => (Some(rolled), None),
        After::Version(name, _) if ends_with_null && name != following.name => {
            (Some(name), Some(VersionId::NULL))
        }
        After::Version(name, sequence) => (Some(name), Some(version_id(sequence))),
    };
    page.next = next;
    BrowsedVersions { page, next_version }
}

/// What a listing has passed. Any name in it starts with the listing's prefix.
enum After {
    Nothing,
    /// The version of this name with this sequence number, which need not exist.
    Version(String, u64),
    /// Every name that starts with this.
    Prefix(String),
}

struct Entry {
    name: String,
    stamp: VersionStamp,
    object: Option<Object>,
    is_current: bool,
}

/// The versions of the names that start with `prefix`.
struct Versions<'a, 's> {
    state: &'a LockerState<'s>,
    locker: LockerId,
    prefix: &'a str,
}

impl Versions<'_, '_> {
    /// The first `limit` of them, by name and then from the newest.
    fn entries(&self, after: &After, limit: usize) -> Result<Vec<Entry>> {
        let mut entries = self.current_entries(after, limit)?;
        entries.extend(self.old_entries(after, limit)?);
        entries.sort_by(|a, b| (&a.name, b.stamp.sequence).cmp(&(&b.name, a.stamp.sequence)));
        entries.truncate(limit);
        Ok(entries)
    }

    fn current_entries(&self, after: &After, limit: usize) -> Result<Vec<Entry>> {
        let under_prefix = OBJECTS.key(self.locker).bytes(self.prefix);
        let key = |name| OBJECTS.key(self.locker).bytes(name);
        let from = match after {
            After::Nothing => Vec::new(),
            // The last name is read again, as deletes may have made an older version of it current.
            After::Version(name, _) => key(name).after(&under_prefix),
            After::Prefix(rolled) => key(rolled).bytes([PAST_ALL]).after(&under_prefix),
        };
        let found = self.state.scan(&under_prefix, &from, limit + 1)?;
        let entries = found.into_iter().map(|(suffix, object)| Entry {
            name: format!("{}{}", self.prefix, suffix.text()),
            stamp: object.version_stamp(),
            object: Some(object),
            is_current: true,
        });
        let was_listed = |entry: &Entry| match after {
            After::Version(name, last) => entry.name == *name && entry.stamp.sequence >= *last,
            After::Nothing | After::Prefix(_) => false,
        };
        Ok(entries.filter(|entry| !was_listed(entry)).collect())
    }

    fn old_entries(&self, after: &After, limit: usize) -> Result<Vec<Entry>> {
        let under_prefix = OLD_VERSIONS.key(self.locker).escaped(self.prefix);
        let from = match after {
            After::Nothing => Vec::new(),
            After::Version(name, sequence) => {
                old_versions::key(self.locker, name, *sequence).bytes([0]).after(&under_prefix)
            }
            After::Prefix(rolled) => {
                OLD_VERSIONS.key(self.locker).escaped(rolled).bytes([PAST_ALL]).after(&under_prefix)
            }
        };
        let found = self.state.scan(&under_prefix, &from, limit)?;
        let entries = found.into_iter().map(|(suffix, version)| Entry {
            name: format!(
                "{}{}",
                self.prefix,
                String::from_utf8_lossy(&suffix.name_and_number().0)
            ),
            stamp: version.stamp,
            object: version.object,
            is_current: false,
        });
        Ok(entries.collect())
    }

    /// Where an id stands among the versions of `name`. With none, that is past them all.
    fn sequence_of(&self, name: &str, id: Option<VersionId>) -> Result<u64> {
        let Some(id) = id else { return Ok(PAST_OLDEST) };
        if let Some(sequence) = sequence_of(id) {
            return Ok(sequence);
        }
        if let Some(sequence) = self.state.get(&old_versions::null_key(self.locker, name))? {
            return Ok(sequence);
        }
        let current = self.state.get(&OBJECTS.key(self.locker).bytes(name))?;
        let null = current.map(|object| object.version_stamp()).filter(|stamp| stamp.is_null);
        Ok(null.map_or(PAST_OLDEST, |stamp| stamp.sequence))
    }

    /// `entry` as a listing shows it. `previous` is the item before it in its page.
    fn item(&self, entry: Entry, previous: Option<&ObjectVersion>) -> Result<ObjectVersion> {
        let follows_a_newer = previous.is_some_and(|previous| previous.name == entry.name);
        let is_latest = entry.is_current || (!follows_a_newer && self.is_latest_marker(&entry)?);
        let mut item = listed_version(entry.name, entry.stamp.id(), entry.stamp.began_unix_ms);
        item.is_latest = is_latest;
        item.object = entry.object.map(|object| {
            let mut info = object.info(&*item.name);
            info.storage_class = object.labels.as_ref().and_then(Labels::storage_class);
            info
        });
        Ok(item)
    }

    fn is_latest_marker(&self, entry: &Entry) -> Result<bool> {
        let current = OBJECTS.key(self.locker).bytes(&entry.name).listed();
        if entry.object.is_some() || self.state.get(&current)?.is_some() {
            return Ok(false);
        }
        let newest = old_versions::newest(self.state, self.locker, &entry.name)?;
        Ok(newest.is_some_and(|newest| newest.stamp.sequence == entry.stamp.sequence))
    }
}
