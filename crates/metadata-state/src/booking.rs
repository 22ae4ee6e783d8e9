//! Reservations: which locker owns which slots.
//!
//! Whenever a reservation or a disk changes, all are booked again from nothing, oldest first. So no
//! disk is ever overbooked, a lost disk's slots move at once, and when there are too few for all,
//! the newest reservations give way.

use std::collections::BTreeMap;

use berth_protocol::heartbeat::LockerLimits;
use berth_slots::admission::{Offer, Supply};
use berth_slots::{Share, Speed};
use berth_types::id::{DiskId, LockerId};
use berth_types::limits::{RESERVATIONS_MAX, check_count};
use berth_types::locker::LockerInfo;
use berth_types::reservation::Reservation;
use berth_types::{ErrorKind, Result};
use berth_units::show_rate;
use minicbor::{Decode, Encode};

use super::disk::Disk;
use super::{Locker, State, table};

#[derive(Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Booking {
    /// When it was made or last raised, as a serial number.
    #[n(0)] seniority: u64,
    #[n(1)] pub copies: u8,
    /// The bytes a second booked on each disk, with those of one node and zone side by side.
    #[n(2)] pub rates: Vec<(DiskId, u64)>,
}

/// The disks in service, and their time that is not yet booked.
struct Ledger(Vec<(Disk, Speed, Share)>);

impl Ledger {
    fn new(disks: Vec<Disk>) -> Self {
        let usable = disks
            .into_iter()
            .filter(|disk| disk.in_service && disk.duty.takes_pieces())
            .filter_map(|disk| {
                let speed = disk.speed?.into();
                Some((disk, speed, Share::RESERVABLE))
            });
        Self(usable.collect())
    }

    /// The disks that a locker may use, and their places in the ledger.
    fn offers(&self, info: &LockerInfo) -> (Vec<usize>, Vec<Offer<'_>>) {
        let of_tier = |disk: &Disk| info.tier.is_none_or(|tier| tier == disk.entry.tier);
        let disks = self.0.iter().enumerate().filter(|(_, (disk, ..))| of_tier(disk));
        let offers = disks.map(|(index, (Disk { entry, .. }, speed, free))| {
            let bandwidth = speed.bandwidth(info.stripe_bytes.into());
            (
                index,
                Offer { node: &entry.node, zone: entry.zone.as_deref(), bandwidth, free: *free },
            )
        });
        offers.unzip()
    }
}

fn asked(info: &LockerInfo) -> u64 {
    info.reservation.map_or(0, Reservation::bytes_per_s)
}

fn shortfall(info: &LockerInfo, most: u64, nodes: usize) -> Option<String> {
    let disks = info.tier.map_or_else(|| "disks".to_owned(), |tier| format!("{tier} disks"));
    let (replicas, asked) = (usize::from(info.replicas), asked(info));
    let free = format!(
        "{} is asked for, and the {disks} in service have {} free",
        show_rate(asked),
        show_rate(most)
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

impl State<'_> {
    pub fn booking(&self, locker: LockerId) -> Result<Option<Booking>> {
        self.store.get(&table::bookings().number(locker.0))
    }

    pub fn shares(&self, disk: DiskId) -> Result<Vec<(LockerId, u32)>> {
        Ok(self.store.get(&table::shares(disk))?.unwrap_or_default())
    }

    pub fn all_shares(&self) -> Result<BTreeMap<(LockerId, DiskId), Share>> {
        let mut all = BTreeMap::new();
        for Disk { entry, .. } in self.disks()? {
            all.extend(
                self.shares(entry.id)?
                    .into_iter()
                    .map(|(id, share)| ((id, entry.id), Share(share))),
            );
        }
        Ok(all)
    }

    pub fn tuning(&self, locker: LockerId) -> Result<LockerLimits> {
        Ok(self.store.get(&table::locker_limits().number(locker.0))?.unwrap_or_default())
    }

    pub fn locker_limits(&self) -> Result<Vec<(LockerId, LockerLimits)>> {
        let locker_limits = self.store.scan(&table::locker_limits(), &[], usize::MAX)?;
        Ok(locker_limits.into_iter().map(|(id, tuning)| (LockerId(id.number()), tuning)).collect())
    }

    /// The bytes a second that a new locker with these settings could reserve.
    pub fn reservable(&self, info: &LockerInfo) -> Result<u64> {
        let mut ledger = Ledger::new(self.disks()?);
        for (disk, _, free) in &mut ledger.0 {
            free.0 -= self.shares(disk.entry.id)?.iter().map(|(_, share)| share).sum::<u32>();
        }
        let offers = ledger.offers(info).1;
        let supply = Supply::new(&offers, info.replicas);
        Ok(if supply.copies() < info.replicas.into() { 0 } else { supply.most() })
    }

    /// Saves a locker whose settings were `before`, if its reservation can be booked.
    pub(super) fn save_settings(
        &mut self,
        mut locker: Locker,
        before: &LockerInfo,
    ) -> Result<LockerInfo> {
        let (id, info) = (locker.id, &mut locker.info);
        match (LockerLimits { limit: info.limit_bytes_per_s, window_ms: info.window_ms }) {
            tuning if tuning == LockerLimits::default() => {
                self.store.delete(table::locker_limits().number(id.0))
            }
            tuning => self.store.put(table::locker_limits().number(id.0), &tuning),
        }
        if (info.replicas, info.tier) != (before.replicas, before.tier) {
            self.globals.rearrange();
        }
        let needs = |info: &LockerInfo| (info.replicas, info.tier, info.stripe_bytes);
        // Asking for no more than before is always allowed, even while degraded.
        let raised =
            asked(info) > asked(before) || (asked(info) > 0 && needs(info) != needs(before));
        let changed = raised || asked(info) != asked(before);
        if info.reservation.is_none() {
            (info.reserved_bytes_per_s, info.degraded) = (0, None);
            self.store.delete(table::bookings().number(id.0));
        } else if raised {
            let booking = Booking { seniority: self.globals.serial(), ..Booking::default() };
            self.store.put(table::bookings().number(id.0), &booking);
        }
        self.save_locker(&locker);
        if changed {
            self.rebook()?;
        }
        let info = self.store.referred(&table::lockers().bytes(&locker.info.name))?.info;
        match &info.degraded {
            Some(shortfall) if raised => Err(ErrorKind::NoFreeSlots.because(format!(
                "cannot reserve that for locker {}: {shortfall}. Ask for less, lower another \
                 reservation, or add disks",
                info.name
            ))),
            _ => Ok(info),
        }
    }

    pub(super) fn forget_settings(&mut self, locker: &Locker) -> Result<()> {
        self.store.delete(table::locker_limits().number(locker.id.0));
        self.store.delete(table::bookings().number(locker.id.0));
        if locker.info.reservation.is_some() { self.rebook() } else { Ok(()) }
    }

    pub(super) fn rebook(&mut self) -> Result<()> {
        let disks = self.disks()?;
        let mut shares: BTreeMap<_, Vec<_>> =
            disks.iter().map(|disk| (disk.entry.id, vec![])).collect();
        let mut ledger = Ledger::new(disks);
        let mut bookings = self.store.scan(&table::bookings(), &[], usize::MAX)?;
        check_count("reservations", bookings.len(), RESERVATIONS_MAX)?;
        bookings.sort_by_key(|(_, booking)| booking.seniority);
        for (id, Booking { seniority, .. }) in bookings {
            let Some(mut locker) = self.locker_by_id(LockerId(id.number()))? else { continue };
            let (places, offers) = ledger.offers(&locker.info);
            let supply = Supply::new(&offers, locker.info.replicas);
            let (most, copies) = (supply.most(), supply.copies());
            locker.info.reserved_bytes_per_s = asked(&locker.info).min(most);
            locker.info.degraded = shortfall(&locker.info, most, copies);
            let booked = supply.book(locker.info.reserved_bytes_per_s);
            let mut booking = Booking { seniority, copies: copies as u8, rates: Vec::new() };
            for offer in supply.order().into_iter().filter(|offer| booked[*offer].0.0 > 0) {
                let ((disk, _, free), (share, rate)) =
                    (&mut ledger.0[places[offer]], booked[offer]);
                free.0 -= share.0;
                shares.entry(disk.entry.id).or_default().push((locker.id, share.0));
                booking.rates.push((disk.entry.id, rate));
            }
            self.store.put(table::bookings().number(locker.id.0), &booking);
            self.save_locker(&locker);
        }
        for (disk, shares) in shares {
            match shares.is_empty() {
                true => self.store.delete(table::shares(disk)),
                false => self.store.put(table::shares(disk), &shares),
            }
        }
        Ok(())
    }
}
