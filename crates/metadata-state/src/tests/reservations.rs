use berth_protocol::metadata::change;
use berth_slots::admission::HEADROOM;
use berth_slots::{Share, Speed};
use berth_types::reservation::Reservation;

use super::*;
use crate::cluster::{disks, reservations};

const MB: u64 = 1_000_000;

/// A measure under which `megabytes` a second, and a hair more, can be reserved.
pub(super) fn measure(megabytes: u64) -> Option<StoredMeasure> {
    let speed =
        |bytes| Speed { read_bytes: bytes, write_bytes: bytes, reads: 1e12, writes: 1e12 }.into();
    let bytes = (megabytes * MB + 10_000) as f64 * HEADROOM / Share::RESERVABLE.fraction();
    Some(StoredMeasure { device: speed(bytes), host: speed(1e12) })
}

#[test]
fn the_default_allowance_lets_a_locker_overwrite_at_its_floor() {
    let mut world = World::with_disks(3);
    world.reserve("ring", 10).unwrap();
    let options = LockerOptions::new().quota_bytes(Some(MB));
    let update = change::UpdateLocker { name: "ring".into(), options };
    let info: LockerInfo = world.change(update.into()).unwrap();
    assert_eq!(info.overhead_allowance_bytes, Some(4 * MB + (32 << 20) + 300 * MB));
}

impl World {
    /// With disks numbered from 0, each on its own node and good for 100 MB/s.
    fn with_disks(count: u64) -> Self {
        let mut world = Self::new();
        (0..count).for_each(|id| {
            world.report(DiskUpdate { measure: measure(100), ..update(id, &id.to_string()) })
        });
        world
    }

    pub(super) fn report(&mut self, update: DiskUpdate) {
        self.act::<()>(Action::Disks(vec![update])).unwrap();
    }

    pub(super) fn reserve(&mut self, name: &str, megabytes: u64) -> Result<LockerInfo> {
        let options =
            LockerOptions::new().reservation(Some(Reservation::Bandwidth(megabytes * MB)));
        let exists = self.find_locker(name).is_ok();
        let change = match (exists, name.into()) {
            (true, name) => Change::UpdateLocker(change::UpdateLocker { name, options }),
            (false, name) => Change::CreateLocker(change::CreateLocker { name, options }),
        };
        self.change_with(change, Some(LeaderInput::DefaultReplicas(3)))
    }

    /// The MB/s that a locker has booked, and why it is degraded.
    fn booked(&self, name: &str) -> (u64, String) {
        let info = self.locker(name).info();
        (info.reserved_bytes_per_s / MB, info.degraded.unwrap_or_default())
    }
}

#[test]
fn a_refusal_says_what_is_free_and_changes_nothing() {
    let mut world = World::with_disks(3);
    world.reserve("a", 60).unwrap();
    let refusal = world.reserve("b", 41).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NoFreeSlots);
    assert!(refusal.to_string().contains("have 40.0MB/s free with 3 replicas"), "{refusal}");
    assert!(world.find_locker("b").is_err());
    world.reserve("b", 40).unwrap();
    assert!(world.reserve("a", 61).is_err());
    assert_eq!(world.booked("a"), (60, String::new()));
    world
        .change::<()>(Change::DeleteLocker(change::DeleteLocker { name: "b".into(), force: false }))
        .unwrap();
    world.reserve("a", 100).unwrap();
}

#[test]
fn a_lost_disks_slots_move_and_the_newest_reservation_gives_way_until_it_returns() {
    let mut world = World::with_disks(4);
    world.reserve("old", 80).unwrap();
    world.reserve("new", 40).unwrap();
    world.act::<()>(Action::OutOfService(vec![DiskId(0)])).unwrap();
    assert!(reservations::shares(world.state().cluster(), DiskId(0)).unwrap().is_empty());
    assert_eq!(world.booked("old"), (80, String::new()));
    let (booked, why) = world.booked("new");
    assert!(booked == 20 && why.contains("have 20.0MB/s free"), "{booked}: {why}");
    assert!(world.reserve("new", 30).unwrap().degraded.is_some());
    world.act::<()>(Action::OutOfService(vec![DiskId(1)])).unwrap();
    assert!(world.booked("old").1.contains("need 3 nodes with disks, and 2 are in service"));
    (0..2).for_each(|id| world.report(update(id, &id.to_string())));
    assert_eq!(
        [world.booked("old"), world.booked("new")],
        [(80, String::new()), (30, String::new())]
    );
}

#[test]
fn disks_on_one_device_are_booked_for_their_share_of_what_it_sustains_from_version_2() {
    for (version, booked) in [(FormatVersion::FIRST, 90), (FormatVersion::NEWEST, 20)] {
        let mut world = World::founded_at(version);
        let on_one_device = |id: u64| {
            let mut update = update(id, "one");
            update.entry.node = id.to_string();
            update
        };
        world.report(DiskUpdate { measure: measure(300), ..on_one_device(0) });
        (1..3).for_each(|id| world.report(on_one_device(id)));
        world.reserve("a", 90).unwrap();
        let bytes_per_s = measure(60).unwrap().device.write_bytes_per_s;
        let sustained = Some(crate::record::Sustained { bytes_per_s, is_learned: true });
        world.report(DiskUpdate { sustained, ..on_one_device(1) });
        // Later reports, such as those of nodes that have restarted, say nothing of the rate.
        (0..3).for_each(|id| world.report(on_one_device(id)));
        assert_eq!(world.booked("a").0, booked);
    }
}

#[test]
fn disks_on_one_device_share_the_measure_of_one() {
    let mut world = World::new();
    let on_one_device = |id: u64| {
        let mut update = update(id, "one");
        update.entry.node = id.to_string();
        update
    };
    world.report(on_one_device(0));
    world.report(DiskUpdate { measure: measure(300), ..on_one_device(1) });
    world.report(on_one_device(2));
    assert!(
        disks::all(world.state().cluster()).unwrap().iter().all(|disk| !disk.needs_measuring())
    );
    assert!(world.reserve("a", 101).is_err());
    world.reserve("a", 100).unwrap();
    world.report(DiskUpdate { speed_percent: 50, ..on_one_device(2) });
    assert_eq!(world.booked("a").0, 50);
}
