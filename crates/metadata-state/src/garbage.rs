//! Work that waits for a time or is too large for one command, and the orders that free pieces.
//!
//! A piece is freed only after every capability to read it has ended, so no read loses its bytes.
//! It is freed again when the last capability to write it ends, so no late write leaks it.

use std::collections::BTreeMap;
use std::ops::Range;

use berth_types::Result;
use berth_types::collection::CollectionKind;
use berth_types::id::{ClusterTime, CollectionId, DiskId, ExtentMapId, LockerId, SessionId};
use minicbor::{Decode, Encode};

use super::extents::{Layout, Piece};
use super::locate::Retired;
use super::{State, table};

/// The records that one step of a job touches.
pub const STEP: usize = 256;
/// The records that one command's jobs touch, give or take a step. Other commands wait behind it.
const BUDGET: usize = 1024;

/// Piece ids that some disks may hold, and nothing refers to.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Unwanted {
    #[n(0)] pub pieces: Range<u64>,
    #[n(1)] pub disks: Vec<DiskId>,
}

#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Job {
    #[n(0)] Free(#[n(0)] Vec<Unwanted>),
    #[n(1)] DropLayout(#[n(0)] ExtentMapId),
    #[n(2)] Trim(#[n(0)] LockerId, #[n(1)] String),
    #[n(3)] ExpireSession(#[n(0)] SessionId),
    #[n(4)] DrainSession(#[n(0)] SessionId),
    #[n(5)] PurgeLocker(#[n(0)] LockerId),
    #[n(6)] DropContents(#[n(0)] LockerId, #[n(1)] CollectionKind, #[n(2)] CollectionId),
    #[n(7)] ForgetTag(#[n(0)] LockerId),
    #[n(8)] RetireKeysBelow(#[n(0)] u64),
    /// Of a forgotten disk.
    #[n(9)] DropOrders(#[n(0)] DiskId),
    /// Drops a layout from a backup, and frees nothing: it may have become an object's since.
    #[n(10)] ForgetLayout(#[n(0)] ExtentMapId),
    #[n(11)] ExpireUpload(#[n(0)] LockerId, #[n(1)] String, #[n(2)] u64),
    #[n(12)] DropParts(#[n(0)] LockerId, #[n(1)] u64),
}

/// Where a job is in the queue.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct JobId(#[n(0)] pub ClusterTime, #[n(1)] u64);

impl JobId {
    pub fn key(self) -> super::store::Key<Job> {
        table::jobs().number(self.0.0).number(self.1)
    }
}

/// What one step of a job did.
pub struct Progress {
    pub work: usize,
    pub more: bool,
}

impl Progress {
    /// After a step that found `records`, of the [`STEP`] that it looked for.
    pub fn after(records: usize) -> Self {
        Self { work: records, more: records >= STEP }
    }
}

/// Pieces whose last reference is gone.
#[derive(Default)]
pub struct Released(pub Vec<Piece>);

fn unwanted(piece: &Piece) -> Unwanted {
    Unwanted {
        pieces: piece.id.0..piece.id.0 + 1,
        disks: [&piece.disks[..], &piece.absent].concat(),
    }
}

impl State<'_> {
    pub(super) fn schedule(&mut self, due: ClusterTime, job: &Job) -> JobId {
        let id = JobId(due, self.globals.serial());
        self.store.put(id.key(), job);
        id
    }

    pub(super) fn free_after_reads(&mut self, released: Released) {
        self.free_at(self.globals.reads_end(), released);
    }

    fn free_at(&mut self, due: ClusterTime, released: Released) {
        for pieces in released.0.chunks(STEP) {
            self.schedule(due, &Job::Free(pieces.iter().map(unwanted).collect()));
            // A late or repeated write could bring these back, so they are freed once more.
            let young = pieces.iter().filter(|piece| piece.writable_until > due);
            if let Some(sealed) = young.clone().map(|piece| piece.writable_until).max() {
                self.schedule(sealed, &Job::Free(young.map(unwanted).collect()));
            }
        }
    }

    /// Gives up a whole layout. If it was an object's, `readable` has the object's locker and last
    /// rewrite, and reads may go on in it.
    pub(super) fn discard(
        &mut self,
        layout: Layout,
        readable: Option<(LockerId, u64)>,
        released: &mut Released,
    ) -> Result<()> {
        if let Some(inline) = layout.inline {
            return inline.into_iter().try_for_each(|extent| self.release(extent, released));
        }
        let keep_until = self.globals.reads_end();
        if let Some((locker, rewritten)) = readable {
            let retired = Retired { locker, rewritten, keep_until, shelves: layout.shelves };
            self.store.put(table::retired(layout.id), &retired);
        }
        self.schedule(keep_until, &Job::DropLayout(layout.id));
        Ok(())
    }

    fn drop_layout(&mut self, layout: ExtentMapId) -> Result<Progress> {
        if let Some(retired) = self.store.get(&table::retired(layout))? {
            if retired.keep_until > self.globals.now {
                self.schedule(retired.keep_until, &Job::DropLayout(layout));
                return Ok(Progress::after(0));
            }
            self.store.delete(table::retired(layout));
        }
        let extents = self.store.take(&table::extents(layout), STEP)?;
        let progress =
            Progress::after(extents.len() + self.store.take(&table::spans(layout), STEP)?.len());
        let mut released = Released::default();
        for (_, extent) in extents {
            self.release(extent, &mut released)?;
        }
        self.free_at(self.globals.now, released);
        Ok(progress)
    }

    /// When the first job is due, or the end of time.
    pub(super) fn first_due(&self) -> Result<ClusterTime> {
        let first = self.store.scan(&table::jobs(), &[], 1)?;
        Ok(ClusterTime(first.first().map_or(u64::MAX, |(key, _)| key.number())))
    }

    pub fn has_due_job(&self) -> Result<bool> {
        Ok(self.first_due()? <= self.globals.now)
    }

    pub(super) fn collect(&mut self) -> Result<()> {
        let mut orders: BTreeMap<DiskId, Vec<Range<u64>>> = BTreeMap::new();
        let (mut work, due) = (0, self.first_due()?);
        for (key, job) in self.store.scan(&table::jobs(), &[], STEP)? {
            if key.number() > self.globals.now.0 || work >= BUDGET {
                break;
            }
            self.store.delete(table::jobs().bytes(&key.0));
            let progress = self.step(&job, &mut orders)?;
            if progress.more {
                // At the back, so that a long job holds up no other.
                self.schedule(self.globals.now, &job);
            }
            work += 1 + progress.work;
        }
        orders.into_iter().try_for_each(|(disk, pieces)| self.order_freed(disk, due, pieces))
    }

    fn step(
        &mut self,
        job: &Job,
        orders: &mut BTreeMap<DiskId, Vec<Range<u64>>>,
    ) -> Result<Progress> {
        let mut work = 0;
        match job {
            Job::Free(unwanted) => {
                for Unwanted { pieces, disks } in unwanted {
                    disks
                        .iter()
                        .for_each(|disk| orders.entry(*disk).or_default().push(pieces.clone()));
                    work += 1 + (pieces.end - pieces.start) as usize / 64;
                }
            }
            Job::DropLayout(layout) => return self.drop_layout(*layout),
            Job::Trim(locker, name) => return self.trim_more(*locker, name),
            Job::ExpireSession(session) => self.expire_session(*session)?,
            Job::DrainSession(session) => return self.drain_session(*session),
            Job::PurgeLocker(locker) => return self.purge_locker(*locker),
            Job::DropContents(locker, kind, id) => return self.drop_contents(*locker, *kind, *id),
            Job::DropOrders(disk) => {
                return Ok(Progress::after(
                    self.store.take(&table::free_orders(*disk), STEP)?.len(),
                ));
            }
            Job::ForgetLayout(layout) => {
                let extents = self.store.take(&table::extents(*layout), STEP)?.len();
                return Ok(Progress::after(
                    extents + self.store.take(&table::spans(*layout), STEP)?.len(),
                ));
            }
            Job::ExpireUpload(locker, name, id) => self.expire_upload(*locker, name, *id)?,
            Job::DropParts(locker, upload) => return self.drop_parts(*locker, *upload),
            Job::ForgetTag(locker) => self.forget_tag(*locker)?,
            Job::RetireKeysBelow(epoch) => {
                self.globals.min_key_epoch = self.globals.min_key_epoch.max(*epoch);
            }
        }
        Ok(Progress { work, more: false })
    }
}
