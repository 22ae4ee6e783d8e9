//! A disk's life in the cluster: filling, serving, out of service, draining and forgotten.

use std::collections::HashSet;

use berth_protocol::metadata::change;
use berth_types::Result;
use berth_types::error::require;
use berth_types::id::DiskId;

use super::access::Caller;
use super::schemes;
use super::{ClusterState, disks, jobs, lockers, reservations};
use crate::record::{Disk, DiskState, Job, Locker};

pub fn take_out_of_service(cluster: &mut ClusterState, ids: &[DiskId]) -> Result<()> {
    let down_since = cluster.globals.now;
    for id in ids {
        if let Some(disk) = disks::get(cluster, *id)? {
            disks::save(cluster, &Disk { in_service: false, down_since, ..disk });
            cluster.globals.change_placement();
        }
    }
    reservations::rebook(cluster)
}

/// These new disks have their share of the pieces.
pub fn note_filled(cluster: &mut ClusterState, ids: &[DiskId]) -> Result<()> {
    for id in ids {
        if let Some(disk) =
            disks::get(cluster, *id)?.filter(|disk| disk.state == DiskState::Filling)
        {
            disks::save(cluster, &Disk { state: DiskState::Serving, ..disk });
        }
    }
    Ok(())
}

/// Starts or stops emptying a disk.
pub fn drain(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::DrainDisk { disk: id, drain }: change::DrainDisk,
) -> Result<()> {
    let disk = disks::named(cluster, caller, &id)?;
    let state = match disk.state {
        DiskState::Serving | DiskState::Filling if drain => {
            require_spare(cluster, &disk)?;
            DiskState::Draining
        }
        DiskState::Draining if !drain => DiskState::Filling,
        state => state,
    };
    require(drain || state != DiskState::Returned, || {
        format!("disk {id} was forgotten: let it drain, and erase it to use it again")
    })?;
    let has_lone_copies = lockers::all(cluster)?.iter().any(|locker| locker.settings.replicas == 1);
    if state == DiskState::Draining && disk.state != state && has_lone_copies {
        cluster.globals.drains_settle = cluster.globals.writes_end();
    }
    disks::save(cluster, &Disk { state, ..disk });
    cluster.globals.change_placement();
    schemes::follow_nodes(cluster)?;
    reservations::rebook(cluster)
}

/// Checks that no locker needs the disk for its shards, or the disk's node for its replicas.
fn require_spare(cluster: &ClusterState, leaving: &Disk) -> Result<()> {
    let mut others = disks::all(cluster)?;
    others.retain(|disk| {
        disk.in_service && disk.state.takes_pieces() && disk.entry.id != leaving.entry.id
    });
    for locker in lockers::all(cluster)? {
        schemes::require_spare(&locker, &others, leaving)?;
        let Locker { name, settings, .. } = locker;
        if settings.erasure.is_some() {
            continue;
        }
        let suits = |disk: &Disk| settings.allows(disk.entry.tier);
        let nodes: HashSet<_> =
            others.iter().filter(|disk| suits(disk)).map(|disk| &disk.entry.node).collect();
        let replicas = settings.replicas;
        let needed = suits(leaving)
            && nodes.len() < usize::from(replicas)
            && !nodes.contains(&leaving.entry.node);
        require(!needed, || {
            format!(
                "locker {name} has {replicas} replicas, and only {} other nodes could hold them: \
                 add a disk first, or lower its replicas",
                nodes.len()
            )
        })?;
    }
    Ok(())
}

pub fn forget(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::ForgetDisk { disk: id }: change::ForgetDisk,
) -> Result<()> {
    let disk = disks::named(cluster, caller, &id)?;
    require(!disk.in_service, || {
        format!("disk {id} is up: drain it, take it out of its osd-node, and then forget it")
    })?;
    jobs::schedule_now(cluster, &Job::DropOrders(disk.entry.id));
    disks::save(cluster, &Disk { state: DiskState::Forgotten, ..disk });
    cluster.globals.change_placement();
    schemes::follow_nodes(cluster)?;
    disks::share_out_speeds(cluster)
}
