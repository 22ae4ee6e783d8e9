//! The registry of disks, and the speed that each is counted on for.

use std::collections::HashMap;

use berth_protocol::heartbeat::{DiskEntry, Measure};
use berth_slots::Speed;
use berth_types::id::{ClusterTime, DiskId};
use berth_types::reservation::DiskSpeed;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::{DiskNews, Duty, State, table};

#[derive(Clone, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Disk {
    #[n(0)] pub entry: DiskEntry,
    /// Its slots can be booked. Only the leader's word changes this, never the disk's data.
    #[n(1)] pub in_service: bool,
    /// Of its whole device and host, by this disk or another on the device.
    #[n(2)] pub(super) measure: Option<Measure>,
    #[n(3)] pub(super) remeasure: bool,
    #[n(4)] pub speed_percent: u8,
    /// Its own part of that, corrected; or what the admin set.
    #[n(5)] pub speed: Option<DiskSpeed>,
    #[n(6)] pub duty: Duty,
    /// When it last went out of service.
    #[n(7)] pub down_since: ClusterTime,
}

impl Disk {
    pub fn needs_measuring(&self) -> bool {
        self.entry.set_speed.is_none() && (self.measure.is_none() || self.remeasure)
    }

    /// Another disk has taken its place on its node.
    pub fn is_replaced(&self) -> bool {
        self.entry.host.is_empty()
    }

    fn device(&self) -> (String, String) {
        (self.entry.host.clone(), self.entry.device.clone())
    }

    fn own_speed(&self, on_device: usize, on_host: usize) -> Option<DiskSpeed> {
        self.entry.set_speed.or_else(|| {
            let Measure { device, host } = self.measure?;
            let (device, host) = (Speed::from(device), Speed::from(host));
            let part = |device: f64, host: f64| {
                (device / on_device as f64).min(host / on_host as f64)
                    * f64::from(self.speed_percent)
                    / 100.0
            };
            Some(DiskSpeed::from(Speed {
                read_bytes: part(device.read_bytes, host.read_bytes),
                write_bytes: part(device.write_bytes, host.write_bytes),
                reads: part(device.reads, host.reads),
                writes: part(device.writes, host.writes),
            }))
        })
    }
}

impl State<'_> {
    pub fn disk(&self, id: DiskId) -> Result<Option<Disk>> {
        self.store.get(&table::disks().number(id.0))
    }

    /// The disk whose id reads as `id`.
    pub fn disk_named(&self, caller: &Caller, id: &str) -> Result<Disk> {
        caller.require_admin("look at or manage disks")?;
        let disk = u64::from_str_radix(id, 16).ok().map(|id| self.disk(DiskId(id))).transpose()?;
        disk.flatten().filter(|disk| disk.duty != Duty::Forgotten).ok_or_else(|| {
            ErrorKind::NotFound
                .because(format!("there is no disk {id:.40?}: see `berth disk list`"))
        })
    }

    pub fn disks(&self) -> Result<Vec<Disk>> {
        let disks = self.store.scan(&table::disks(), &[], usize::MAX)?;
        Ok(disks
            .into_iter()
            .map(|(_, disk)| disk)
            .filter(|disk| disk.duty != Duty::Forgotten)
            .collect())
    }

    pub(super) fn save_disk(&mut self, disk: &Disk) {
        self.store.put(table::disks().number(disk.entry.id.0), disk);
    }

    pub(super) fn measure_disk(&mut self, caller: &Caller, id: &str) -> Result<()> {
        let disk = self.disk_named(caller, id)?;
        if disk.entry.set_speed.is_some() {
            let message = format!("disk {id} has its speed from its node's --disk-speed");
            return Err(ErrorKind::Invalid.because(message));
        }
        self.save_disk(&Disk { remeasure: true, ..disk });
        Ok(())
    }

    pub(super) fn note_disks(&mut self, news: Vec<DiskNews>) -> Result<()> {
        let mut changed = false;
        for DiskNews { entry, freed, damaged, measure, in_service, speed_percent } in news {
            self.note_pieces(entry.id, &freed, &damaged)?;
            let old = self.disk(entry.id)?;
            let disk = match old.clone() {
                Some(old) => {
                    let duty = if old.duty == Duty::Forgotten { Duty::Returned } else { old.duty };
                    let down_since = if old.in_service && !in_service {
                        self.globals.now
                    } else {
                        old.down_since
                    };
                    Disk { entry, in_service, speed_percent, duty, down_since, ..old }
                }
                None => Disk {
                    entry,
                    in_service,
                    speed_percent,
                    measure: None,
                    remeasure: false,
                    speed: None,
                    duty: if self.globals.next_piece > 0 { Duty::Filling } else { Duty::Serving },
                    down_since: self.globals.now,
                },
            };
            let place = |disk: &Disk| {
                (disk.in_service, disk.duty, disk.entry.tier, disk.entry.node.clone())
            };
            if old.as_ref().map(place) != Some(place(&disk)) {
                self.globals.rearrange();
            }
            if old.as_ref() != Some(&disk) || measure.is_some() {
                self.register(disk, measure)?;
                changed = true;
            }
        }
        if changed { self.share_out_speeds() } else { Ok(()) }
    }

    fn register(&mut self, mut disk: Disk, measure: Option<Measure>) -> Result<()> {
        for mut other in self.disks()?.into_iter().filter(|other| other.entry.id != disk.entry.id) {
            if (&other.entry.node, &other.entry.path) == (&disk.entry.node, &disk.entry.path) {
                // It has been replaced, and uses none of the host any more.
                other.entry.host.clear();
                self.save_disk(&other);
            } else if other.device() == disk.device() && measure.is_some() {
                self.save_disk(&Disk { measure, remeasure: false, ..other });
            } else if other.device() == disk.device() {
                disk.measure = disk.measure.or(other.measure);
            }
        }
        if measure.is_some() {
            (disk.measure, disk.remeasure) = (measure, false);
        }
        self.save_disk(&disk);
        Ok(())
    }

    pub(super) fn take_out_of_service(&mut self, disks: &[DiskId]) -> Result<()> {
        for id in disks {
            if let Some(disk) = self.disk(*id)? {
                self.save_disk(&Disk { in_service: false, down_since: self.globals.now, ..disk });
                self.globals.rearrange();
            }
        }
        self.rebook()
    }

    /// Disks that are out of service keep their parts, so that their return takes nothing back.
    pub(super) fn share_out_speeds(&mut self) -> Result<()> {
        let disks = self.disks()?;
        let (mut on_device, mut on_host) = (HashMap::new(), HashMap::new());
        for disk in &disks {
            *on_device.entry(disk.device()).or_default() += 1;
            *on_host.entry(&disk.entry.host).or_default() += 1;
        }
        for disk in &disks {
            let speed = disk.own_speed(on_device[&disk.device()], on_host[&disk.entry.host]);
            if speed != disk.speed {
                self.save_disk(&Disk { speed, ..disk.clone() });
            }
        }
        self.rebook()
    }
}
