//! What each locker's bytes take on the disks, and how many have yet to follow a change of scheme.
//!
//! A survey counts both. Between surveys, writes and repairs are added. A delete is not seen, and is
//! taken to free its share of the whole.

use std::collections::{BTreeMap, HashMap};
use std::ops::Add;

use berth_metadata_state::record::Locker;
use berth_protocol::overhead::padded_bytes;
use berth_protocol::write::Written;
use berth_types::erasure::{Erasure, shard_bytes};
use berth_types::id::LockerId;
use parking_lot::Mutex;

/// The sums over some pieces.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    /// What reads of them give.
    pub bytes: u64,
    /// Their replicas and shards, padded.
    pub raw_bytes: u64,
    /// The part of `bytes` that is to be stored in another way.
    pub converting_bytes: u64,
}

impl Footprint {
    pub fn of_written(pieces: &[Written]) -> Self {
        let of_one = |written: &Written| {
            let len = written.piece.len;
            let held = written.shards.as_ref().map_or(len, |it| shard_bytes(it.scheme.data(), len));
            let raw_bytes = padded_bytes(held) * written.receipts.len() as u64;
            Self { bytes: written.object_bytes().into(), raw_bytes, converting_bytes: 0 }
        };
        pieces.iter().map(of_one).fold(Self::default(), Self::add)
    }
}

impl Add for Footprint {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            raw_bytes: self.raw_bytes + other.raw_bytes,
            converting_bytes: self.converting_bytes + other.converting_bytes,
        }
    }
}

#[derive(Default)]
pub struct Footprints(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The placement epoch of the last survey.
    epoch: Option<u64>,
    surveyed: BTreeMap<LockerId, Footprint>,
    /// By the locker's name: what has been written since the last survey began, and before that.
    written: HashMap<String, Footprint>,
    written_earlier: HashMap<String, Footprint>,
    /// The raw bytes that repair has written and dropped since the last survey.
    moved: BTreeMap<LockerId, (u64, u64)>,
    /// The bytes to convert that have been written since then.
    recent: BTreeMap<LockerId, u64>,
}

impl Footprints {
    /// Counts a commit. The locker must exist, so that no caller can make the map grow.
    pub fn note_written(&self, locker: &str, footprint: Footprint) {
        let written = &mut self.0.lock().written;
        match written.get_mut(locker) {
            Some(sum) => *sum = *sum + footprint,
            None => _ = written.insert(locker.to_owned(), footprint),
        }
    }

    /// Keeps a later locker of this name from taking on the writes.
    pub fn note_deleted(&self, locker: &str) {
        let mut inner = self.0.lock();
        inner.written.remove(locker);
        inner.written_earlier.remove(locker);
    }

    pub fn note_survey_begins(&self) {
        let Inner { written, written_earlier, .. } = &mut *self.0.lock();
        for (locker, footprint) in written.drain() {
            let sum = written_earlier.entry(locker).or_default();
            *sum = *sum + footprint;
        }
    }

    pub fn note_survey(&self, epoch: u64, surveyed: BTreeMap<LockerId, Footprint>) {
        let mut inner = self.0.lock();
        let written = std::mem::take(&mut inner.written);
        *inner = Inner { epoch: Some(epoch), surveyed, written, ..Inner::default() };
    }

    pub fn note_recent(&self, converting_bytes: BTreeMap<LockerId, u64>) {
        self.0.lock().recent = converting_bytes;
    }

    pub fn note_moved(&self, locker: LockerId, gained_bytes: u64, lost_bytes: u64) {
        let mut inner = self.0.lock();
        let (gained, lost) = inner.moved.entry(locker).or_default();
        *gained += gained_bytes;
        *lost += lost_bytes;
    }

    /// Notes that of the surveyed pieces in `before`, only those in `after` are yet to be converted.
    pub fn note_converted(&self, before: Vec<(LockerId, u64)>, after: Vec<(LockerId, u64)>) {
        let surveyed = &mut self.0.lock().surveyed;
        for (locker, bytes) in after {
            surveyed.entry(locker).or_default().converting_bytes += bytes;
        }
        for (locker, bytes) in before {
            let left = &mut surveyed.entry(locker).or_default().converting_bytes;
            *left = left.saturating_sub(bytes);
        }
    }

    /// A locker's raw bytes once there has been a survey, and its bytes to convert if that was in
    /// this placement `epoch`.
    pub fn of(&self, locker: &Locker, epoch: u64) -> (Option<u64>, Option<u64>) {
        let inner = self.0.lock();
        let ids = [locker.id, locker.id.parts_namespace()];
        let surveyed = ids.iter().filter_map(|id| inner.surveyed.get(id));
        let written = [&inner.written, &inner.written_earlier].map(|all| all.get(&locker.name));
        let all = surveyed.chain(written.into_iter().flatten()).copied();
        let mut sum = all.fold(Footprint::default(), Footprint::add);
        for (gained, lost) in ids.iter().filter_map(|id| inner.moved.get(id)) {
            sum.raw_bytes = (sum.raw_bytes + gained).saturating_sub(*lost);
        }
        sum.converting_bytes += ids.iter().filter_map(|id| inner.recent.get(id)).sum::<u64>();
        // A clone may have no piece of its own.
        let settings = &locker.settings;
        let expansion = match sum.bytes {
            0 => settings.erasure.map_or(settings.replicas.into(), Erasure::expansion),
            bytes => sum.raw_bytes as f64 / bytes as f64,
        };
        let raw_bytes = (locker.usage.used_bytes as f64 * expansion).round() as u64;
        let converting_bytes = (inner.epoch == Some(epoch)).then_some(sum.converting_bytes);
        (inner.epoch.map(|_| raw_bytes), converting_bytes)
    }
}
