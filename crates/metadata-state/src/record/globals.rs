//! The one record with the counters and clocks of the whole cluster.

use std::ops::Range;

use berth_types::id::{ClusterId, ClusterTime, MasterKeyId};
use berth_types::version::FormatVersion;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Globals {
    /// The active format version. Whatever a later version adds to `apply` must depend on it, as
    /// members of an earlier one have to reach the same bytes.
    #[n(0)] pub format_version: FormatVersion,
    #[n(1)] pub now: ClusterTime,
    /// How long a read capability lasts.
    #[n(2)] pub read_ms: u64,
    /// Capabilities from before `read_ms` was last lowered may last until then.
    #[n(3)] pub longer_until: ClusterTime,
    /// Lockers, sessions, extent maps, jobs and the like all take their ids from this series.
    #[n(4)] pub last_serial: u64,
    /// The first id of the last block of piece ids that was given out.
    #[n(5)] pub last_piece_block: u64,
    /// The highest object version in any deleted locker. New lockers count on from it, so that a
    /// locker which takes an old name repeats no version.
    #[n(6)] pub version_floor: u64,
    /// The generation of the key that signs capabilities.
    #[n(7)] pub key_epoch: u64,
    /// Capabilities that were signed with an older key are void.
    #[n(8)] pub min_key_epoch: u64,
    #[n(9)] pub key_rotated: ClusterTime,
    #[n(10)] pub lockers: u64,
    #[n(11)] pub keys: u64,
    /// Rises whenever a piece may have come to need repair, and no note says which. The leader then
    /// walks all records.
    #[n(12)] pub repair_generation: u64,
    #[n(13)] pub damaged_copies: u64,
    #[n(14)] pub created_unix_ms: u64,
    /// Some function is attached to the root.
    #[n(15)] pub root_has_attachments: bool,
    /// Rises whenever a change to the disks or to a locker changes where pieces belong.
    #[n(16)] pub placement_epoch: u64,
    /// The cluster that the disks know, if a restore has made it another than the Raft group's.
    #[n(17)] pub cluster: Option<ClusterId>,
    /// The last restore. It is under way until `cluster` is set.
    #[n(18)] pub restore: Option<RestoreProgress>,
    /// Copies may be bad and unmarked, until a scrub of this number or a later one has read all.
    #[n(19)] pub wanted_scrub: Option<u64>,
    /// Until then, a lease may still put a piece's only copy on a draining disk.
    #[n(20)] pub drains_settle: ClusterTime,
    /// How many rises of `repair_generation` only repeated an earlier one, for a draft that was
    /// open at the time and so was hidden from repair.
    #[n(21)] pub repeated_generations: u64,
    /// Whatever has a serial number up to this came from a backup.
    #[n(22)] pub restored_serial: u64,
    /// While a job is counting the lockers' overhead: the first key that it has yet to count.
    #[n(23)] pub uncounted_from: Option<ByteVec>,
    /// From format version 2: the numbers of the notes that repair has yet to take.
    #[n(24)] pub repair_notes: Option<Range<u64>>,
    /// From format version 2, as are the rest: how many commands the audit log has had to look at.
    #[n(25)] pub last_change: Option<u64>,
    /// The history of the audit log has the events of those up to this number.
    #[n(26)] pub last_audited_change: Option<u64>,
    /// True once any locker has had a `LockerAccess`. Until then, requests skip the lookup.
    #[n(27)] pub has_locker_access: Option<bool>,
    /// True while the admin forbids all public access.
    #[n(28)] pub forbids_public_access: Option<bool>,
    /// The master key that new data keys are wrapped under, once there has been one.
    #[n(29)] pub master_key: Option<MasterKeyId>,
    /// True once any locker has been coded. Until then, a change of the disks skips the lockers.
    #[n(30)] pub has_coded_lockers: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct RestoreProgress {
    #[n(0)] pub id: u64,
    #[n(1)] pub next_frame: u64,
}

impl Globals {
    /// How long a write capability lasts.
    pub fn write_ms(&self) -> u64 {
        self.read_ms * berth_protocol::heartbeat::WRITE_LIFE_FACTOR
    }

    /// When every read capability issued so far has ended.
    pub fn reads_end(&self) -> ClusterTime {
        self.now.plus_ms(self.read_ms).max(self.longer_until)
    }

    /// When every capability issued so far has ended.
    pub fn writes_end(&self) -> ClusterTime {
        self.now.plus_ms(self.write_ms()).max(self.longer_until)
    }

    /// Counts the rises of `repair_generation` that had a cause of their own. Drafts compare this,
    /// because if they counted repeats too, overlapping drafts would set each other off for ever.
    pub(crate) fn repair_causes(&self) -> u64 {
        self.repair_generation - self.repeated_generations
    }

    /// Whether a write that needs repair leaves a note, and does not raise `repair_generation`.
    pub(crate) fn keeps_repair_notes(&self) -> bool {
        self.format_version > FormatVersion::FIRST
    }

    /// Whether the active format version lets objects share pieces.
    pub(crate) fn can_share(&self) -> bool {
        self.format_version > FormatVersion::FIRST
    }

    /// Whether the active format version has erasure coding.
    pub fn can_code(&self) -> bool {
        self.format_version > FormatVersion::FIRST
    }

    /// Whether the active format version has grants of prefixes, and keys that can be changed.
    pub fn has_key_settings(&self) -> bool {
        self.format_version > FormatVersion::FIRST
    }

    /// Whether the active format version has policies, encryption and the audit log.
    pub fn has_policies(&self) -> bool {
        self.format_version > FormatVersion::FIRST
    }

    pub fn forbids_public_access(&self) -> bool {
        self.forbids_public_access == Some(true)
    }

    /// The cluster's time, for a record whose age lifecycle rules go by. Version 1 records none.
    pub(crate) fn time_to_record(&self) -> Option<ClusterTime> {
        (self.format_version > FormatVersion::FIRST).then_some(self.now)
    }

    pub fn has_repair_notes(&self) -> bool {
        self.repair_notes.as_ref().is_some_and(|numbers| !numbers.is_empty())
    }

    /// Notes that pieces may belong on other disks than before.
    pub(crate) fn change_placement(&mut self) {
        self.placement_epoch += 1;
        self.repair_generation += 1;
    }

    pub(crate) fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// Whether the active format version keeps count of the lockers' overhead.
    pub fn counts_overhead(&self) -> bool {
        self.format_version > FormatVersion::FIRST
    }

    /// Whether the record under `key` is in its locker's count of overhead.
    pub(crate) fn has_counted(&self, key: &[u8]) -> bool {
        self.counts_overhead() && self.uncounted_from.as_ref().is_none_or(|from| key < &from[..])
    }

    pub(crate) fn is_restoring(&self) -> bool {
        self.restore.is_some() && self.cluster.is_none()
    }
}
