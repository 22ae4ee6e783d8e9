//! The lockers' bookings and the disks' shares describe the same slots, and those can be served.

use std::collections::{BTreeMap, BTreeSet};

use berth_slots::Share;
use berth_types::ErrorKind;
use berth_types::Result;
use berth_types::error::require;
use berth_types::id::{DiskId, LockerId};
use berth_types::reservation::combined_rate;

use super::census::Census;
use super::require_equal;
use crate::cluster::disks;
use crate::keyspace::{BOOKINGS, SHARES};
use crate::record::{Disk, StoredDiskEntry};
use crate::record::{Locker, ShardBooking};

/// The disks whose slots can be booked.
fn bookable_disks(census: &Census) -> Result<Vec<Disk>> {
    let mut all = disks::all(census.state.cluster())?;
    all.retain(|disk| disk.in_service && disk.state.takes_pieces() && disk.speed.is_some());
    Ok(all)
}

/// Exactly the lockers with a reservation have a booking, of no more than they asked for. A locker
/// has a share of exactly the disks that its booking names.
pub fn bookings_match_reservations(census: &Census) -> Result<()> {
    let mut reserving = BTreeSet::new();
    for locker in &census.lockers {
        reserving.extend(locker.settings.is_reserved().then_some(locker.id));
        let is_within = locker.reserved_bytes_per_s <= locker.settings.asked_bytes_per_s()
            && locker.reserved_iops <= locker.settings.asked_iops();
        require(is_within, || format!("locker {} has more booked than it asked for", locker.name))?;
    }
    let mut booked = BTreeSet::new();
    let mut rates = BTreeSet::new();
    for (key, booking) in census.scan(BOOKINGS.all())? {
        let locker = LockerId(key.number());
        booked.insert(locker);
        rates.extend(booking.disks().map(|disk| (locker, disk)));
    }
    require_equal("the lockers with a booking", booked, reserving)?;
    let mut shares = BTreeSet::new();
    for (key, owners) in census.scan(SHARES.all())? {
        shares.extend(owners.iter().map(|(locker, _)| (*locker, DiskId(key.number()))));
    }
    require_equal("the owners of slots", shares, rates)
}

/// Only a disk that is in service and takes pieces has shares, and they fit in its reservable time.
pub fn disks_are_not_overbooked(census: &Census) -> Result<()> {
    let bookable = bookable_disks(census)?;
    for (key, owners) in census.scan(SHARES.all())? {
        let id = DiskId(key.number());
        let total: u32 = owners.iter().map(|(_, share)| *share).sum();
        let is_bookable = bookable.iter().any(|disk| disk.entry.id == id);
        require(is_bookable && total <= Share::RESERVABLE.0, || {
            format!("{id:?} cannot serve the shares {owners:?}")
        })?;
    }
    Ok(())
}

/// A node that names no zone is a zone of its own.
fn zone_of(entry: &StoredDiskEntry) -> std::result::Result<&String, &String> {
    entry.zone.as_ref().ok_or(&entry.node)
}

/// A booking adds up to its locker's reserved rate once for each copy. No node has more than one
/// copy's rate, and nor has a zone, if there are as many zones as copies.
pub fn bookings_are_spread_like_copies(census: &Census) -> Result<()> {
    let bookable = bookable_disks(census)?;
    for locker in &census.lockers {
        let booking = census.state.cluster().records().get(&BOOKINGS.key(locker.id))?;
        let Some(booking) = booking else { continue };
        let mut by_node: BTreeMap<_, u64> = BTreeMap::new();
        let mut by_zone: BTreeMap<_, u64> = BTreeMap::new();
        for disk in bookable.iter().filter(|disk| locker.settings.allows(disk.entry.tier)) {
            let booked = booking.rates.iter().find(|(id, _)| *id == disk.entry.id);
            let rate = booked.map_or(0, |(_, rate)| *rate);
            *by_node.entry(&disk.entry.node).or_default() += rate;
            *by_zone.entry(zone_of(&disk.entry)).or_default() += rate;
        }
        let mut replicated_bytes = locker.reserved_bytes_per_s;
        if let Some(shards) = &booking.shards {
            shards_are_spread(locker, shards, &bookable)?;
            replicated_bytes = 0;
        }
        let one_copy = combined_rate(replicated_bytes, locker.reserved_iops);
        // Each disk's rate is rounded to a whole byte a second.
        let rounding = bookable.len() as u64;
        let is_one_copy = |rate: &u64| *rate <= one_copy + rounding;
        let total: u64 = by_node.values().sum();
        let adds_up = total.abs_diff(one_copy * u64::from(booking.copies)) <= rounding;
        let has_few_zones = by_zone.len() < usize::from(booking.copies);
        let is_spread = by_node.values().all(is_one_copy)
            && (has_few_zones || by_zone.values().all(is_one_copy));
        require(adds_up && is_spread, || {
            format!("locker {} reserves {one_copy} as {:?}", locker.name, booking.rates)
        })?;
    }
    Ok(())
}

/// Booked shards add up to a K-th of the bandwidth each. No disk has more than one shard's rate,
/// and no node more than M.
fn shards_are_spread(locker: &Locker, booked: &ShardBooking, bookable: &[Disk]) -> Result<()> {
    let not_coded = || ErrorKind::Invalid.because(format!("locker {} is not coded", locker.name));
    let scheme = locker.settings.erasure.ok_or_else(not_coded)?;
    let one_shard = locker.reserved_bytes_per_s.div_ceil(scheme.data().into());
    let rounding = bookable.len() as u64;
    let mut by_node: BTreeMap<_, u64> = BTreeMap::new();
    for (id, rate) in &booked.rates {
        let disk = bookable.iter().find(|disk| disk.entry.id == *id);
        *by_node.entry(disk.map(|disk| &disk.entry.node)).or_default() += rate;
    }
    let total: u64 = by_node.values().sum();
    let is_right = total.abs_diff(one_shard * u64::from(booked.shards)) <= rounding
        && booked.rates.iter().all(|(_, rate)| *rate <= one_shard + 1)
        && by_node.values().all(|rate| *rate <= one_shard * u64::from(scheme.parity()) + rounding);
    require(is_right, || format!("locker {} books shards as {:?}", locker.name, booked.rates))
}
