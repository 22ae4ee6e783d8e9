//! Ending capabilities early: by a locker's revocation tag, or by the epoch of the key that signs
//! them.

use berth_protocol::heartbeat::CapabilityRules;
use berth_protocol::metadata::change;
use berth_types::Result;
use berth_types::id::LockerId;

use super::access::Caller;
use super::{ClusterState, jobs};
use crate::keyspace::RAISED_TAGS;
use crate::record::{Job, Locker, RaisedTag};

const ROTATE_AFTER_MS: u64 = 3_600_000;

/// What a node needs to check capabilities on its own.
pub fn capability_rules(cluster: &ClusterState) -> Result<CapabilityRules> {
    let raised = cluster.records.scan(&RAISED_TAGS.all(), &[], usize::MAX)?;
    Ok(CapabilityRules {
        now: cluster.globals.now,
        min_key_epoch: cluster.globals.min_key_epoch,
        tags: raised.into_iter().map(|(id, raised)| (LockerId(id.number()), raised.tag)).collect(),
        read_ms: cluster.globals.read_ms,
    })
}

/// Raises the locker's tag. The caller saves `locker`.
pub(super) fn void_capabilities_of(cluster: &mut ClusterState, locker: &mut Locker) {
    locker.revocation_tag += 1;
    let until = cluster.globals.writes_end();
    cluster
        .records
        .put(RAISED_TAGS.key(locker.id), &RaisedTag { tag: locker.revocation_tag, until });
    jobs::schedule(cluster, until, &Job::ForgetTag(locker.id));
}

/// Forgets a raised tag, unless it has been raised again since this job was queued.
pub(crate) fn forget_tag(cluster: &mut ClusterState, locker: LockerId) -> Result<()> {
    let key = RAISED_TAGS.key(locker);
    if cluster.records.get(&key)?.is_some_and(|raised| raised.until <= cluster.globals.now) {
        cluster.records.delete(key);
    }
    Ok(())
}

pub(super) fn void_all_capabilities(cluster: &mut ClusterState) {
    cluster.globals.min_key_epoch = rotate_key(cluster);
}

pub(crate) fn rotate_key_on_request(
    cluster: &mut ClusterState,
    caller: &Caller,
    _: change::RotateCapabilityKey,
) -> Result<u64> {
    caller.require_admin("rotate the capability key")?;
    Ok(rotate_key(cluster))
}

pub(super) fn rotate_key_if_due(cluster: &mut ClusterState) {
    if cluster.globals.now >= cluster.globals.key_rotated.plus_ms(ROTATE_AFTER_MS) {
        rotate_key(cluster);
    }
}

/// Gives the new epoch. The old key stays good until all that it signed has expired.
fn rotate_key(cluster: &mut ClusterState) -> u64 {
    cluster.globals.key_epoch += 1;
    cluster.globals.key_rotated = cluster.globals.now;
    let epoch = cluster.globals.key_epoch;
    jobs::schedule(cluster, cluster.globals.writes_end(), &Job::RetireKeysBelow(epoch));
    epoch
}

pub(crate) fn retire_keys_below(cluster: &mut ClusterState, epoch: u64) {
    cluster.globals.min_key_epoch = cluster.globals.min_key_epoch.max(epoch);
}
