//! Remembers how far each other member has got, to detect one that has gone back in time.
//!
//! A committed entry that a member has synced never leaves its log and snapshot. So a member that
//! starts without such an entry has started from an old copy of its directory.

use std::collections::BTreeMap;
use std::mem;
use std::path::PathBuf;

use minicbor::{Decode, Encode};
use parking_lot::Mutex;

use crate::error::blocking;
use crate::storage::frames::{self, Format};

const FORMAT: Format = Format { name: "witness file", magic: b"BERTHWIT" };

/// How far one run of a member has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Progress {
    #[n(0)]
    pub run: u64,
    /// The log up to here is committed, and durable on that member.
    #[n(1)]
    pub durable_index: u64,
}

impl Progress {
    /// Stands for a member that the leader has caught without an entry that it had acknowledged.
    /// No run has this number, and none can start this far on.
    const CAUGHT: Self = Self { run: 0, durable_index: u64::MAX };

    /// Whether another `run` of the member began with a log that ends before this progress.
    pub fn is_lost_by(self, run: u64, recovered_index: u64) -> bool {
        run != self.run && recovered_index < self.durable_index
    }
}

pub(crate) struct Witness {
    path: PathBuf,
    seen: Mutex<BTreeMap<u64, Progress>>,
    /// What the file holds.
    saved: tokio::sync::Mutex<BTreeMap<u64, Progress>>,
}

impl Witness {
    /// Without the file an old copy may go unnoticed, which is no reason not to start.
    pub(super) fn open(path: PathBuf) -> Self {
        let loaded = frames::load(&path, FORMAT)
            .inspect_err(|error| tracing::warn!(%error, "starting without the witness file"));
        let seen: BTreeMap<_, _> = loaded.ok().flatten().unwrap_or_default();
        Self { path, saved: seen.clone().into(), seen: seen.into() }
    }

    pub(super) fn all(&self) -> BTreeMap<u64, Progress> {
        self.seen.lock().clone()
    }

    /// Records a member's progress. If this run began behind an earlier one, the earlier record
    /// stays, so that the member reads it in a greeting and fences itself.
    pub(super) fn note(&self, member: u64, now: Progress, recovered_index: u64) {
        let mut seen = self.seen.lock();
        let before = seen.entry(member).or_insert(now);
        if !before.is_lost_by(now.run, recovered_index) {
            let durable_index = before.durable_index.max(now.durable_index);
            *before = Progress { run: now.run, durable_index };
        }
    }

    /// Whether `member` began `run` without an entry that this one has seen it have.
    pub(super) fn accuses(&self, member: u64, run: u64, recovered_index: u64) -> bool {
        self.seen.lock().get(&member).is_some_and(|seen| seen.is_lost_by(run, recovered_index))
    }

    /// Notes that `member` lacks an entry that it had acknowledged.
    pub fn catch(&self, member: u64) {
        if self.seen.lock().insert(member, Progress::CAUGHT) != Some(Progress::CAUGHT) {
            let member = format!("{member:016x}");
            tracing::error!(member, "a member was started from an old copy of its directory");
        }
    }

    pub fn has_caught(&self, member: u64) -> bool {
        self.seen.lock().get(&member) == Some(&Progress::CAUGHT)
    }

    pub fn keep_only(&self, is_member: impl Fn(u64) -> bool) {
        self.seen.lock().retain(|id, _| is_member(*id));
    }

    pub async fn save(&self) {
        let mut saved = self.saved.lock().await;
        let seen = self.all();
        if mem::replace(&mut *saved, seen.clone()) == seen {
            return;
        }
        let path = self.path.clone();
        if let Err(error) = blocking(move || frames::save(&path, FORMAT, &seen)).await {
            tracing::warn!(%error, "cannot save the witness file");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_starts_behind_an_earlier_one_stays_accused_while_it_catches_up() {
        let witness = Witness::open("/nowhere".into());
        let accuses = |run, recovered_index| witness.accuses(7, run, recovered_index);
        witness.note(7, Progress { run: 1, durable_index: 50 }, 0);
        assert!(!accuses(1, 0) && !accuses(2, 50) && accuses(2, 49));

        // A sound restart has given out no index yet, and what the last run reached still counts.
        witness.note(7, Progress { run: 2, durable_index: 0 }, 50);
        assert!(!accuses(2, 50) && accuses(3, 49));

        witness.note(7, Progress { run: 3, durable_index: 90 }, 49);
        assert!(accuses(3, 49));
    }
}
