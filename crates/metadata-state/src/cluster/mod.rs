//! The cluster's half of the state: its clock and ids, access keys, lockers' settings, disks and
//! reservations. Nothing here knows of objects.
//!
//! Each module is plain functions on a [`ClusterState`]. The lockers' half may call those that take
//! it by shared reference. All that it may change is in [`seam`].

pub mod access;
pub(crate) mod clock;
pub mod damage;
pub mod data_keys;
pub(crate) mod disk_state;
pub mod disks;
pub mod free_orders;
mod grants;
pub mod jobs;
pub mod keys;
pub mod locker_access;
pub mod lockers;
pub mod monitors;
pub mod ownership;
pub mod repair_notes;
pub mod reservations;
pub mod revocation;
pub mod root;
pub(crate) mod schemes;
pub mod scrubs;
pub mod seam;
pub mod signers;
mod slot_ledger;
pub mod spread;
pub mod temporary;

use std::io;

use berth_ordered_map::View;
use berth_types::error::overloaded;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use crate::keyspace::{GLOBALS, Records, STEP_BYTES, Writes};
use crate::record::{Deadline, Globals};

pub struct ClusterState<'a> {
    records: Records<'a>,
    /// Decoded once for each command or query, and written back if the command changed it.
    globals: Globals,
    /// The leader's wall clock when it proposed the command, or when it made the query.
    unix_ms: u64,
}

impl<'a> ClusterState<'a> {
    pub(crate) fn open(view: &'a dyn View) -> Result<Self> {
        let records = Records::new(view);
        let globals = records.get(&GLOBALS.key())?.unwrap_or_default();
        globals
            .format_version
            .require_known("the metadata")
            .map_err(|error| records.fail(error))?;
        Ok(Self { records, globals, unix_ms: 0 })
    }

    pub fn globals(&self) -> &Globals {
        &self.globals
    }

    pub(crate) fn globals_mut(&mut self) -> &mut Globals {
        &mut self.globals
    }

    pub(crate) fn unix_ms(&self) -> u64 {
        self.unix_ms
    }

    pub(crate) fn set_unix_ms(&mut self, unix_ms: u64) {
        self.unix_ms = unix_ms;
    }

    /// The present, for comparing with a deadline.
    pub(crate) fn both_clocks(&self) -> Deadline {
        Deadline { unix_ms: self.unix_ms, cluster_time: self.globals.now }
    }

    /// The records of both halves, which share one map and one batch of writes.
    pub(crate) fn records(&self) -> &Records<'a> {
        &self.records
    }

    pub(crate) fn records_mut(&mut self) -> &mut Records<'a> {
        &mut self.records
    }

    /// Bounds the rest of this command to one step's work. Version 1 counts only records.
    pub(crate) fn begin_step(&self) {
        self.begin_step_of(STEP_BYTES);
    }

    /// As [`begin_step`](Self::begin_step), for a step that may do this much work.
    pub(crate) fn begin_step_of(&self, work_bytes: usize) {
        if self.globals.format_version > FormatVersion::FIRST {
            self.records.budget().set(work_bytes);
        }
    }

    /// Refuses while a restore is unfinished, so that half a backup is shown to nobody.
    pub fn require_whole(&self) -> Result<()> {
        if self.globals.is_restoring() {
            let message = "a restore is under way, or has to be run again";
            return Err(ErrorKind::Unavailable.because(message));
        }
        Ok(())
    }

    /// Makes a change wait until every extent map has its totals, which a map needs to be shared.
    pub(crate) fn require_counted(&self) -> Result<()> {
        if self.globals.uncounted_from.is_some() {
            let message =
                "the cluster is counting its records after an upgrade or a restore: try again";
            return Err(overloaded(None, message.into()));
        }
        Ok(())
    }

    /// Ends a command that found the globals as `before`, and gives its writes.
    pub(crate) fn finish(mut self, before: &Globals) -> io::Result<Writes> {
        if self.globals != *before {
            self.records.put(GLOBALS.key(), &self.globals);
        }
        self.records.finish()
    }
}
