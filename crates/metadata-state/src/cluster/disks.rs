//! The registry of disks, and the speed that each is counted on for.

use std::collections::HashMap;

use berth_protocol::metadata::change;
use berth_slots::Speed;
use berth_types::id::DiskId;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use super::access::Caller;
use super::schemes;
use super::{ClusterState, damage, free_orders, reservations, scrubs};
use crate::keyspace::DISKS;
use crate::record::{Disk, DiskState, DiskUpdate, StoredMeasure, StoredSpeed, Sustained};

pub fn get(cluster: &ClusterState, id: DiskId) -> Result<Option<Disk>> {
    cluster.records.get(&DISKS.key(id))
}

/// For the admin: the disk whose id is written as `id`.
pub fn named(cluster: &ClusterState, caller: &Caller, id: &str) -> Result<Disk> {
    caller.require_admin("look at or manage disks")?;
    let disk = match u64::from_str_radix(id, 16) {
        Ok(number) => get(cluster, DiskId(number))?,
        Err(_) => None,
    };
    disk.filter(|disk| disk.state != DiskState::Forgotten).ok_or_else(|| {
        ErrorKind::NotFound.because(format!("there is no disk {id:.40?}: see `berth disk list`"))
    })
}

/// Every disk that has not been forgotten.
pub fn all(cluster: &ClusterState) -> Result<Vec<Disk>> {
    let disks = cluster.records.scan(&DISKS.all(), &[], usize::MAX)?.into_iter();
    Ok(disks.map(|(_, disk)| disk).filter(|disk| disk.state != DiskState::Forgotten).collect())
}

pub(super) fn save(cluster: &mut ClusterState, disk: &Disk) {
    cluster.records.put(DISKS.key(disk.entry.id), disk);
}

/// Has a disk measure itself again.
pub(crate) fn remeasure(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::MeasureDisk { disk: id }: change::MeasureDisk,
) -> Result<()> {
    let disk = named(cluster, caller, &id)?;
    if disk.entry.set_speed.is_some() {
        let message = format!("disk {id} has its speed from its node's --disk-speed");
        return Err(ErrorKind::Invalid.because(message));
    }
    save(cluster, &Disk { remeasure: true, ..disk });
    Ok(())
}

/// Records what heartbeats have said. A disk that is not yet known joins the cluster.
pub(crate) fn update(cluster: &mut ClusterState, updates: Vec<DiskUpdate>) -> Result<()> {
    let mut changed = false;
    let epoch = cluster.globals.placement_epoch;
    for update in updates {
        let DiskUpdate { entry, freed, damaged, measure, in_service, speed_percent, sustained } =
            update;
        let sustained = sustained.filter(|_| cluster.globals.format_version > FormatVersion::FIRST);
        for piece in damaged {
            damage::mark(cluster, entry.id, piece)?;
        }
        for serial in freed {
            free_orders::note_done(cluster, entry.id, serial)?;
        }
        let now = cluster.globals.now;
        let old = get(cluster, entry.id)?;
        let disk = match old.clone() {
            Some(old) => {
                let state = match old.state {
                    DiskState::Forgotten => DiskState::Returned,
                    state => state,
                };
                let down_since = if old.in_service && !in_service { now } else { old.down_since };
                Disk { entry, in_service, speed_percent, state, down_since, ..old }
            }
            None => {
                let may_have_data = cluster.globals.last_piece_block > 0;
                Disk {
                    entry,
                    in_service,
                    speed_percent,
                    measure: None,
                    remeasure: false,
                    speed: None,
                    state: if may_have_data { DiskState::Filling } else { DiskState::Serving },
                    down_since: now,
                    sustained: None,
                    sustained_share: None,
                }
            }
        };
        let version = cluster.globals.format_version;
        if !old.as_ref().is_some_and(|old| is_alike_for_placement(old, &disk, version)) {
            cluster.globals.change_placement();
        }
        if in_service && !old.as_ref().is_some_and(|old| old.in_service) {
            scrubs::note_disk_arrived(cluster)?;
        }
        if old.as_ref() != Some(&disk) || measure.is_some() || sustained.is_some() {
            register(cluster, disk, measure, sustained)?;
            changed = true;
        }
    }
    if cluster.globals.placement_epoch != epoch {
        schemes::follow_nodes(cluster)?;
    }
    if changed { share_out_speeds(cluster) } else { Ok(()) }
}

fn is_alike_for_placement(a: &Disk, b: &Disk, version: FormatVersion) -> bool {
    a.in_service == b.in_service
        && a.state == b.state
        && a.entry.tier == b.entry.tier
        && a.entry.node == b.entry.node
        && (a.entry.zone == b.entry.zone || version <= FormatVersion::FIRST)
}

/// Names a disk's device among all hosts.
fn device(disk: &Disk) -> (&str, &str) {
    (&disk.entry.host, &disk.entry.device)
}

/// Saves a disk. All disks on one device share one measurement and one sustained rate.
fn register(
    cluster: &mut ClusterState,
    mut disk: Disk,
    measure: Option<StoredMeasure>,
    sustained: Option<Sustained>,
) -> Result<()> {
    disk.sustained = sustained.or(disk.sustained);
    for mut other in all(cluster)?.into_iter().filter(|other| other.entry.id != disk.entry.id) {
        if other.entry.node == disk.entry.node && other.entry.path == disk.entry.path {
            // The other disk has been replaced, and uses none of the host any more.
            other.entry.host.clear();
            save(cluster, &other);
        } else if device(&other) == device(&disk) && measure.is_some() {
            save(cluster, &Disk { measure, remeasure: false, sustained: disk.sustained, ..other });
        } else if device(&other) == device(&disk) {
            disk.measure = disk.measure.or(other.measure);
            disk.sustained = disk.sustained.or(other.sustained);
            if sustained.is_some() {
                save(cluster, &Disk { sustained, ..other });
            }
        }
    }
    if measure.is_some() {
        disk.measure = measure;
        disk.remeasure = false;
    }
    save(cluster, &disk);
    Ok(())
}

/// Divides the speed of each device and host among its disks, and books the reservations again.
/// A disk that is out of service keeps its share, so that its return takes nothing from the others.
pub(super) fn share_out_speeds(cluster: &mut ClusterState) -> Result<()> {
    let disks = all(cluster)?;
    let mut on_device: HashMap<_, usize> = HashMap::new();
    let mut on_host = HashMap::new();
    for disk in &disks {
        *on_device.entry(device(disk)).or_default() += 1;
        *on_host.entry(&disk.entry.host).or_default() += 1;
    }
    for disk in &disks {
        let measured =
            || share_of_measure(disk, on_device[&device(disk)], on_host[&disk.entry.host]);
        let speed = disk.entry.set_speed.or_else(measured);
        let sustained = disk.sustained.filter(|_| disk.entry.set_speed.is_none());
        let sustained_share =
            sustained.map(|whole| whole.bytes_per_s / on_device[&device(disk)] as u64);
        if speed != disk.speed || sustained_share != disk.sustained_share {
            save(cluster, &Disk { speed, sustained_share, ..disk.clone() });
        }
    }
    reservations::rebook(cluster)
}

/// The speed of a disk that is one of `on_device` on its device, and one of `on_host` on its host.
fn share_of_measure(disk: &Disk, on_device: usize, on_host: usize) -> Option<StoredSpeed> {
    let measure = disk.measure?;
    let device = Speed::from(measure.device);
    let host = Speed::from(measure.host);
    let share = |device: f64, host: f64| {
        (device / on_device as f64).min(host / on_host as f64) * f64::from(disk.speed_percent)
            / 100.0
    };
    Some(StoredSpeed::from(Speed {
        read_bytes: share(device.read_bytes, host.read_bytes),
        write_bytes: share(device.write_bytes, host.write_bytes),
        reads: share(device.reads, host.reads),
        writes: share(device.writes, host.writes),
    }))
}
