//! Keeps what a change to an object would destroy, for versions and for snapshots.
//!
//! Every change that a user can see in an object calls [`prepare`] first. What is kept is a copy
//! that shares the object's pieces, so the change then goes on as it would in any locker.

mod for_snapshots;
pub(crate) mod locks;
pub(crate) mod versions;

use berth_types::Result;
use berth_types::history::VersionId;
use berth_types::object::ObjectInfo;

use crate::locker::objects::OldBytes;
use crate::locker::{LockerState, objects};
use crate::record::{Lock, Locker, LockerUsage, Object, VersionStamp};

pub(crate) use for_snapshots::{keep as keep_for_snapshots, note_restored};

/// What a change does to the bytes of an object.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It adds to them. Up to so many that are there may move to other pieces.
    Extend { moved_bytes: u64 },
    /// It destroys up to so many.
    Overwrite { lost_bytes: u64 },
    /// It makes the object, or destroys all of it.
    Replace,
}

impl Effect {
    pub const APPEND: Self = Self::Extend { moved_bytes: 0 };
}

/// Comes from [`prepare`], and saves the changed object.
#[must_use = "the object has to be saved, or marked as deleted"]
pub struct Prepared {
    begins_version: bool,
    /// The locker's usage before, if the locker keeps any history.
    usage_before: Option<Box<LockerUsage>>,
    /// What the writer asked for the new version.
    lock: Option<Lock>,
}

/// Keeps the state of `name` before a change. `object` is its record, which this may alter.
pub fn prepare(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    mut object: Option<&mut Object>,
    effect: Effect,
) -> Result<Prepared> {
    if !locker.keeps_history() {
        return Ok(Prepared { begins_version: false, usage_before: None, lock: None });
    }
    let usage_before = Some(Box::new(locker.usage.clone()));
    let lost_bytes = match effect {
        Effect::Extend { moved_bytes: bytes } | Effect::Overwrite { lost_bytes: bytes } => bytes,
        Effect::Replace => u64::MAX,
    };
    for_snapshots::keep(state, locker, name, object.as_deref_mut(), lost_bytes)?;

    // An append extends the current version, unless that must stay exactly as it is, or the new
    // bytes are due a retention that it does not have.
    let extends = matches!(effect, Effect::Extend { .. })
        && locks::default_retention(locker).is_none()
        && object.as_ref().is_some_and(|object| !locks::is_locked(state, object));
    let begins_version = locker.settings.versioning.is_some() && !extends;
    if begins_version {
        versions::supersede(state, locker, name, object)?;
    }
    Ok(Prepared { begins_version, usage_before, lock: None })
}

impl Prepared {
    /// Gives the new version a lock, which comes from [`locks::asked_with_write`].
    pub fn with_lock(self, lock: Option<Lock>) -> Self {
        Self { lock, ..self }
    }

    /// Saves the object and its locker's usage. What has been kept counts against the quota, so a
    /// write that replaces as many bytes as it brings can still be refused here.
    pub fn save(
        self,
        state: &mut LockerState,
        locker: Locker,
        name: &str,
        mut object: Object,
        old_bytes: OldBytes,
    ) -> Result<ObjectInfo> {
        if let Some(before) = &self.usage_before {
            locker.check_growth(before)?;
        }
        objects::touch(state, &mut object);
        if let Some(transitioned) = &mut object.transitioned {
            transitioned.note_write();
        }
        Ok(self.save_dated(state, locker, name, object, old_bytes))
    }

    /// As [`save`](Self::save), but it leaves the object's time of change and the quota alone.
    pub fn save_dated(
        self,
        state: &mut LockerState,
        mut locker: Locker,
        name: &str,
        mut object: Object,
        old_bytes: OldBytes,
    ) -> ObjectInfo {
        if self.begins_version {
            // A version's id is the number that the object is about to get.
            let sequence = locker.usage.last_version + 1;
            object.stamp = Some(new_stamp(state, &locker, sequence));
            object.lock = locks::for_new_version(state, &mut locker, self.lock);
        }
        objects::save_dated(state, locker, name, object, old_bytes)
    }

    /// Leaves a delete marker, if the locker has versions, and gives its id. The caller saves the
    /// locker.
    pub fn mark_deleted(
        self,
        state: &mut LockerState,
        locker: &mut Locker,
        name: &str,
    ) -> Option<VersionId> {
        if !self.begins_version {
            return None;
        }
        let sequence = locker.next_version();
        let stamp = new_stamp(state, locker, sequence);
        versions::add(state, locker, name, stamp, None);
        Some(stamp.id())
    }
}

fn new_stamp(state: &LockerState, locker: &Locker, sequence: u64) -> VersionStamp {
    let is_null = versions::is_suspended(locker);
    VersionStamp { sequence, is_null, began_unix_ms: state.unix_ms() }
}

/// Keeps the state of an object before a change to its attributes, headers or tags. That makes no
/// new version. The caller saves the object, and not the locker.
pub fn before_relabel(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    object: &mut Object,
) -> Result<()> {
    for_snapshots::keep(state, locker, name, Some(object), 0)
}
