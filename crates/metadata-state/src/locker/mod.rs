//! The lockers' half of the state, and finding an object or a collection in it.
//!
//! A function's first parameter says what it can change. With a [`LockerState`] it can write only
//! the lockers' keyspaces, and use the [`Seam`]. The few commands that change both halves take the
//! whole [`State`].

pub(crate) mod collections;
pub(crate) mod edits;
pub(crate) mod kept;
pub(crate) mod objects;
pub(crate) mod old_versions;
pub(crate) mod snapshots;
pub(crate) mod view;

use std::io;

use crate::cluster::lockers;
use berth_ordered_map::View;
use berth_policy::Action;
use berth_types::Result;
use berth_types::codec::{Decodable, Encodable};
use berth_types::error::overloaded;
use berth_types::history::VersionId;
use berth_types::id::LockerId;
use berth_types::key::Permission;

use crate::cluster::access::Caller;
use crate::cluster::seam::Seam;
use crate::cluster::{ClusterState, access};
use crate::keyspace::{Budget, Key, OfLockers, Scan, Suffix, Writes};
use crate::record::{Globals, Locker};

/// What is inside the lockers, and the sessions that write to them.
pub struct LockerState<'a> {
    cluster: ClusterState<'a>,
    /// The object for whose extents a change is waiting. It outlasts the undoing of that change.
    wanted_duplicate: Option<(LockerId, String)>,
    /// The objects that the command has acted on without naming them, for the audit log.
    touched: Vec<Touched>,
    is_unchanged: bool,
}

/// One object of a batch.
pub(crate) struct Touched {
    pub action: Action,
    pub name: String,
    pub version: Option<VersionId>,
}

impl<'a> LockerState<'a> {
    /// The cluster's half, to read.
    pub fn cluster(&self) -> &ClusterState<'a> {
        &self.cluster
    }

    /// The only way from here to change the cluster's half.
    pub(crate) fn seam(&mut self) -> Seam<'_, 'a> {
        Seam::new(&mut self.cluster)
    }

    pub(crate) fn globals(&self) -> &Globals {
        self.cluster.globals()
    }

    pub(crate) fn unix_ms(&self) -> u64 {
        self.cluster.unix_ms()
    }

    /// Nearly every request starts with this. Beyond [`access::authorize_locker`], it makes the
    /// request wait while a clone or a restore is filling the locker.
    pub(crate) fn authorize_locker(
        &self,
        caller: &Caller,
        name: &str,
        any_of: &[Permission],
    ) -> Result<Locker> {
        let locker = access::authorize_locker(&self.cluster, caller, name, any_of)?;
        match locker.usage.history.task {
            Some(task) => {
                Err(overloaded(None, format!("locker {name} is still {task}: try again")))
            }
            None => Ok(locker),
        }
    }

    /// A locker that this command has read already, as it is now.
    pub(crate) fn referred_locker(&self, id: LockerId) -> Result<Locker> {
        let locker = lockers::by_id(&self.cluster, id)?;
        locker.ok_or_else(|| self.cluster.records().fail(format!("{id:?} is missing")))
    }

    pub(crate) fn want_duplicate(&mut self, locker: LockerId, name: &str) {
        self.wanted_duplicate = Some((locker, name.into()));
    }

    pub(crate) fn take_wanted_duplicate(&mut self) -> Option<(LockerId, String)> {
        self.wanted_duplicate.take()
    }

    pub(crate) fn note_touched(&mut self, action: Action, name: &str, version: Option<VersionId>) {
        self.touched.push(Touched { action, name: name.into(), version });
    }

    /// Keeps a change that has left everything as it was out of the audit log.
    pub(crate) fn note_unchanged(&mut self) {
        self.is_unchanged = true;
    }

    pub(crate) fn is_unchanged(&self) -> bool {
        self.is_unchanged
    }

    pub(crate) fn take_touched(&mut self) -> Vec<Touched> {
        std::mem::take(&mut self.touched)
    }

    /// The locker of a name that a read gives, which may be that of a snapshot.
    pub fn locker_of_view(
        &self,
        caller: &Caller,
        name: &str,
        any_of: &[Permission],
    ) -> Result<Locker> {
        match name.contains('@') {
            true => Ok(view::View::authorize(self, caller, name, any_of)?.locker),
            false => access::authorize_locker(&self.cluster, caller, name, any_of),
        }
    }
}

/// The methods of [`Records`], for the lockers' keyspaces alone.
impl LockerState<'_> {
    pub(crate) fn get<T: Decodable>(&self, key: &Key<OfLockers, T>) -> Result<Option<T>> {
        self.cluster.records().get(key)
    }

    pub(crate) fn referred<T: Decodable>(&self, key: &Key<OfLockers, T>) -> Result<T> {
        self.cluster.records().referred(key)
    }

    pub(crate) fn scan<T: Decodable>(
        &self,
        prefix: &Key<OfLockers, T>,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Suffix, T)>> {
        self.cluster.records().scan(prefix, from, limit)
    }

    /// The next record of `scan`.
    pub(crate) fn advance<T: Decodable>(
        &self,
        scan: &mut Scan<OfLockers, T>,
    ) -> Result<Option<(Suffix, T)>> {
        scan.next(self.cluster.records())
    }

    pub(crate) fn budget(&self) -> &Budget {
        self.cluster.records().budget()
    }

    pub(crate) fn put<T: Encodable>(&mut self, key: Key<OfLockers, T>, record: &T) {
        self.cluster.records_mut().put(key, record);
    }

    pub(crate) fn delete<T>(&mut self, key: Key<OfLockers, T>) {
        self.cluster.records_mut().delete(key);
    }

    pub(crate) fn take<T: Decodable>(
        &mut self,
        prefix: &Key<OfLockers, T>,
        limit: usize,
    ) -> Result<Vec<(Suffix, T)>> {
        self.cluster.records_mut().take(prefix, limit)
    }
}

/// Both halves, as one command or query sees them.
pub struct State<'a>(LockerState<'a>);

impl<'a> State<'a> {
    pub fn open(view: &'a dyn View) -> Result<Self> {
        Ok(Self(LockerState {
            cluster: ClusterState::open(view)?,
            wanted_duplicate: None,
            touched: Vec::new(),
            is_unchanged: false,
        }))
    }

    /// The state for a query at this time of the wall clock, by which keys expire.
    pub fn open_at(view: &'a dyn View, unix_ms: u64) -> Result<Self> {
        let mut state = Self::open(view)?;
        state.cluster_mut().set_unix_ms(unix_ms);
        Ok(state)
    }

    pub fn globals(&self) -> &Globals {
        self.0.globals()
    }

    pub fn cluster(&self) -> &ClusterState<'a> {
        &self.0.cluster
    }

    pub fn lockers(&self) -> &LockerState<'a> {
        &self.0
    }

    pub(crate) fn cluster_mut(&mut self) -> &mut ClusterState<'a> {
        &mut self.0.cluster
    }

    pub(crate) fn lockers_mut(&mut self) -> &mut LockerState<'a> {
        &mut self.0
    }

    /// Undoes `step` if it fails. No record may have been written before it.
    pub(crate) fn atomically<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let globals = self.globals().clone();
        step(self).inspect_err(|_| {
            self.cluster_mut().records_mut().roll_back();
            *self.cluster_mut().globals_mut() = globals;
        })
    }

    /// Ends a command that found the globals as `before`, and gives its writes.
    pub(crate) fn finish(self, before: &Globals) -> io::Result<Writes> {
        self.0.cluster.finish(before)
    }
}
