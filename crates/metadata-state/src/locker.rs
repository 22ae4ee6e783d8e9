//! Lockers: their settings, their usage and their end.

use berth_protocol::heartbeat::LockerLimits;
use berth_types::collection::CollectionKind;
use berth_types::id::LockerId;
use berth_types::limits::{LOCKERS_MAX, STRIPE_DEFAULT_BYTES, check_count, check_label};
use berth_types::locker::{LockerInfo, LockerOptions, configure};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::garbage::{Job, Progress, Released, STEP};
use super::{State, table};

#[derive(Clone, Encode, Decode)]
#[rustfmt::skip]
pub struct Locker {
    #[n(0)] pub id: LockerId,
    #[n(1)] pub info: LockerInfo,
    /// Capabilities with a lower tag are void.
    #[n(2)] pub revocation_tag: u64,
    #[n(3)] pub(super) last_version: u64,
    /// A function has been attached to it or to one of its lists. Others' requests look no further.
    #[n(4)] pub(super) attaches: bool,
    /// One has been attached on write to one of its lists or objects.
    #[n(5)] pub chains_vary: bool,
    #[n(6)] pub(super) chains: u32,
}

impl Locker {
    pub(super) fn next_version(&mut self) -> u64 {
        self.last_version += 1;
        self.last_version
    }

    /// Checks that an object may go from holding `before` bytes to `after`. It may always shrink.
    pub(super) fn check_quota(&self, before: u64, after: u64) -> Result<()> {
        let LockerInfo { name, used_bytes, quota_bytes, .. } = &self.info;
        match quota_bytes {
            Some(quota) if after > before && used_bytes + (after - before) > *quota => {
                Err(ErrorKind::QuotaExceeded.because(format!(
                    "locker {name} holds {used_bytes} bytes, and {} more would pass its quota of \
                     {quota}: delete objects, or raise the quota",
                    after - before
                )))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn charge(&mut self, before: u64, after: u64) -> Result<()> {
        self.check_quota(before, after)?;
        self.info.used_bytes = self.info.used_bytes + after - before;
        Ok(())
    }
}

impl State<'_> {
    /// By its own id, or its annex's.
    pub fn locker_by_id(&self, id: LockerId) -> Result<Option<Locker>> {
        let name = self.store.get(&table::locker_name(id))?;
        name.map(|name| self.store.referred(&table::lockers().bytes(name))).transpose()
    }

    pub fn all_lockers(&self) -> Result<Vec<Locker>> {
        let lockers = self.store.scan(&table::lockers(), &[], LOCKERS_MAX as usize)?;
        Ok(lockers.into_iter().map(|(_, locker)| locker).collect())
    }

    pub(super) fn save_locker(&mut self, locker: &Locker) {
        self.store.put(table::lockers().bytes(&locker.info.name), locker);
    }

    pub(super) fn create_locker(
        &mut self,
        caller: &Caller,
        name: String,
        options: &LockerOptions,
        default_replicas: u8,
    ) -> Result<LockerInfo> {
        caller.require_admin("create lockers")?;
        check_label("a locker", &name)?;
        if self.store.get(&table::lockers().bytes(&name))?.is_some() {
            let message = format!("locker {name} exists: change it with `berth locker update`");
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        check_count("lockers", self.globals.lockers as usize + 1, LOCKERS_MAX as usize)?;
        let mut info = LockerInfo::default();
        (info.name, info.created_unix_ms) = (name, self.unix_ms);
        (info.replicas, info.stripe_bytes) = (default_replicas, STRIPE_DEFAULT_BYTES);
        info.window_ms = LockerLimits::default().window_ms;
        let defaults = info.clone();
        let annex = LockerId(self.globals.serial());
        let locker = Locker {
            id: LockerId(self.globals.serial()),
            info: configure(info, options)?,
            revocation_tag: 0,
            last_version: self.globals.version_floor,
            attaches: false,
            chains_vary: false,
            chains: 0,
        };
        for id in [annex, locker.id] {
            self.store.put(table::locker_name(id), &locker.info.name);
        }
        self.globals.lockers += 1;
        self.save_settings(locker, &defaults)
    }

    pub(super) fn update_locker(
        &mut self,
        caller: &Caller,
        name: &str,
        options: &LockerOptions,
    ) -> Result<LockerInfo> {
        caller.require_admin("change lockers")?;
        let mut locker = self.enter(caller, name, &[])?;
        let before = locker.info.clone();
        locker.info = configure(locker.info, options)?;
        self.save_settings(locker, &before)
    }

    pub(super) fn delete_locker(&mut self, caller: &Caller, name: &str, force: bool) -> Result<()> {
        caller.require_admin("delete lockers")?;
        let mut locker = self.enter(caller, name, &[])?;
        let LockerInfo { objects, lists, maps, .. } = locker.info;
        if locker.holds_functions() && objects > 0 {
            return Err(ErrorKind::NotEmpty.because(format!(
                "stored data may need the code in locker {name}: use `berth function remove`"
            )));
        }
        if !force && objects + lists + maps > 0 {
            return Err(ErrorKind::NotEmpty.because(format!(
                "locker {name} is not empty (objects: {objects}, lists: {lists}, maps: {maps}): \
                 empty it, or use --force"
            )));
        }
        self.raise_policy_tag(&mut locker);
        self.store.delete(table::lockers().bytes(name));
        self.store.delete(table::locker_name(locker.id));
        self.store.delete(table::locker_name(locker.id.parts_namespace()));
        self.store.delete(table::locker_attributes(locker.id));
        self.store.delete(table::attachments(locker.id.0));
        self.globals.lockers -= 1;
        self.globals.version_floor = self.globals.version_floor.max(locker.last_version);
        self.schedule(self.globals.now, &Job::PurgeLocker(locker.id));
        self.forget_settings(&locker)
    }

    pub(super) fn raise_policy_tag(&mut self, locker: &mut Locker) {
        locker.revocation_tag += 1;
        let until = self.globals.writes_end();
        self.store.put(table::raised_tags().number(locker.id.0), &(locker.revocation_tag, until));
        self.schedule(until, &Job::ForgetTag(locker.id));
    }

    pub(super) fn forget_tag(&mut self, locker: LockerId) -> Result<()> {
        let key = table::raised_tags().number(locker.0);
        if self.store.get(&key)?.is_some_and(|(_, until)| until <= self.globals.now) {
            self.store.delete(key);
        }
        Ok(())
    }

    /// One step of removing what a deleted locker held.
    pub(super) fn purge_locker(&mut self, locker: LockerId) -> Result<Progress> {
        let objects = self.store.take(&table::objects(locker), STEP)?;
        let mut found = objects.len() + self.purge_chains(locker)? + self.purge_uploads(locker)?;
        let mut released = Released::default();
        for (_, object) in objects {
            self.discard(object.layout, None, &mut released)?;
        }
        self.free_after_reads(released);
        for kind in CollectionKind::ALL {
            for (_, collection) in self.store.take(&table::collections(locker, *kind), STEP)? {
                self.forget_collection(locker, *kind, &collection);
                found += 1;
            }
        }
        Ok(Progress::after(found))
    }
}
