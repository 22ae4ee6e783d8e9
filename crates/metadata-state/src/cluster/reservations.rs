//! Reservations: which locker owns which slots.
//!
//! Whenever a reservation or a disk changes, all are booked again from nothing, oldest first. So no
//! disk is ever overbooked, a lost disk's slots move at once, and when there are too few for all,
//! the newest reservations give way.
//!
//! A locker's bandwidth and its iops are booked as one rate, in which a small request counts as
//! 4 KiB. A disk offers the rate that it can move in that locker's mix of large and small requests.

use std::collections::BTreeMap;

use berth_slots::admission::{Offer, Supply};
use berth_slots::{Share, Speed};
use berth_types::id::{DiskId, LockerId};
use berth_types::limits::{RESERVATIONS_MAX, check_count};
use berth_types::reservation::{SMALL_REQUEST_BYTES, combined_rate, show_floor};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use super::{ClusterState, disks, lockers};
use crate::keyspace::{BOOKINGS, LOCKERS, SHARES};
use crate::record::{Booking, Disk, Locker, LockerSettings, StoredDiskEntry};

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
    let mut ledger = Ledger::new(disks::all(cluster)?);
    for disk in &mut ledger.0 {
        disk.free.0 -= shares(cluster, disk.entry.id)?.iter().map(|(_, share)| share).sum::<u32>();
    }
    let (_, offers) = ledger.offers(settings);
    let supply = Supply::new(&offers, settings.replicas);
    Ok(if supply.copies() < settings.replicas.into() { 0 } else { supply.most() })
}

/// The small requests a second that the disks could give a new locker with these settings.
pub fn reservable_iops(cluster: &ClusterState, settings: &LockerSettings) -> Result<u64> {
    let only_small = LockerSettings { reservation: None, iops: Some(1), ..settings.clone() };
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
    let mut ledger = Ledger::new(disks);
    let mut bookings = cluster.records.scan(&BOOKINGS.all(), &[], usize::MAX)?;
    check_count("reservations", bookings.len(), RESERVATIONS_MAX)?;
    bookings.sort_by_key(|(_, booking)| booking.seniority);
    // From version 2, what fits needs no search for the most that would, and what has not changed
    // is not written again.
    let takes_shortcuts = cluster.globals.format_version > FormatVersion::FIRST;
    for (id, old) in bookings {
        let Some(mut locker) = lockers::by_id(cluster, LockerId(id.number()))? else { continue };
        let (positions, offers) = ledger.offers(&locker.settings);
        let supply = Supply::new(&offers, locker.settings.replicas);
        let asked = locker.settings.asked_combined_rate();
        let most = if takes_shortcuts && supply.fits(asked) { asked } else { supply.most() };
        let copies = supply.copies();
        let before = (locker.reserved_bytes_per_s, locker.reserved_iops, locker.degraded.take());
        (locker.reserved_bytes_per_s, locker.reserved_iops) = within(&locker.settings, most);
        locker.degraded = shortfall(&locker.settings, most, copies);
        let booked = supply.book(combined_rate(locker.reserved_bytes_per_s, locker.reserved_iops));
        let mut booking = Booking { copies: copies as u8, rates: Vec::new(), ..old };
        for offer in supply.order() {
            let (Share(share), rate) = booked[offer];
            if share > 0 {
                let disk = &mut ledger.0[positions[offer]];
                disk.free.0 -= share;
                shares.entry(disk.entry.id).or_default().push((locker.id, share));
                booking.rates.push((disk.entry.id, rate));
            }
        }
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

/// The bytes and the small requests a second that a locker gets, if the disks can give it a
/// combined rate of `most`. Where that is too little, both are cut by the same part.
fn within(settings: &LockerSettings, most: u64) -> (u64, u64) {
    let asked = settings.asked_combined_rate().max(1);
    let cut =
        |part: u64| (u128::from(part) * u128::from(most.min(asked)) / u128::from(asked)) as u64;
    (cut(settings.asked_bytes_per_s()), cut(settings.asked_iops()))
}

/// The combined rate that all of a disk's time moves, in a locker's mix of requests.
fn bandwidth(speed: &Speed, settings: &LockerSettings) -> f64 {
    let large = speed.bandwidth(settings.stripe_bytes.into());
    let Some(iops) = settings.iops else { return large };
    let seconds = settings.asked_bytes_per_s() as f64 / large
        + (iops * SMALL_REQUEST_BYTES) as f64 / speed.bandwidth(SMALL_REQUEST_BYTES);
    settings.asked_combined_rate() as f64 / seconds
}

/// Why a reservation cannot be fully booked, if it cannot, when `nodes` nodes can give it `most`.
fn shortfall(settings: &LockerSettings, most: u64, nodes: usize) -> Option<String> {
    let disks = settings.tier.map_or_else(|| "disks".to_owned(), |tier| format!("{tier} disks"));
    let replicas = usize::from(settings.replicas);
    let asked = settings.asked_combined_rate();
    let show = |rate| {
        let (bytes_per_s, iops) = within(settings, rate);
        show_floor(settings.reservation.map(|_| bytes_per_s), settings.iops.map(|_| iops))
    };
    let free = format!(
        "{} is asked for, and the {disks} in service have {} free",
        show(asked),
        show(most)
    );
    let few = format!(
        "{replicas} replicas need {replicas} nodes with {disks}, and {nodes} are in service"
    );
    match (nodes < replicas, most < asked) {
        (false, false) => None,
        (false, true) => Some(format!("{free} with {replicas} replicas")),
        (true, false) => Some(few),
        (true, true) => Some(format!("{few}; {free}")),
    }
}

/// The disks whose slots can be booked.
struct Ledger(Vec<BookableDisk>);

struct BookableDisk {
    entry: StoredDiskEntry,
    speed: Speed,
    /// The part of its time that is not yet booked.
    free: Share,
}

impl Ledger {
    fn new(disks: Vec<Disk>) -> Self {
        let usable = disks.into_iter().filter(|disk| disk.in_service && disk.state.takes_pieces());
        let measured = usable.filter_map(|disk| {
            Some(BookableDisk {
                speed: disk.bookable_speed()?.into(),
                entry: disk.entry,
                free: Share::RESERVABLE,
            })
        });
        Self(measured.collect())
    }

    /// The disks that a locker may use: their positions in the ledger, and what each offers.
    fn offers(&self, settings: &LockerSettings) -> (Vec<usize>, Vec<Offer<'_>>) {
        let disks = self.0.iter().enumerate().filter(|(_, disk)| settings.allows(disk.entry.tier));
        let offers = disks.map(|(position, disk)| {
            let offer = Offer {
                node: &disk.entry.node,
                zone: disk.entry.zone.as_deref(),
                bandwidth: bandwidth(&disk.speed, settings),
                free: disk.free,
            };
            (position, offer)
        });
        offers.unzip()
    }
}
