//! Reads what the rules need to know of objects, old versions and uploads.

use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::history::Versioning;
use berth_types::id::ClusterTime;
use berth_types::lifecycle::{LifecycleRule, StorageClass};
use berth_types::s3::Pairs;
use minicbor::Decode;

use crate::keyspace::{Key, OBJECTS, OLD_VERSIONS, OfLockers, PAGE_BYTES, Scan, Suffix, UPLOADS};
use crate::locker::{LockerState, old_versions};
use crate::multipart::uploads;
use crate::record::{
    Lock, Locker, Object, OldVersion, Position, Transitioned, Upload, VersionStamp,
};

const PAGE_ITEMS_MAX: usize = 128;
const PAGE_ITEMS_MIN: usize = 4;
/// About how many prefixes and tags the items of one page are compared with. So a step takes little
/// longer under a thousand rules than under one.
const PAGE_COMPARISONS: usize = 32 << 10;

/// One thing that a rule can act on.
pub struct Item {
    pub position: Position,
    pub(super) role: Role,
    pub(super) since: Since,
    /// A delete marker and an upload count as empty, and have no tags.
    pub(super) size: u64,
    pub(super) tags: Pairs,
    /// The class that it reports, whether a transition or its writer gave that.
    pub(super) class: Option<StorageClass>,
    pub(super) transitioned: Option<Transitioned>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// `is_kept` if deleting it leaves it as an old version.
    Current {
        is_kept: bool,
    },
    /// `newer` counts the noncurrent versions above it, as far as any rule cares.
    Noncurrent {
        newer: u32,
        lock: Option<Lock>,
    },
    NoncurrentMarker {
        newer: u32,
    },
    /// The newest version of its name, with others under it.
    CoveringMarker,
    LoneMarker,
    Upload,
}

/// The moment from which an item's age counts.
#[derive(Clone, Copy)]
pub(super) struct Since {
    pub unix_ms: u64,
    /// Format version 1 did not record it.
    pub cluster_time: Option<ClusterTime>,
}

impl Item {
    fn empty(position: Position, role: Role, since: Since) -> Self {
        Self { position, role, since, size: 0, tags: Vec::new(), class: None, transitioned: None }
    }

    fn with_contents(self, object: Object) -> Self {
        let labels = object.labels.unwrap_or_default();
        Self {
            size: object.size,
            class: labels.storage_class().and_then(|class| class.parse().ok()),
            tags: labels.tags,
            transitioned: object.transitioned,
            ..self
        }
    }

    fn of_object(locker: &Locker, name: String, object: Object) -> Self {
        let is_kept = match locker.settings.versioning {
            None => false,
            Some(Versioning::Suspended) => !object.version_stamp().is_null,
            Some(_) => true,
        };
        let since = Since { unix_ms: object.modified_unix_ms, cluster_time: object.modified_at };
        Self::empty(Position::Object(name), Role::Current { is_kept }, since).with_contents(object)
    }

    fn of_upload(upload: Upload) -> Self {
        let Upload { header, began_at, .. } = upload;
        let since = Since { unix_ms: header.created_unix_ms, cluster_time: began_at };
        Self::empty(Position::Upload(header.name, header.id), Role::Upload, since)
    }
}

/// The current object of this name, if it is still at `version`.
pub fn current(
    state: &LockerState,
    locker: &Locker,
    name: &str,
    version: u64,
) -> Result<Option<Item>> {
    let object = state.get(&OBJECTS.key(locker.id).bytes(name))?;
    let object = object.filter(|object| object.version == version);
    Ok(object.map(|object| Item::of_object(locker, name.into(), object)))
}

/// The unfinished upload of this name and id.
pub fn upload(state: &LockerState, locker: &Locker, name: &str, id: u64) -> Result<Option<Item>> {
    Ok(state.get(&uploads::key(locker.id, name, id))?.map(Item::of_upload))
}

/// The part of a locker that some rules can act on, and how much of it to read at a time.
pub struct Reach {
    /// What the prefixes of all the enabled rules start with.
    prefix: String,
    has_objects: bool,
    has_versions: bool,
    has_uploads: bool,
    /// The most newer versions that any rule keeps.
    keep_newer: u32,
    page_items: usize,
}

impl Reach {
    pub fn of(rules: &[LifecycleRule]) -> Self {
        let enabled = || rules.iter().filter(|rule| rule.enabled);
        let noncurrent = enabled().flat_map(|rule| {
            let transitions = rule.noncurrent_transitions.iter().map(|transition| transition.when);
            transitions.chain(rule.noncurrent_expiration)
        });
        let keep_newer = noncurrent.map(|when| when.keep_newer.unwrap_or(0)).max();
        let prefixes = enabled().map(|rule| rule.filter.prefix.as_str());
        let conditions: usize = enabled().map(|rule| 1 + rule.filter.tags.len()).sum();
        Self {
            page_items: (PAGE_COMPARISONS / conditions.max(1))
                .clamp(PAGE_ITEMS_MIN, PAGE_ITEMS_MAX),
            prefix: prefixes.reduce(common_start).unwrap_or_default().into(),
            has_objects: enabled()
                .any(|rule| rule.expiration.is_some() || !rule.transitions.is_empty()),
            has_versions: keep_newer.is_some()
                || enabled().any(|rule| rule.expires_lone_markers || rule.expiration.is_some()),
            has_uploads: enabled().any(|rule| rule.abort_uploads_after_days.is_some()),
            keep_newer: keep_newer.unwrap_or(0),
        }
    }

    /// A full page has at least two items, so that the next one starts further on.
    fn is_full(&self, state: &LockerState, items: &[Item]) -> bool {
        items.len() > self.page_items || (items.len() > 1 && state.budget().is_spent())
    }

    /// Reads the records under `prefix` until the page is full. It starts at `from`, if that is one of
    /// their keys, and otherwise at the first.
    fn read_page<T: Decodable>(
        &self,
        state: &LockerState,
        prefix: Key<OfLockers, T>,
        from: Key<OfLockers, T>,
        mut open: impl FnMut(Suffix, T) -> Result<Item>,
    ) -> Result<Vec<Item>> {
        let mut from = from.as_bytes().strip_prefix(prefix.as_bytes()).unwrap_or_default().to_vec();
        let mut items = Vec::new();
        loop {
            let mut scan = Scan::new(prefix.as_type::<T>(), &from, self.page_items + 1);
            while let Some((suffix, record)) = state.advance(&mut scan)? {
                items.push(open(suffix, record)?);
                if self.is_full(state, &items) {
                    return Ok(items);
                }
            }
            // If one record has spent the budget, only a new scan gives the second.
            let Some(rest) = scan.rest() else { return Ok(items) };
            from = rest.to_vec();
        }
    }
}

fn common_start<'a>(first: &'a str, second: &str) -> &'a str {
    let same_bytes = first.bytes().zip(second.bytes()).take_while(|(a, b)| a == b).count();
    &first[..first.floor_char_boundary(same_bytes)]
}

/// Some items in a row, and where the pass goes on after them, unless it has ended.
pub struct Page {
    pub items: Vec<Item>,
    pub next: Option<Position>,
}

/// An old version's record, without its object.
#[derive(Decode)]
struct Stamped {
    #[n(0)]
    stamp: VersionStamp,
}

/// What stands above the old versions of one name.
struct Newest {
    name: String,
    has_current: bool,
    /// The sequence numbers of its first few old versions.
    sequences: Vec<u64>,
}

/// Reads the items of one locker.
pub struct Reader<'a> {
    reach: &'a Reach,
    /// Of the name that was read last.
    newest: Option<Newest>,
}

impl<'a> Reader<'a> {
    pub fn new(reach: &'a Reach) -> Self {
        Self { reach, newest: None }
    }

    /// The items from `from` on, as far as one query's work goes.
    pub fn page(&mut self, state: &LockerState, locker: &Locker, from: &Position) -> Result<Page> {
        state.budget().set(PAGE_BYTES);
        let reach = self.reach;
        let prefix = &reach.prefix;
        let mut items = Vec::new();
        let next_stage = match from {
            Position::Object(name) => {
                let under = OBJECTS.key(locker.id).bytes(prefix);
                let from = OBJECTS.key(locker.id).bytes(name);
                if reach.has_objects {
                    items = reach.read_page(state, under, from, |suffix, object| {
                        Ok(Item::of_object(locker, format!("{prefix}{}", suffix.text()), object))
                    })?;
                }
                Some(Position::Version(String::new(), u64::MAX))
            }
            Position::Version(name, sequence) => {
                let under = OLD_VERSIONS.key(locker.id).escaped(prefix);
                let from = old_versions::key(locker.id, name, *sequence);
                if reach.has_versions {
                    items = reach.read_page(state, under, from, |suffix, version| {
                        let rest = suffix.name_and_number().0;
                        let name = format!("{prefix}{}", String::from_utf8_lossy(&rest));
                        self.of_version(state, locker, name, version)
                    })?;
                }
                Some(Position::Upload(String::new(), 0))
            }
            Position::Upload(name, id) => {
                let under = UPLOADS.key(locker.id).bytes(prefix);
                let from = uploads::key(locker.id, name, *id);
                if reach.has_uploads {
                    items = reach
                        .read_page(state, under, from, |_, upload| Ok(Item::of_upload(upload)))?;
                }
                None
            }
        };
        // The last item of a full page is left to be the first of the next.
        let is_full = reach.is_full(state, &items);
        let next = items.pop_if(|_| is_full).map(|item| item.position).or(next_stage);
        Ok(Page { items, next })
    }

    /// The item at `position`, if it is still there.
    pub(super) fn find(
        &mut self,
        state: &LockerState,
        locker: &Locker,
        position: &Position,
    ) -> Result<Option<Item>> {
        match position {
            Position::Object(name) => {
                let object = state.get(&OBJECTS.key(locker.id).bytes(name))?;
                Ok(object.map(|object| Item::of_object(locker, name.clone(), object)))
            }
            Position::Version(name, sequence) => {
                let version = state.get(&old_versions::key(locker.id, name, *sequence))?;
                version.map(|it| self.of_version(state, locker, name.clone(), it)).transpose()
            }
            Position::Upload(name, id) => upload(state, locker, name, *id),
        }
    }

    fn of_version(
        &mut self,
        state: &LockerState,
        locker: &Locker,
        name: String,
        OldVersion { stamp, object, since }: OldVersion,
    ) -> Result<Item> {
        let Newest { has_current, sequences, .. } = self.newest_of(state, locker, &name)?;
        let above = sequences.iter().filter(|sequence| **sequence > stamp.sequence).count() as u32;
        // Without a current object, the first old version is the marker that takes its place.
        let newer = above.checked_sub(u32::from(!has_current));
        let role = match (newer, &object) {
            (Some(newer), Some(object)) => Role::Noncurrent { newer, lock: object.lock },
            (Some(newer), None) => Role::NoncurrentMarker { newer },
            (None, None) if sequences.len() == 1 => Role::LoneMarker,
            (None, _) => Role::CoveringMarker,
        };
        let since = Since { unix_ms: since.unix_ms, cluster_time: Some(since.cluster_time) };
        let item = Item::empty(Position::Version(name, stamp.sequence), role, since);
        Ok(match object {
            Some(object) => item.with_contents(object),
            None => item,
        })
    }

    fn newest_of(&mut self, state: &LockerState, locker: &Locker, name: &str) -> Result<&Newest> {
        let newest = match self.newest.take().filter(|known| known.name == name) {
            Some(known) => known,
            None => {
                let versions = OLD_VERSIONS.key(locker.id).terminated(name).as_type::<Stamped>();
                let first = state.scan(&versions, &[], self.reach.keep_newer as usize + 2)?;
                Newest {
                    name: name.into(),
                    has_current: state.get(&OBJECTS.key(locker.id).bytes(name).listed())?.is_some(),
                    sequences: first.iter().map(|(_, version)| version.stamp.sequence).collect(),
                }
            }
        };
        Ok(self.newest.insert(newest))
    }
}
