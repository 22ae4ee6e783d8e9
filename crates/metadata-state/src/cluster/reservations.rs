//! Reservations: which locker owns which slots.
//!
//! Whenever a reservation or a disk changes, all are booked again from nothing, oldest first. So no
//! disk is ever overbooked, a lost disk's slots move at once, and when there are too few for all,
//! the newest reservations give way.

use std::collections::BTreeMap;

use berth_slots::Share;
use berth_types::id::{DiskId, LockerId};
use berth_types::limits::{RESERVATIONS_MAX, check_count};
use berth_types::reservation::SMALL_REQUEST_BYTES;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use super::slot_ledger::Ledger;
use super::{ClusterState, disks, lockers};
use crate::keyspace::{BOOKINGS, LOCKERS, SHARES};
use crate::record::{Booking, Locker, LockerSettings};

pub fn booking(cluster: &ClusterState, locker: LockerId) -> Result<Option<Booking>> {
    cluster.records.get(&BOOKINGS.key(locker))
}

/// The owners of a disk's slots, with microseconds of each second.
pub fn shares(cluster: &ClusterState, disk: DiskId) -> Result<Vec<(LockerId, u32)>> {
    Ok(cluster.records.get(&SHARES.key(disk))?.unwrap_or_default())
}

pub fn all_shares(cluster: &ClusterState) -> Result<BTreeMap<(LockerId, DiskId), Share>> {
    let mut all = BTreeMap::new();
    for disk in disks::all(cluster)? {
        for (locker, share) in shares(cluster, disk.entry.id)? {
            all.insert((locker, disk.entry.id), Share(share));
        }
    }
    Ok(all)
}

/// The bytes a second that a new locker with these settings could reserve.
pub fn reservable(cluster: &ClusterState, settings: &LockerSettings) -> Result<u64> {
    let mut taken = BTreeMap::new();
    for ((_, disk), Share(share)) in all_shares(cluster)? {
        *taken.entry(disk).or_default() += share;
    }
    let mut ledger = Ledger::new(disks::all(cluster)?, true);
    ledger.take(&taken);
    Ok(ledger.most(settings))
}

/// The small requests a second that the disks could give a new locker with these settings.
pub fn reservable_iops(cluster: &ClusterState, settings: &LockerSettings) -> Result<u64> {
    let only_small =
        LockerSettings { reservation: None, iops: Some(1), erasure: None, ..settings.clone() };
    Ok(reservable(cluster, &only_small)? / SMALL_REQUEST_BYTES)
}

/// The requests a second that all reservations ask of the leader. A degraded one counts in full,
/// as it may recover at any time.
pub fn asked_of_leader(cluster: &ClusterState) -> Result<u64> {
    let mut asked = 0;
    for (id, _) in cluster.records.scan(&BOOKINGS.all(), &[], usize::MAX)? {
        let locker = lockers::by_id(cluster, LockerId(id.number()))?;
        asked += locker.map_or(0, |locker| locker.settings.asked_leader_iops());
    }
    Ok(asked)
}

/// Refuses a saved locker that asks more of the leader than it did with the settings `old`, if all
/// reservations then pass `capacity`. A bandwidth alone is never refused here, as format version 1
/// granted it, but it leaves less for iops.
pub(super) fn check_leader(
    cluster: &ClusterState,
    locker: &Locker,
    old: &LockerSettings,
    capacity: u64,
) -> Result<()> {
    let asked = locker.settings.asked_leader_iops();
    if locker.settings.iops.is_none() || asked <= old.asked_leader_iops() {
        return Ok(());
    }
    let free = capacity.saturating_sub(asked_of_leader(cluster)? - asked);
    if asked <= free {
        return Ok(());
    }
    let for_bandwidth = match asked - locker.settings.asked_iops() {
        0 => String::new(),
        stripes => format!(" ({stripes} for its bandwidth, at one a stripe)"),
    };
    Err(ErrorKind::NoFreeSlots.because(format!(
        "cannot reserve that for locker {}: it needs {asked} iops{for_bandwidth} of the metadata \
         servers, which have {free} of {capacity} free. Ask for less, lower another reservation, \
         or raise their reservable-iops",
        locker.name
    )))
}

/// Saves a locker whose settings were `old`, and gives it as it is after booking. Fails if it asks
/// for more than before, and not all of that can be booked.
pub(super) fn save_and_book(
    cluster: &mut ClusterState,
    mut locker: Locker,
    old: &LockerSettings,
) -> Result<Locker> {
    let new = &locker.settings;
    let asks_more =
        new.asked_bytes_per_s() > old.asked_bytes_per_s() || new.asked_iops() > old.asked_iops();
    let asks_less = new.asked_combined_rate() < old.asked_combined_rate();
    let needs_other_slots = new.replicas != old.replicas
        || new.erasure != old.erasure
        || new.tier != old.tier
        || new.stripe_bytes != old.stripe_bytes;
    // Asking for no more than before is always allowed, even while degraded.
    let raised = asks_more || (new.is_reserved() && needs_other_slots);
    if !new.is_reserved() {
        locker.reserved_bytes_per_s = 0;
        locker.reserved_iops = 0;
        locker.degraded = None;
        cluster.records.delete(BOOKINGS.key(locker.id));
    } else if raised {
        let booking = Booking { seniority: cluster.globals.next_serial(), ..Booking::default() };
        cluster.records.put(BOOKINGS.key(locker.id), &booking);
    }
    lockers::save(cluster, &locker);
    if raised || asks_less {
        rebook(cluster)?;
    }
    let locker = cluster.records.referred(&LOCKERS.key(&locker.name))?;
    match &locker.degraded {
        Some(shortfall) if raised => Err(ErrorKind::NoFreeSlots.because(format!(
            "cannot reserve that for locker {}: {shortfall}. Ask for less, lower another \
             reservation, or add disks",
            locker.name
        ))),
        _ => Ok(locker),
    }
}

/// Books every reservation again.
pub(crate) fn rebook(cluster: &mut ClusterState) -> Result<()> {
    let disks = disks::all(cluster)?;
    let mut shares: BTreeMap<_, Vec<_>> =
        disks.iter().map(|disk| (disk.entry.id, vec![])).collect();
    let mut bookings = cluster.records.scan(&BOOKINGS.all(), &[], usize::MAX)?;
    check_count("reservations", bookings.len(), RESERVATIONS_MAX)?;
    bookings.sort_by_key(|(_, booking)| booking.seniority);
    // From version 2, what fits needs no search for the most that would, and what has not changed
    // is not written again.
    let takes_shortcuts = cluster.globals.format_version > FormatVersion::FIRST;
    let mut ledger = Ledger::new(disks, takes_shortcuts);
    for (id, old) in bookings {
        let Some(mut locker) = lockers::by_id(cluster, LockerId(id.number()))? else { continue };
        let booked = ledger.book(&locker.settings);
        let before = (locker.reserved_bytes_per_s, locker.reserved_iops, locker.degraded.take());
        locker.reserved_bytes_per_s = booked.bytes_per_s;
        locker.reserved_iops = booked.iops;
        locker.degraded = booked.degraded;
        for (disk, share) in booked.shares {
            shares.entry(disk).or_default().push((locker.id, share));
        }
        let booking = Booking { seniority: old.seniority, ..booked.booking };
        if !takes_shortcuts || booking != old {
            cluster.records.put(BOOKINGS.key(locker.id), &booking);
        }
        let after = (locker.reserved_bytes_per_s, locker.reserved_iops, locker.degraded.clone());
        if !takes_shortcuts || after != before {
            lockers::save(cluster, &locker);
        }
    }
    for (disk, shares) in shares {
        if shares.is_empty() {
            cluster.records.delete(SHARES.key(disk));
        } else {
            cluster.records.put(SHARES.key(disk), &shares);
        }
    }
    Ok(())
}
