//! Chooses the disks for a lease's pieces: where the locker has slots, or else where they would be
//! served soonest.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use berth_metadata_state::State;
use berth_metadata_state::cluster::spread;
use berth_metadata_state::cluster::{disks, reservations};
use berth_metadata_state::record::Coding;
use berth_metadata_state::record::{Booking, Disk, Locker, PLACEMENTS, Plan, StoredDiskEntry};
use berth_slots::load::{Load, Newcomers, rank};
use berth_slots::{Direction, Speed, admission};
use berth_types::error::try_again;
use berth_types::id::DiskId;
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::liveness::Liveness;
use super::shard_placement;
use super::slowness::Standing;
use crate::replicated::ReplicatedState;

/// A disk with less room than this many stripes, or than this part of itself, is nearly full.
const ROOM_STRIPES: u64 = 4;
pub(super) const ROOM_FRACTION: u64 = 20;
/// A client writes to a placement for about this many seconds.
const PLACEMENT_SECONDS: f64 = 10.0;
/// Recent placements are expected to add half of a disk's utilisation to it, and at least this. The
/// floor spreads the data of a quiet cluster over its disks.
const EXPECTED_UTILISATION_MIN: f64 = 0.25;

pub struct Placer {
    replicated: Arc<ReplicatedState>,
    liveness: Arc<Liveness>,
    own_address: String,
    /// The placements that each disk was given too lately for its load to show them.
    newcomers: Mutex<HashMap<DiskId, Newcomers>>,
    started: Instant,
}

/// A working disk that could take the locker's pieces.
pub(super) struct Candidate {
    pub entry: StoredDiskEntry,
    pub nearly_full: bool,
    pub is_slow: bool,
    /// It is slow, or its node's report is overdue.
    pub avoided: bool,
    /// As it last reported it.
    pub load: Load,
    /// The placements that `load` does not show yet.
    pub newcomers: f64,
    /// The seconds that it takes to write one stripe.
    pub cost: f64,
}

/// What one placement is expected to ask of a disk, in stripes a second.
pub(super) fn expected_rate(candidates: &[Candidate], replicas: u8) -> f64 {
    let expected =
        |disk: &Candidate| (disk.load.sizes / 2.0).max(EXPECTED_UTILISATION_MIN) / disk.cost;
    let placed: f64 = candidates.iter().map(|disk| disk.newcomers).sum();
    candidates.iter().map(expected).sum::<f64>()
        / (placed + (PLACEMENTS * usize::from(replicas)) as f64)
}

/// Up to `replicas` disks on distinct nodes, in as many zones as there are, beginning with those in
/// `kept`. A nearly full or slow disk is used only when no other will do, and an overloaded one
/// only when its zone has no other.
fn place(candidates: &mut [Candidate], kept: &[DiskId], replicas: u8, rate: f64) -> Vec<DiskId> {
    let index_of = |id: &DiskId| candidates.iter().position(|disk| disk.entry.id == *id);
    let mut chosen: Vec<usize> = kept.iter().filter_map(index_of).collect();
    while chosen.len() < replicas.into() {
        let taken = || chosen.iter().map(|at| &candidates[*at].entry);
        let ranked = candidates.iter().enumerate().filter_map(|(at, disk)| {
            let StoredDiskEntry { node, zone, .. } = &disk.entry;
            let in_zone = taken().filter(|other| zone.is_some() && other.zone == *zone).count();
            let (overloaded, seconds) = rank(disk.load, disk.newcomers, Load::of(rate, disk.cost));
            let free = taken().all(|other| other.node != *node);
            free.then_some(((disk.nearly_full, disk.avoided, in_zone, overloaded), seconds, at))
        });
        let Some((.., best)) = ranked.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))) else {
            break;
        };
        candidates[best].newcomers += 1.0;
        chosen.push(best);
    }
    chosen.iter().map(|at| candidates[*at].entry.id).collect()
}

/// Placements that give each disk its booked part of the bytes, if all can take them.
fn on_slots(
    booking: &Booking,
    candidates: &[Candidate],
    copies: usize,
) -> Option<Vec<Vec<DiskId>>> {
    let usable: HashMap<_, _> = candidates.iter().map(|disk| (disk.entry.id, disk)).collect();
    let disks = booking.rates.iter().map(|(id, _)| usable.get(id).filter(|disk| !disk.nearly_full));
    let disks: Vec<_> = disks.collect::<Option<_>>()?;
    let rates: Vec<_> = booking.rates.iter().map(|(_, rate)| *rate).collect();
    let start: f64 = rand::random();
    let placement = |index: usize| {
        // Neighbouring placements get phases far apart, so that the pieces in flight at once are on
        // different disks.
        let phase = ((index * 3 % PLACEMENTS) as f64 + start) / PLACEMENTS as f64;
        let picked = admission::pick(&rates, booking.copies.into(), phase);
        let mut entries: Vec<_> = picked.iter().map(|at| &disks[*at].entry).collect();
        (count_nodes(entries.iter().copied()) == copies).then(|| {
            entries.rotate_left(index % copies);
            entries.iter().map(|entry| entry.id).collect()
        })
    };
    (0..PLACEMENTS).map(placement).collect()
}

/// Puts other disks in the place of slow ones, where there are any. A slow disk that has to stay
/// goes last, as a client sends its piece to the first.
fn avoid_slow(placements: &mut [Vec<DiskId>], candidates: &mut [Candidate], replicas: u8) {
    let slow: HashSet<_> =
        candidates.iter().filter(|disk| disk.avoided).map(|disk| disk.entry.id).collect();
    let rate = expected_rate(candidates, replicas);
    for disks in placements {
        let kept: Vec<_> = disks.iter().copied().filter(|disk| !slow.contains(disk)).collect();
        if kept.len() < disks.len() {
            *disks = place(candidates, &kept, replicas, rate);
            disks.sort_by_key(|disk| slow.contains(disk));
        }
    }
}

fn count_nodes<'a>(disks: impl Iterator<Item = &'a StoredDiskEntry>) -> usize {
    disks.map(|disk| &disk.node).collect::<HashSet<_>>().len()
}

/// A lease's placements for a locker that has no slots to use. Each has `copies` disks.
fn by_load(
    candidates: &mut [Candidate],
    replicas: u8,
    copies: usize,
    now: f64,
) -> Vec<Vec<DiskId>> {
    let rate = expected_rate(candidates, replicas);
    let placement = |index: usize| {
        let mut disks = place(candidates, &[], replicas, rate);
        // The first disk forwards to the others, so each takes its turn at that.
        disks.sort();
        disks.rotate_left((index + now as usize) % copies);
        disks
    };
    (0..PLACEMENTS).map(placement).collect()
}

impl Placer {
    pub fn new(
        replicated: Arc<ReplicatedState>,
        liveness: Arc<Liveness>,
        own_address: String,
    ) -> Self {
        Self {
            replicated,
            liveness,
            own_address,
            newcomers: Mutex::default(),
            started: Instant::now(),
        }
    }

    /// Chooses the placements of one lease in `locker`.
    pub fn plan(&self, state: &State, locker: &Locker) -> Result<Plan> {
        let settings = &locker.settings;
        let mut plan = Plan {
            replicas: settings.replicas,
            stripe_bytes: settings.stripe_bytes,
            placements: vec![],
            placement_epoch: state.globals().placement_epoch,
            coding: None,
        };
        let mut candidates = self.candidates(state, locker, plan.quorum().into())?;
        let nodes_up = count_nodes(candidates.iter().map(|disk| &disk.entry));
        let copies = nodes_up.min(settings.replicas.into());
        let booking = reservations::booking(state.cluster(), locker.id)?;

        let now = self.started.elapsed().as_secs_f64();
        let mut newcomers = self.newcomers.lock();
        for disk in &mut candidates {
            disk.newcomers =
                newcomers.entry(disk.entry.id).or_default().count(now, PLACEMENT_SECONDS);
        }
        plan.placements = booking
            .as_ref()
            .and_then(|booking| on_slots(booking, &candidates, copies))
            .unwrap_or_else(|| by_load(&mut candidates, settings.replicas, copies, now));
        avoid_slow(&mut plan.placements, &mut candidates, settings.replicas);
        if let Some(scheme) = settings.erasure {
            let all_disks = disks::all(state.cluster())?;
            let spread = spread::topology(&all_disks, settings.tier).spread(scheme);
            let booked = booking.as_ref().and_then(|booking| booking.shards.as_ref());
            let placements = shard_placement::place_all(&mut candidates, spread, booked);

            plan.coding = Some(Coding { scheme, placements });
        }
        let of_shards = plan.coding.iter().flat_map(|coding| &coding.placements);
        for disk in plan.placements.iter().chain(of_shards.map(|it| &it.disks)).flatten() {
            newcomers.entry(*disk).or_default().add(now, PLACEMENT_SECONDS);
        }
        Ok(plan)
    }

    /// The working disks that suit `locker`, if they are on as many nodes as are `needed`.
    fn candidates(&self, state: &State, locker: &Locker, needed: usize) -> Result<Vec<Candidate>> {
        let settings = &locker.settings;
        let mut disks = disks::all(state.cluster())?;
        disks.retain(|disk| disk.state.takes_pieces() && settings.allows(disk.entry.tier));
        let known = count_nodes(disks.iter().map(|disk| &disk.entry));
        let is_new_leader =
            self.replicated.leader_term().is_some_and(|term| self.liveness.is_new_leader(term));
        let candidate = |disk| self.candidate(disk, settings.stripe_bytes.into(), is_new_leader);
        let candidates: Vec<_> = disks.into_iter().filter_map(candidate).collect();
        let up = count_nodes(candidates.iter().map(|disk| &disk.entry));
        if up >= needed {
            return Ok(candidates);
        }
        let kind =
            settings.tier.map_or_else(|| "a disk".to_owned(), |tier| format!("an {tier} disk"));
        let message = format!(
            "too few disks: locker {} has {} replicas, so a write needs {needed} nodes with {kind}, \
             and {up} of {known} are up: add or restart osd-nodes, or change the locker",
            locker.name, settings.replicas
        );
        if known < needed {
            return Err(ErrorKind::TooFewDisks.because(message));
        }
        Err(try_again(&self.own_address, message))
    }

    fn candidate(&self, disk: Disk, stripe_bytes: u64, is_new_leader: bool) -> Option<Candidate> {
        let (free_bytes, load, standing) = match self.liveness.if_up(disk.entry.id) {
            Some(heard) => (heard.free_bytes, heard.load, heard.standing),
            // A new leader has had no time to hear from the disk, and goes by the state.
            None if is_new_leader && disk.in_service => {
                (u64::MAX, Load::default(), Standing::default())
            }
            None => return None,
        };
        let room = (ROOM_STRIPES * stripe_bytes).max(disk.entry.capacity_bytes / ROOM_FRACTION);
        let cost = Speed::from(disk.speed?).cost(Direction::Write, stripe_bytes);
        let nearly_full = free_bytes < room;
        let avoided = standing.is_avoided();
        let cost = cost * standing.slowdown;
        let is_slow = standing.is_slow;
        Some(Candidate {
            entry: disk.entry,
            nearly_full,
            is_slow,
            avoided,
            load,
            newcomers: 0.0,
            cost,
        })
    }
}

#[cfg(test)]
mod tests {
    use berth_types::locker::Tier;

    use super::*;

    /// Idle disks on these nodes and zones, numbered from 0.
    fn candidates(disks: &[(&str, Option<&str>)]) -> Vec<Candidate> {
        let candidate = |(id, (node, zone)): (u64, &(&str, Option<&str>))| {
            let entry = StoredDiskEntry {
                id: DiskId(id),
                node: (*node).into(),
                zone: zone.map(Into::into),
                address: String::new(),
                path: String::new(),
                tier: Tier::Ssd,
                capacity_bytes: 1000,
                host: String::new(),
                device: String::new(),
                set_speed: None,
            };
            Candidate {
                entry,
                nearly_full: false,
                avoided: false,
                load: Load::default(),
                newcomers: 0.0,
                cost: 0.01,
                is_slow: false,
            }
        };
        (0..).zip(disks).map(candidate).collect()
    }

    /// How many of a lease's eight placements each disk is in.
    fn counts(mut candidates: Vec<Candidate>, replicas: u8) -> Vec<f64> {
        let rate = expected_rate(&candidates, replicas);
        (0..PLACEMENTS).for_each(|_| _ = place(&mut candidates, &[], replicas, rate));
        candidates.iter().map(|disk| disk.newcomers).collect()
    }

    #[test]
    fn two_copies_never_share_a_node() {
        assert_eq!(
            counts(candidates(&[("a", None), ("a", None), ("b", None)]), 3),
            [4.0, 4.0, 8.0]
        );
    }

    #[test]
    fn a_slow_disk_is_replaced_even_where_it_has_slots_and_comes_last_if_there_is_no_other() {
        for (nodes, wanted) in [(4, [1, 2, 3]), (3, [1, 2, 0])] {
            let mut disks = candidates(&["a", "b", "c", "d"].map(|node| (node, None))[..nodes]);
            disks[0].avoided = true;
            let mut placements = [[0, 1, 2].map(DiskId).to_vec()];
            avoid_slow(&mut placements, &mut disks, 3);
            assert_eq!(placements[0], wanted.map(DiskId));
        }
    }

    #[test]
    fn every_zone_gets_a_copy_before_any_gets_two() {
        let x = Some("x");
        let y = Some("y");
        let mut disks = candidates(&[("a", x), ("b", x), ("c", x), ("d", y)]);
        disks[3].load = Load::of(200.0, 0.01);
        assert_eq!(counts(disks, 3)[3], 8.0);
    }

    #[test]
    fn a_burst_spreads_over_the_quiet_disks_and_spares_the_busy_and_the_full() {
        let mut disks = candidates(&[("a", None), ("a", None), ("b", None), ("c", None)]);
        disks[2].load = Load::of(90.0, 0.01);
        disks[3].nearly_full = true;
        assert_eq!(counts(disks, 1), [4.0, 4.0, 0.0, 0.0]);
    }

    #[test]
    fn a_reserved_locker_writes_where_it_has_slots_unless_one_of_those_disks_is_full() {
        let mut disks = candidates(&[("a", None), ("b", None), ("c", None)]);
        let rates = vec![(DiskId(0), 300), (DiskId(2), 100)];
        let booking = Booking { seniority: 0, copies: 1, rates, shards: None };
        let placed = on_slots(&booking, &disks, 1).unwrap().concat();
        assert_eq!(
            [0, 1, 2].map(|id| placed.iter().filter(|disk| disk.0 == id).count()),
            [6, 0, 2]
        );
        disks[2].nearly_full = true;
        assert!(on_slots(&booking, &disks, 1).is_none());
    }
}
