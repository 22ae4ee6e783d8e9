//! Which disks are up, by their last heartbeats. None of this is stored.

use std::collections::HashMap;
use std::time::Duration;

use berth_auth::capability::Replica;
use berth_protocol::heartbeat::{DiskLoad, DiskReport};
use berth_slots::load::Load;
use berth_types::id::{ClusterTime, DiskId};
use berth_types::version::Software;
use parking_lot::RwLock;
use rand::seq::{IteratorRandom, SliceRandom};
use tokio::time::Instant;

use super::placement::ROOM_FRACTION;
use super::slowness::{Slowness, Standing};

/// A disk that has been silent this long gets no new pieces, and its slots move. Its own pieces are
/// never freed for that.
const SILENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Liveness(RwLock<Inner>);

#[derive(Default)]
struct Inner {
    disks: HashMap<DiskId, LastHeartbeat>,
    /// This member's term as leader, and since when it has been listening in it without a pause.
    lead: Option<(u64, Instant)>,
    /// For each host, the disk that is measuring itself, and when it was last told to.
    measuring: HashMap<String, (DiskId, Instant)>,
    slowness: Slowness,
}

/// A disk's last report.
#[derive(Clone)]
pub struct LastHeartbeat {
    at: Instant,
    failed: bool,
    software: Software,
    pub address: String,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub pieces: u64,
    /// Its load, at the speed that it has been seen to have.
    pub load: Load,
    pub standing: Standing,
    pub settled: ClusterTime,
}

impl LastHeartbeat {
    pub fn is_up(&self) -> bool {
        self.at.elapsed() < SILENCE && !self.failed
    }
}

impl Liveness {
    pub fn note(&self, report: &DiskReport, software: &Software) {
        let DiskLoad { used_bytes, free_bytes, pieces, failed, sums, settled, .. } = report.load;
        let at = Instant::now();
        let address = report.entry.address.clone();
        let [rate, sizes, squares] = sums;
        let load = Load { rate, sizes, squares };
        let software = software.clone();
        let heard = LastHeartbeat {
            at,
            failed,
            software,
            address,
            used_bytes,
            free_bytes,
            pieces,
            load,
            standing: Standing::default(),
            settled,
        };
        let mut inner = self.0.write();
        inner.disks.insert(report.entry.id, heard);
        if let Some(observed) = report.load.observed {
            inner.slowness.note(report.entry.id, &report.entry.node, observed, Instant::now());
        }
    }

    /// Notes that these reports have been answered, so that their node's next is due.
    pub fn note_answered(&self, reports: &[DiskReport]) {
        let slowness = &mut self.0.write().slowness;
        for report in reports {
            slowness.note_answered(report.entry.id, Instant::now());
        }
    }

    pub fn standing(&self, disk: DiskId) -> Standing {
        self.0.read().slowness.standing(disk)
    }

    /// The slow disks that a write may leave out. One that is nearly full is not among them: repair
    /// could not make up its copy, so the write must hear whether it refuses.
    pub fn stragglers(&self) -> Vec<DiskId> {
        let inner = self.0.read();
        let has_room = |heard: &LastHeartbeat| {
            heard.free_bytes > (heard.used_bytes + heard.free_bytes) / ROOM_FRACTION
        };
        let mut slow = inner.slowness.slow_disks();
        slow.retain(|disk| inner.disks.get(disk).is_some_and(has_room));
        slow
    }

    pub fn last(&self, disk: DiskId) -> Option<LastHeartbeat> {
        let inner = self.0.read();
        let heard = inner.disks.get(&disk)?.clone();
        let standing = inner.slowness.standing(disk);
        Some(LastHeartbeat { load: heard.load.slowed(standing.slowdown), standing, ..heard })
    }

    pub fn if_up(&self, disk: DiskId) -> Option<LastHeartbeat> {
        self.last(disk).filter(LastHeartbeat::is_up)
    }

    /// What the disk's node runs, if it is in touch.
    pub fn software(&self, disk: DiskId) -> Option<Software> {
        self.last(disk).filter(|heard| heard.at.elapsed() < SILENCE).map(|heard| heard.software)
    }

    /// Up to `count` working disks, chosen at random. Any that are slow come last.
    pub fn some_up(&self, count: usize) -> Vec<Replica> {
        let inner = self.0.read();
        let up = inner.disks.iter().filter(|(_, heard)| heard.is_up());
        let mut chosen = up.sample(&mut rand::rng(), count);
        chosen.shuffle(&mut rand::rng());
        chosen.sort_by_key(|(disk, _)| inner.slowness.standing(**disk).is_avoided());
        chosen
            .into_iter()
            .map(|(disk, heard)| Replica { disk: *disk, address: heard.address.clone() })
            .collect()
    }

    /// Whether this member has been listening as leader for too short a time to have heard from
    /// every working disk.
    pub fn is_new_leader(&self, term: u64) -> bool {
        let lead = &mut self.0.write().lead;
        lead.take_if(|(noticed, _)| *noticed != term);
        lead.get_or_insert((term, Instant::now())).1.elapsed() < SILENCE
    }

    /// Notes that this member was itself paused. The disks' silence then says nothing of them, so
    /// it counts as a new leader again.
    pub fn note_own_pause(&self) {
        self.0.write().lead = None;
    }

    /// Whether `disk` is to measure itself now. The disks of one host take turns, as two that
    /// measured at once would each find half its speed.
    pub fn may_measure(&self, host: &str, disk: DiskId, needs_measuring: bool) -> bool {
        let measuring = &mut self.0.write().measuring;
        measuring.retain(|_, (holder, asked)| *holder != disk && asked.elapsed() < SILENCE);
        needs_measuring
            && measuring.entry(host.to_owned()).or_insert((disk, Instant::now())).0 == disk
    }
}
