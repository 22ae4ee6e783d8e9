//! The disks' free slots, and the arithmetic that books one locker on them.
//!
//! With replicas, a locker's bandwidth and its iops are booked as one rate, in which a small request
//! counts as 4 KiB. A disk offers the rate that it can move in that locker's mix of requests. A coded
//! locker's bandwidth is booked as shards, and its iops after that as replicas.

use std::collections::BTreeMap;

use berth_slots::admission::{Offer, Supply};
use berth_slots::{Share, Speed};
use berth_types::erasure::{Erasure, shard_bytes};
use berth_types::id::DiskId;
use berth_types::reservation::{SMALL_REQUEST_BYTES, combined_rate, show_floor};
use berth_types::topology::{Spread, Topology};

use crate::record::{Booking, Disk, LockerSettings, ShardBooking, StoredDiskEntry};

/// The disks whose slots can be booked.
pub(super) struct Ledger {
    disks: Vec<BookableDisk>,
    /// From format version 2, what fits needs no search for the most that would.
    takes_shortcuts: bool,
}

struct BookableDisk {
    entry: StoredDiskEntry,
    speed: Speed,
    /// The part of its time that is not yet booked.
    free: Share,
}

/// What one locker has got.
#[derive(Default)]
pub(super) struct Booked {
    pub bytes_per_s: u64,
    pub iops: u64,
    /// Why that is not all that it asked for, if it is not.
    pub degraded: Option<String>,
    pub booking: Booking,
    /// The microseconds of each second that it owns on each disk.
    pub shares: BTreeMap<DiskId, u32>,
}

impl Ledger {
    pub fn new(disks: Vec<Disk>, takes_shortcuts: bool) -> Self {
        let usable = disks.into_iter().filter(|disk| disk.in_service && disk.state.takes_pieces());
        let measured = usable.filter_map(|disk| {
            Some(BookableDisk {
                speed: disk.bookable_speed()?.into(),
                entry: disk.entry,
                free: Share::RESERVABLE,
            })
        });
        Self { disks: measured.collect(), takes_shortcuts }
    }

    /// Takes these shares out of the disks' free time.
    pub fn take(&mut self, shares: &BTreeMap<DiskId, u32>) {
        for disk in &mut self.disks {
            disk.free.0 -= shares.get(&disk.entry.id).unwrap_or(&0);
        }
    }

    /// The most bytes a second that a new locker with these settings could book in full.
    pub fn most(&self, settings: &LockerSettings) -> u64 {
        let Some(scheme) = settings.erasure else {
            let (_, offers) = self.offers(settings, |speed| mixed_bandwidth(speed, settings));
            let supply = Supply::new(&offers, settings.replicas);
            return if supply.copies() < settings.replicas.into() { 0 } else { supply.most() };
        };
        let (_, offers) = self.shard_offers(settings, scheme);
        let spread = self.spread(settings, scheme);
        let of_shard = if spread.is_whole() { shard_supply(&offers, spread).most() } else { 0 };
        of_shard * u64::from(scheme.data())
    }

    /// Books as much as it can of what `settings` ask for.
    pub fn book(&mut self, settings: &LockerSettings) -> Booked {
        let Some(scheme) = settings.erasure.filter(|_| settings.reservation.is_some()) else {
            return self.book_replicas(settings);
        };
        let spread = self.spread(settings, scheme);
        let too_few = (!spread.is_whole()).then(|| {
            let kind = kind_of_disks(settings);
            format!(
                "{scheme} needs {} {kind} with at most {} on one node, and {} are in service",
                scheme.shards(),
                scheme.parity(),
                spread.shards
            )
        });
        // With too few disks for shards, its writes are replicated, and need the slots for that.
        let mut booked = match spread.takes_writes() {
            true => self.book_shards(settings, scheme, spread),
            false => self.book_replicas(settings),
        };
        booked.degraded = both(too_few, booked.degraded);
        booked
    }

    fn book_replicas(&mut self, settings: &LockerSettings) -> Booked {
        let (ids, offers) = self.offers(settings, |speed| mixed_bandwidth(speed, settings));
        let supply = Supply::new(&offers, settings.replicas);
        let asked = settings.asked_combined_rate();
        let most = if self.takes_shortcuts && supply.fits(asked) { asked } else { supply.most() };
        let (bytes_per_s, iops) = within(settings, most);
        let (rates, shares) = share_out(&supply, &ids, combined_rate(bytes_per_s, iops));
        let degraded = shortfall(settings, most, supply.copies());
        let booking = Booking { copies: supply.copies() as u8, rates, ..Booking::default() };
        self.take(&shares);
        Booked { bytes_per_s, iops, degraded, booking, shares }
    }

    fn book_shards(
        &mut self,
        settings: &LockerSettings,
        scheme: Erasure,
        spread: Spread,
    ) -> Booked {
        let (ids, offers) = self.shard_offers(settings, scheme);
        let supply = shard_supply(&offers, spread);
        let asked = settings.asked_bytes_per_s();
        let of_shard = asked.div_ceil(scheme.data().into());
        let of_shard = if supply.fits(of_shard) { of_shard } else { supply.most() };
        let bytes_per_s = asked.min(of_shard * u64::from(scheme.data()));
        let (rates, shares) = share_out(&supply, &ids, of_shard);
        self.take(&shares);
        let too_little = (bytes_per_s < asked).then(|| {
            let show = |rate| show_floor(Some(rate), None);
            let kind = kind_of_disks(settings);
            let asked = show(asked);
            let free = show(bytes_per_s);
            format!("{asked} is asked for, and the {kind} in service have {free} free at {scheme}")
        });

        let small = LockerSettings { reservation: None, ..settings.clone() };
        let mut booked = settings.iops.map(|_| self.book_replicas(&small)).unwrap_or_default();
        booked.bytes_per_s = bytes_per_s;
        booked.degraded = both(too_little, booked.degraded);
        booked.booking.shards = Some(ShardBooking { shards: spread.shards as u8, rates });
        for (disk, share) in shares {
            *booked.shares.entry(disk).or_default() += share;
        }
        booked
    }

    fn allowed<'a>(&'a self, settings: &LockerSettings) -> Vec<&'a BookableDisk> {
        self.disks.iter().filter(|disk| settings.allows(disk.entry.tier)).collect()
    }

    fn spread(&self, settings: &LockerSettings, scheme: Erasure) -> Spread {
        let entries = self.allowed(settings).into_iter().map(|disk| &disk.entry);
        Topology::new(entries.map(|entry| (entry.zone.as_deref(), &*entry.node))).spread(scheme)
    }

    /// The disks that a locker may use, and what each offers.
    fn offers(
        &self,
        settings: &LockerSettings,
        bandwidth: impl Fn(&Speed) -> f64,
    ) -> (Vec<DiskId>, Vec<Offer<'_>>) {
        let offers = self.allowed(settings).into_iter().map(|disk| {
            let offer = Offer {
                node: &disk.entry.node,
                zone: disk.entry.zone.as_deref(),
                bandwidth: bandwidth(&disk.speed),
                free: disk.free,
            };
            (disk.entry.id, offer)
        });
        offers.unzip()
    }

    fn shard_offers(
        &self,
        settings: &LockerSettings,
        scheme: Erasure,
    ) -> (Vec<DiskId>, Vec<Offer<'_>>) {
        let request_bytes = shard_bytes(scheme.data(), settings.stripe_bytes);
        self.offers(settings, |speed| speed.bandwidth(request_bytes.into()))
    }
}

fn shard_supply<'a>(offers: &'a [Offer<'a>], spread: Spread) -> Supply<'a> {
    Supply::of_shards(offers, spread.shards, spread.per_node, spread.per_zone)
}

/// Each disk's part of `rate`, in the supply's order, and its share for that.
fn share_out(
    supply: &Supply,
    ids: &[DiskId],
    rate: u64,
) -> (Vec<(DiskId, u64)>, BTreeMap<DiskId, u32>) {
    let booked = supply.book(rate);
    let used = supply.order().into_iter().map(|offer| (ids[offer], booked[offer]));
    let used = used.filter(|(_, (Share(share), _))| *share > 0);
    used.map(|(disk, (Share(share), rate))| ((disk, rate), (disk, share))).unzip()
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
fn mixed_bandwidth(speed: &Speed, settings: &LockerSettings) -> f64 {
    let large = speed.bandwidth(settings.stripe_bytes.into());
    let Some(iops) = settings.iops else { return large };
    let seconds = settings.asked_bytes_per_s() as f64 / large
        + (iops * SMALL_REQUEST_BYTES) as f64 / speed.bandwidth(SMALL_REQUEST_BYTES);
    settings.asked_combined_rate() as f64 / seconds
}

fn kind_of_disks(settings: &LockerSettings) -> String {
    settings.tier.map_or_else(|| "disks".to_owned(), |tier| format!("{tier} disks"))
}

fn both(first: Option<String>, second: Option<String>) -> Option<String> {
    first.into_iter().chain(second).reduce(|first, second| format!("{first}; {second}"))
}

/// Why replicas cannot be fully booked, if they cannot, when `nodes` nodes can give them `most`.
fn shortfall(settings: &LockerSettings, most: u64, nodes: usize) -> Option<String> {
    let disks = kind_of_disks(settings);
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
