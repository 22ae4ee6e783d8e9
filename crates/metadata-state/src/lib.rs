//! The state machine: plain functions from a command and records to records and an answer.
//!
//! Nothing here reads a clock, a socket or a random number, so every member computes the same. A
//! command that is refused changes nothing.

// The crate is internal, and its items are documented where their names leave a question.
#![allow(missing_docs)]

mod access;
mod assembly;
mod attachment;
mod attribute;
mod booking;
mod browse;
mod chain;
mod collection;
mod command;
mod copies;
mod disk;
mod duty;
mod extents;
mod function;
mod garbage;
mod key;
mod labels;
mod lease;
mod list;
mod listing;
mod locate;
mod locker;
mod map;
mod merge;
mod monitor;
mod multipart;
mod object;
mod orders;
mod references;
mod relation;
mod restore;
mod scrub;
mod session;
mod shelves;
mod splice;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod upload;
mod walk;

use std::io;

pub use access::{Caller, Principal, WRITERS, unknown_key};
pub use attachment::Attached;
pub use attribute::with_pages;
use berth_consensus::{Txn, View};
use berth_protocol::metadata::Change;
use berth_protocol::metadata::change;
use berth_types::codec::{Encodable, decode, encode};
use berth_types::id::{ClusterId, ClusterTime};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
pub use booking::Booking;
pub use command::{Action, Choice, Command, DiskNews};
pub use copies::Outcome;
pub use disk::Disk;
pub use duty::Duty;
pub use extents::{Extent, Piece};
pub use function::{Code, version_name};
pub use lease::{PLACEMENT_PIECES, PLACEMENTS, Plan, lease_of};
pub use locate::{Found, Lookup};
pub use locker::Locker;
pub use merge::{MergeResult, MergeTarget, Reserved};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
pub use references::References;
pub use relation::FoundGroups;
pub use scrub::Scrub;
use store::Store;
pub use walk::{Held, Walk};

/// A write capability and a session last this many times as long as a read capability.
const WRITE_LIFE_FACTOR: u64 = 4;

/// An encoded answer, or a refusal.
pub type Answer = Result<ByteVec>;

/// The counters and clocks of the whole cluster.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Globals {
    /// The active version. Whatever a later version adds to `apply` must depend on it, as members
    /// of an earlier one have to reach the same bytes.
    #[n(0)] pub version: FormatVersion,
    #[n(1)] pub now: ClusterTime,
    #[n(2)] pub read_ms: u64,
    /// Capabilities from before `read_ms` was last lowered may last until then.
    #[n(3)] longer_until: ClusterTime,
    #[n(4)] last_serial: u64,
    #[n(5)] next_piece: u64,
    /// The highest version of any deleted locker. New lockers count on from it.
    #[n(6)] version_floor: u64,
    #[n(7)] pub key_epoch: u64,
    #[n(8)] min_key_epoch: u64,
    #[n(9)] key_rotated: ClusterTime,
    #[n(10)] lockers: u64,
    #[n(11)] keys: u64,
    /// Rises whenever a piece may have come to need repair.
    #[n(12)] pub review: u64,
    #[n(13)] pub damaged_copies: u64,
    #[n(14)] created_unix_ms: u64,
    /// Some function is attached to the root.
    #[n(15)] root_attaches: bool,
    /// Rises whenever the disks or a locker change where pieces belong.
    #[n(16)] pub arrangement: u64,
    /// The cluster that the disks know, if a restore has made it another than the Raft group's.
    #[n(17)] pub cluster: Option<ClusterId>,
    /// The last restore, and its next frame. It is under way until `cluster` is set.
    #[n(18)] restore: Option<(u64, u64)>,
    /// Copies may be bad and unmarked, until a scrub of this number or a later one has read them all.
    #[n(19)] pub wanted_scrub: Option<u64>,
    /// Until then, a lease may still put a piece's only copy on a draining disk.
    #[n(20)] pub drains_settle: ClusterTime,
    /// The rises of `review` that only repeat an earlier one, for a draft that was open across it.
    #[n(21)] echoes: u64,
    /// Whatever has a serial number up to this came from a backup.
    #[n(22)] restored_serial: u64,
}

impl Globals {
    pub fn write_ms(&self) -> u64 {
        self.read_ms * WRITE_LIFE_FACTOR
    }

    /// When every read capability issued so far has ended.
    pub fn reads_end(&self) -> ClusterTime {
        self.now.plus_ms(self.read_ms).max(self.longer_until)
    }

    /// When every capability issued so far has ended.
    pub fn writes_end(&self) -> ClusterTime {
        self.now.plus_ms(self.write_ms()).max(self.longer_until)
    }

    /// Without the echoes, which overlapping drafts would pass on to each other for ever.
    fn reviews_with_cause(&self) -> u64 {
        self.review - self.echoes
    }

    fn rearrange(&mut self) {
        self.arrangement += 1;
        self.review += 1;
    }

    fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }
}

/// The records, as one command or query sees them.
pub struct State<'a> {
    store: Store<'a>,
    pub globals: Globals,
    unix_ms: u64,
}

impl Command {
    /// As the log holds it. Only a member that supports `stamp` will apply it.
    pub fn to_bytes(&self, stamp: FormatVersion) -> Vec<u8> {
        encode(&(stamp, self))
    }
}

/// Applies one command of the Raft log, and returns its encoded [`Answer`].
pub fn apply(txn: &mut dyn Txn, bytes: &[u8]) -> io::Result<Vec<u8>> {
    // The stamp follows the pair's one-byte head, whatever a newer command looks like.
    let stamp: FormatVersion =
        decode(bytes.get(1..).unwrap_or_default()).map_err(io::Error::other)?;
    stamp.require_known("a command").map_err(io::Error::other)?;
    let (_, command): (FormatVersion, Command) = decode(bytes).map_err(io::Error::other)?;
    let mut state = State::open(txn).map_err(io::Error::other)?;
    let before = state.globals.clone();
    state.begin(&command, stamp);
    let answer = state.atomically(|state| state.act(command.action)).and_then(|answer| answer);
    if state.globals != before {
        state.store.put(table::globals(), &state.globals);
    }
    for (key, value) in state.store.finish()? {
        match value {
            Some(value) => txn.put(key, value),
            None => txn.delete(key),
        }
    }
    Ok(encode(&answer))
}

pub fn answer(value: impl Encodable) -> ByteVec {
    encode(&value).into()
}

impl<'a> State<'a> {
    pub fn open(view: &'a dyn View) -> Result<Self> {
        let store = Store::new(view);
        let globals: Globals = store.get(&table::globals())?.unwrap_or_default();
        globals.version.require_known("the metadata").map_err(|error| store.fail(error))?;
        Ok(Self { store, globals, unix_ms: 0 })
    }

    fn begin(&mut self, command: &Command, stamp: FormatVersion) {
        let globals = &mut self.globals;
        if globals.version == FormatVersion::NONE {
            globals.version = stamp;
            globals.created_unix_ms = command.unix_ms;
        }
        if command.read_ms < globals.read_ms {
            globals.longer_until = globals.writes_end();
        }
        globals.read_ms = command.read_ms;
        self.unix_ms = command.unix_ms;
    }

    /// Undoes `step` if it fails. No record may have been written before it.
    fn atomically<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let globals = self.globals.clone();
        step(self).inspect_err(|_| {
            self.store.roll_back();
            self.globals = globals;
        })
    }

    /// The inner error is a refusal that has been remembered for a retry.
    fn act(&mut self, action: Action) -> Result<Answer> {
        if !matches!(
            action,
            Action::Tick(_)
                | Action::Activate(_)
                | Action::BeginRestore(_)
                | Action::Restore { .. }
        ) {
            self.require_whole()?;
        }
        Ok(Ok(match action {
            Action::Change { principal, ticket, change, choice } => {
                let caller = self.caller(&principal)?;
                return self.once(&principal, ticket, |state| {
                    state.change(&caller, ticket.session, change, choice)
                });
            }
            Action::OpenSession(principal) => answer(self.open_session(principal)?),
            Action::RenewSession(principal, id) => answer(self.renew_session(&principal, id)?),
            Action::CloseSession(principal, id) => answer(self.close_session(&principal, id)?),
            Action::Tick(elapsed_ms) => {
                self.globals.now = self.globals.now.plus_ms(elapsed_ms);
                self.rotate_key_if_due();
                answer(())
            }
            Action::Activate(version) => {
                self.globals.version = self.globals.version.max(version);
                answer(())
            }
            Action::Collect => answer(self.collect()?),
            Action::Disks(news) => answer(self.note_disks(news)?),
            Action::OutOfService(disks) => answer(self.take_out_of_service(&disks)?),
            Action::Monitored(results) => answer(self.note_monitored(results)?),
            Action::BeginRepair(jobs) => answer(self.begin_repair(jobs)?),
            Action::EndRepair(outcomes) => answer(self.end_repair(outcomes)?),
            Action::Damaged(copies) => answer(self.mark_damaged(copies)?),
            Action::ForgetDamage(copies) => answer(self.forget_marks(copies)?),
            Action::Filled(disks) => answer(self.note_filled(&disks)?),
            Action::StartPeriodicScrub => answer(self.start_scrub(false, true)?),
            Action::Scrubbed(scrub) => answer(self.save_scrub(*scrub)?),
            Action::FreeOrphans { scrub, disk, pieces } => {
                answer(self.free_orphans(scrub, disk, pieces)?)
            }
            Action::BeginRestore(id) => answer(self.begin_restore(id)?),
            Action::Restore { id, frame, leap } => answer(self.restore(id, frame, leap)?),
            Action::Hold(layout) => answer(self.hold(layout)?),
            Action::BeginMerging(target) => answer(self.begin_merging(&target)?),
            Action::ReservePiece(disks) => answer(self.reserve_piece(disks)),
            Action::Merged(target, result) => answer(self.commit_merge(&target, result)?),
            Action::EndMerging(target) => answer(self.end_merging(&target)?),
        }))
    }

    fn change(
        &mut self,
        caller: &Caller,
        session: berth_types::id::SessionId,
        change: Change,
        choice: Option<Choice>,
    ) -> Answer {
        Ok(match (change, choice) {
            (
                Change::CreateLocker(change::CreateLocker { name, options }),
                Some(Choice::DefaultReplicas(replicas)),
            ) => answer(self.create_locker(caller, name, &options, replicas)?),
            (Change::UpdateLocker(change::UpdateLocker { name, options }), _) => {
                answer(self.update_locker(caller, &name, &options)?)
            }
            (Change::DeleteLocker(change::DeleteLocker { name, force }), _) => {
                answer(self.delete_locker(caller, &name, force)?)
            }
            (Change::CreateKey(change::CreateKey { name, grants }), Some(Choice::KeyId(id))) => {
                answer(self.create_key(caller, name, id, grants)?)
            }
            (Change::RevokeKey(change::RevokeKey { name_or_id: name }), _) => {
                answer(self.revoke_key(caller, &name)?)
            }
            (Change::RotateCapabilityKey(change::RotateCapabilityKey), _) => {
                caller.require_admin("rotate the capability key")?;
                answer(self.rotate_key())
            }
            (
                Change::OpenLease(change::OpenLease { locker, object }),
                Some(Choice::Placement(id, plan)),
            ) => answer(self.open_lease(caller, session, &locker, object.as_deref(), id, plan)?),
            (Change::CloseLease(change::CloseLease { lease }), _) => {
                answer(self.close_lease(session, lease)?)
            }
            (Change::Stage(change::Stage { subject, draft, pieces }), _) => {
                answer(self.stage(caller, session, &subject, draft, pieces)?)
            }
            (Change::Abandon(change::Abandon { draft }), _) => {
                answer(self.abandon(session, draft)?)
            }
            (
                Change::Put(change::Put { subject, draft, pieces, attributes, s3, schema }),
                choice,
            ) => {
                let code = if let Some(Choice::Code(code)) = choice { Some(code) } else { None };
                let content = upload::Content { draft, pieces, attributes, code, s3, schema };
                answer(self.put(caller, session, &subject, content)?)
            }
            (Change::Splice(change::Splice { subject, offset, pieces }), _) => {
                answer(self.splice(caller, session, &subject, offset, pieces)?)
            }
            (Change::SpliceRows(change::SpliceRows { subject, splice, pieces }), _) => {
                answer(self.splice_rows(caller, session, &subject, splice, &pieces)?)
            }
            (Change::Truncate(change::Truncate { subject, size }), _) => {
                answer(self.truncate(caller, &subject, size)?)
            }
            (Change::Delete(change::Delete { subject }), _) => {
                answer(self.delete(caller, &subject)?)
            }
            (Change::GetOrCreate(change::GetOrCreate { locker, name }), _) => {
                answer(self.get_or_create(caller, &locker, &name)?)
            }
            (Change::EditAttributes(change::EditAttributes { target, edit }), _) => {
                answer(self.edit_attributes(caller, target, &edit)?)
            }
            (Change::GetOrCreateCollection(change::GetOrCreateCollection { name }), _) => {
                answer(self.get_or_create_collection(caller, &name)?)
            }
            (Change::DestroyCollection(change::DestroyCollection { name }), _) => {
                answer(self.destroy_collection(caller, &name)?)
            }
            (Change::ListInsert(change::ListInsert { locker, list, objects }), _) => {
                answer(self.list_insert(caller, &locker, &list, &objects)?)
            }
            (Change::ListRemove(change::ListRemove { locker, list, objects }), _) => {
                answer(self.list_remove(caller, &locker, &list, &objects)?)
            }
            (Change::EachMember(change::EachMember { locker, list, action, cursor }), _) => {
                answer(self.each_member(caller, &locker, &list, &action, cursor)?)
            }
            (Change::MapSet(change::MapSet { locker, map, key, list }), _) => {
                answer(self.map_set(caller, &locker, &map, &key, list)?)
            }
            (Change::DrainDisk(change::DrainDisk { disk: id, drain }), _) => {
                answer(self.drain_disk(caller, &id, drain)?)
            }
            (Change::ForgetDisk(change::ForgetDisk { disk: id }), _) => {
                answer(self.forget_disk(caller, &id)?)
            }
            (Change::StartScrub(change::StartScrub { free_orphans }), _) => {
                caller.require_admin("start a scrub")?;
                answer(self.start_scrub(free_orphans, false)?)
            }
            (Change::MeasureDisk(change::MeasureDisk { disk: id }), _) => {
                answer(self.measure_disk(caller, &id)?)
            }
            (Change::Attach(change::Attach { target, alone, .. }), Some(Choice::Attached(new))) => {
                answer(self.attach(caller, target, new, alone)?)
            }
            (Change::Detach(change::Detach { target, function }), _) => {
                answer(self.detach(caller, target, &function)?)
            }
            (Change::Trust(change::Trust { name, key }), _) => {
                answer(self.trust(caller, &name, key)?)
            }
            (Change::Relabel(change::Relabel { subject, headers, tags }), _) => {
                answer(self.relabel(caller, &subject, headers, tags)?)
            }
            (
                Change::BeginUpload(change::BeginUpload { subject, labels, checksum }),
                Some(Choice::UploadLife(life_ms)),
            ) => answer(self.begin_upload(caller, &subject, labels, checksum, life_ms)?),
            (
                Change::PutPart(change::PutPart { subject, upload, number, draft, pieces, digest }),
                _,
            ) => {
                let part = multipart::NewPart { upload, number, draft, pieces, digest };
                answer(self.put_part(caller, session, &subject, part)?)
            }
            (
                Change::CompleteUpload(change::CompleteUpload { subject, upload, parts, digest }),
                _,
            ) => answer(self.complete_upload(caller, &subject, upload, &parts, digest)?),
            (Change::AbortUpload(change::AbortUpload { subject, upload }), _) => {
                answer(self.abort_upload(caller, &subject, upload)?)
            }
            (
                Change::CreateLocker(_)
                | Change::CreateKey(_)
                | Change::OpenLease(_)
                | Change::Attach(_)
                | Change::BeginUpload(_),
                _,
            ) => {
                return Err(ErrorKind::Other.because("the leader left out its part of the change"));
            }
        })
    }
}
