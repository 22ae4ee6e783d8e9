//! Monitor functions, and what each last made of each disk's statistics.

use berth_protocol::heartbeat::Monitored;
use berth_types::Result;
use berth_types::function::Trigger;
use berth_types::id::DiskId;
use minicbor::bytes::ByteVec;

use super::{ClusterState, disks, root};
use crate::keyspace::MONITOR_OUTPUTS;
use crate::record::Attached;

/// The functions that are attached to the root to run periodically.
pub fn all(cluster: &ClusterState) -> Result<Vec<Attached>> {
    let mut attached = root::attached(cluster)?;
    attached.retain(|attached| matches!(attached.trigger, Trigger::Every(_)));
    Ok(attached)
}

pub fn last_output(
    cluster: &ClusterState,
    disk: DiskId,
    name: &str,
) -> Result<Option<Result<ByteVec>>> {
    cluster.records.get(&MONITOR_OUTPUTS.key(disk).bytes(name))
}

/// Keeps the outputs of those monitors that are still attached.
pub(crate) fn save_outputs(
    cluster: &mut ClusterState,
    outputs: Vec<(DiskId, Monitored)>,
) -> Result<()> {
    let monitors = all(cluster)?;
    for (disk, (name, output)) in outputs {
        if monitors.iter().any(|monitor| monitor.name() == name) {
            cluster.records.put(MONITOR_OUTPUTS.key(disk).bytes(name), &output);
        }
    }
    Ok(())
}

pub(crate) fn forget_outputs(cluster: &mut ClusterState, name: &str) -> Result<()> {
    for disk in disks::all(cluster)? {
        cluster.records.delete(MONITOR_OUTPUTS.key(disk.entry.id).bytes(name));
    }
    Ok(())
}
