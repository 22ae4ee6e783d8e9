//! Floors in small requests a second.

use berth_slots::admission::HEADROOM;
use berth_slots::{Share, Speed};
use berth_types::reservation::Reservation;

use super::*;
use crate::cluster::reservations;

const MIB: u64 = 1 << 20;
/// A capacity of the leader that no test reaches.
const AMPLE: u64 = 1 << 40;

fn iops(iops: u64) -> LockerOptions {
    LockerOptions::new().iops(Some(iops))
}

fn bandwidth(options: LockerOptions, bytes_per_s: u64) -> LockerOptions {
    options.reservation(Some(Reservation::Bandwidth(bytes_per_s)))
}

impl World {
    /// With a disk on a node of its own for each of `small_writes`, which is how many can be
    /// reserved on it. Each disk reads twice as fast as it writes.
    fn with_small_writes(small_writes: &[u64]) -> Self {
        let mut world = Self::new();
        for (id, writes) in (0..).zip(small_writes) {
            let seconds_each = Share::RESERVABLE.fraction() / HEADROOM / (*writes as f64 + 0.9);
            let writes = 1.0 / (seconds_each - 4096.0 / 1e9);
            let device = Speed { read_bytes: 2e9, write_bytes: 1e9, reads: 2.0 * writes, writes };
            let host = Speed { read_bytes: 1e12, write_bytes: 1e12, reads: 1e12, writes: 1e12 };
            let measure = Some(StoredMeasure { device: device.into(), host: host.into() });
            world.report(DiskUpdate { measure, ..update(id, &id.to_string()) });
        }
        world
    }

    /// Creates or updates a locker, under a leader of which `reservable_iops` can be reserved.
    fn ask(
        &mut self,
        name: &str,
        options: LockerOptions,
        reservable_iops: u64,
    ) -> Result<LockerInfo> {
        let name = name.to_owned();
        let change = match self.find_locker(&name) {
            Ok(_) => change::UpdateLockerV2(change::UpdateLocker { name, options }).into(),
            Err(_) => change::CreateLockerV2(change::CreateLocker { name, options }).into(),
        };
        let input = LeaderInput::Locker {
            default_replicas: 3,
            reservable_iops,
            data_key: None,
            default_erasure: None,
        };
        let outcome = self.change_with(change, Some(input));
        invariants::assert_hold(&self.records, "after a change to a locker");
        outcome
    }

    fn free_iops(&self) -> u64 {
        reservations::reservable_iops(self.state().cluster(), &lockers::default_settings(3))
            .unwrap()
    }

    /// The microseconds of each second that are booked on a disk.
    fn booked_on(&self, disk: u64) -> u32 {
        let shares = reservations::shares(self.state().cluster(), DiskId(disk)).unwrap();
        shares.iter().map(|(_, share)| share).sum()
    }
}

fn assert_refused(outcome: Result<LockerInfo>, words: &str) {
    let refusal = outcome.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NoFreeSlots);
    assert!(refusal.to_string().contains(words), "{refusal}");
}

#[test]
fn iops_take_the_time_of_a_small_write_on_every_replica() {
    let mut world = World::with_small_writes(&[1000; 3]);
    assert_eq!(world.free_iops(), 1000);
    assert_eq!(world.ask("a", iops(600), AMPLE).unwrap().reserved_iops, Some(600));
    assert_eq!(world.free_iops(), 400);
    assert_refused(world.ask("b", iops(401), AMPLE), "have 400 iops free with 3 replicas");
    assert_refused(world.ask("b", iops(1203).replicas(1), AMPLE), "1203 iops is asked for");
    world.ask("b", iops(1200).replicas(1), AMPLE).unwrap();

    world.ask("a", LockerOptions::new().iops(None), AMPLE).unwrap();
    world.change::<()>(change::DeleteLocker { name: "b".into(), force: false }.into()).unwrap();
    assert_eq!(world.booked_on(0), 0);
}

#[test]
fn iops_and_a_bandwidth_together_book_the_sum_of_their_times() {
    let booked = |options| {
        let mut world = World::with_small_writes(&[1000; 3]);
        world.ask("a", options, AMPLE).unwrap();
        world.booked_on(0)
    };
    let apart = booked(iops(300)) + booked(bandwidth(LockerOptions::new(), 100 * MIB));
    assert!(booked(bandwidth(iops(300), 100 * MIB)).abs_diff(apart) <= 1);
}

#[test]
fn pieces_are_booked_where_small_writes_are_fast() {
    let mut world = World::with_small_writes(&[3000, 1000]);
    world.ask("a", iops(400).replicas(1), AMPLE).unwrap();
    let booking = reservations::booking(world.state().cluster(), world.locker("a").id).unwrap();
    let rates = booking.unwrap().rates;
    let requests: Vec<_> = rates.iter().map(|(_, rate)| (rate + 2048) / 4096).collect();
    assert_eq!(requests, [300, 100]);
}

#[test]
fn a_lost_disk_cuts_both_floors_by_the_same_part_until_it_returns() {
    let mut world = World::with_small_writes(&[1000; 2]);
    world.ask("a", bandwidth(iops(1600), 16 * MIB).replicas(1), AMPLE).unwrap();
    world.act::<()>(Action::OutOfService(vec![DiskId(0)])).unwrap();
    invariants::assert_hold(&world.records, "while degraded");
    let info = world.locker("a").info();
    let reserved = info.reserved_iops.unwrap();
    assert!((900..1000).contains(&reserved), "{reserved}");
    assert_eq!(info.reserved_bytes_per_s * 1600 / (16 * MIB), reserved);
    assert!(info.degraded.unwrap().contains(&format!("and {reserved} iops free")));

    assert!(world.ask("a", iops(1500), AMPLE).unwrap().degraded.is_some());
    world.report(update(0, "0"));
    assert_eq!(world.locker("a").reserved_iops, 1500);
}

#[test]
fn all_floors_together_stay_within_what_the_leader_can_give() {
    let mut world = World::with_small_writes(&[10_000; 3]);
    world.ask("a", iops(60), 100).unwrap();
    assert_refused(world.ask("b", iops(41), 100), "which have 40 of 100 free");
    assert!(world.find_locker("b").is_err());

    // A bandwidth takes a request for each stripe of 4 MiB.
    world.ask("b", bandwidth(iops(30), 40 * MIB), 100).unwrap();
    assert_refused(world.ask("b", bandwidth(iops(30), 40 * MIB + 1), 100), "11 for its bandwidth");
    assert_refused(world.ask("b", LockerOptions::new().stripe_bytes(MIB), 100), "needs 70 iops");

    // Under a leader with less to give, a locker may keep what it has, or ask for less.
    world.ask("a", iops(60), 10).unwrap();
    world.ask("a", iops(50), 10).unwrap();
    assert_refused(world.ask("a", iops(51), 10), "which have 0 of 10 free");
}

#[test]
fn a_change_that_only_clears_new_settings_is_one_of_version_1() {
    let update = |options| change::UpdateLocker { name: "l".into(), options };
    let cleared = Change::from(update(LockerOptions::new().iops(None).max_objects(None)));
    assert_eq!(cleared.needs(), None);
    assert_eq!(Change::from(update(iops(1))).needs().unwrap().0, FormatVersion(2));

    let after = |change| {
        let mut world = World::founded_at(FormatVersion::FIRST);
        world.change::<LockerInfo>(change).unwrap();
        world.records
    };
    assert_eq!(after(cleared), after(update(LockerOptions::new()).into()));
}
