//! Restarts outdated osd-nodes one at a time, across all their DaemonSets.
//!
//! Kubernetes would roll each DaemonSet by itself, and so stop two copies of a piece at once. With
//! several, the chart therefore has them update only when a pod is deleted, which is done here.

use berth_client::{Client, ClusterStatus, Safety};
use k8s_openapi::api::apps::v1::{ControllerRevision, DaemonSet};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{DeleteParams, Preconditions};
use kube::{Api, ResourceExt};

use super::{Rollout, Step, list};
use crate::controller::Context;
use crate::problem::Result;

const REVISION_LABEL: &str = "controller-revision-hash";

/// One DaemonSet, and its pods.
struct NodeSet<'a> {
    name: String,
    /// Its controller has seen the latest spec, and counts every pod as ready for long enough.
    is_available: bool,
    wanted_pods: usize,
    /// Some pod runs on a node that would not take it again, as after a new taint.
    has_stray_pod: bool,
    pods: Vec<NodePod<'a>>,
}

struct NodePod<'a> {
    pod: &'a Pod,
    is_outdated: bool,
}

/// What Kubernetes' side allows.
#[derive(Debug, PartialEq)]
enum Next<'a> {
    Nothing,
    Wait(String),
    /// It serves nothing, and its new version may be what mends it.
    Replace(&'a Pod),
    /// It may go if the data can spare it.
    Restart(&'a Pod),
}

pub(super) async fn restart_next(context: &Context, rollout: &Rollout) -> Result<Step> {
    let sets: Vec<DaemonSet> = list(context, rollout).await?;
    let revisions: Vec<ControllerRevision> = list(context, rollout).await?;
    let pods: Vec<Pod> = list(context, rollout).await?;
    let sets: Vec<_> = sets.iter().map(|set| node_set(set, &revisions, &pods)).collect();
    let pod = match next(&sets) {
        Next::Nothing => return Ok(Step::Idle),
        Next::Wait(reason) => return Ok(Step::Waiting(reason)),
        Next::Replace(pod) => pod,
        Next::Restart(pod) => match find_obstacle(&context.berth().await?).await? {
            Some(reason) => return Ok(Step::Waiting(reason.into())),
            None => pod,
        },
    };
    let name = pod.name_any();
    let preconditions = Some(Preconditions { uid: pod.uid(), resource_version: None });
    let api = Api::<Pod>::default_namespaced(context.kube.clone());
    api.delete(&name, &DeleteParams { preconditions, ..Default::default() }).await?;
    Ok(Step::Waiting(format!("osd-node {name} is restarting")))
}

fn node_set<'a>(set: &DaemonSet, revisions: &[ControllerRevision], pods: &'a [Pod]) -> NodeSet<'a> {
    let status = set.status.clone().unwrap_or_default();
    let is_observed = status.observed_generation == set.metadata.generation;
    let strategy =
        set.spec.as_ref().and_then(|spec| spec.update_strategy.as_ref()?.type_.as_deref());
    let own_revisions = revisions.iter().filter(|revision| is_owned(*revision, set));
    let latest = own_revisions.max_by_key(|revision| revision.revision);
    let wanted_hash = latest.and_then(|revision| revision.labels().get(REVISION_LABEL));
    let wanted_hash = wanted_hash.filter(|_| is_observed && strategy == Some("OnDelete"));
    let entry = |pod: &'a Pod| {
        let hash = pod.labels().get(REVISION_LABEL);
        NodePod { pod, is_outdated: wanted_hash.is_some() && hash != wanted_hash }
    };
    NodeSet {
        name: set.name_any(),
        is_available: is_observed
            && status.number_available.unwrap_or(0) == status.desired_number_scheduled,
        wanted_pods: status.desired_number_scheduled as usize,
        has_stray_pod: status.number_misscheduled > 0,
        pods: pods.iter().filter(|pod| is_owned(*pod, set)).map(entry).collect(),
    }
}

fn is_owned(object: &impl ResourceExt, set: &DaemonSet) -> bool {
    object.owner_references().iter().any(|owner| Some(&owner.uid) == set.metadata.uid.as_ref())
}

fn is_ending(pod: &Pod) -> bool {
    pod.metadata.deletion_timestamp.is_some()
}

fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    !is_ending(pod) && conditions.any(|one| one.type_ == "Ready" && one.status == "True")
}

/// A pod that is merely not ready may be out of touch for a moment, as all are during an election.
fn is_stuck(pod: &Pod) -> bool {
    let containers = pod.status.iter().flat_map(|status| &status.container_statuses).flatten();
    let mut states = containers.filter_map(|container| container.state.as_ref());
    !is_ending(pod) && !states.any(|state| state.running.is_some())
}

fn next<'a>(sets: &[NodeSet<'a>]) -> Next<'a> {
    let pods = || sets.iter().flat_map(|set| &set.pods);
    let outdated = || pods().filter(|entry| entry.is_outdated).map(|entry| entry.pod);
    let Some(first) = outdated().min_by_key(|pod| (is_ready(pod), pod.name_any())) else {
        return Next::Nothing;
    };
    if let Some(set) = sets.iter().find(|set| set.has_stray_pod) {
        return Next::Wait(format!(
            "DaemonSet {} has a pod on a node that would not take it back: tolerate that node's \
             taint, or drain its disks and delete the pod",
            set.name
        ));
    }
    if let Some(stuck) = outdated().find(|pod| is_stuck(pod)) {
        return Next::Replace(stuck);
    }
    let mut unready = pods().map(|entry| entry.pod).filter(|pod| !is_ready(pod));
    // A DaemonSet's status trails its pods, so the pods are counted too.
    let is_whole = sets.iter().all(|set| set.pods.len() == set.wanted_pods);
    match (unready.next(), unready.next()) {
        (Some(only), None) if is_whole && only == first && !is_ending(only) => Next::Replace(only),
        (Some(pod), _) => Next::Wait(format!("osd-node {} is not ready", pod.name_any())),
        (None, _) => match sets.iter().find(|set| !set.is_available || !is_whole) {
            Some(set) => Next::Wait(format!("DaemonSet {} is not fully available", set.name)),
            None => Next::Restart(first),
        },
    }
}

async fn find_obstacle(berth: &Client) -> Result<Option<&'static str>> {
    let status = berth.status().await?;
    if let Some(reason) = obstacle(&status) {
        return Ok(Some(reason));
    }
    let Some(reason) = obstacle_for_shards(&status) else { return Ok(None) };
    // A locker that is on its way back to replicas has shards, and no scheme.
    let lockers = berth.lockers().collect().await?;
    let has_shards = status.repair.converting_bytes > 0
        || lockers.iter().any(|locker| locker.erasure.or(locker.cold_erasure).is_some());
    Ok(has_shards.then_some(reason))
}

/// Why a cluster with coded data cannot spare an osd-node, even if repair is idle. A piece that is
/// short of a replica can still be read, but one that is short of a shard may need every node. So
/// may one whose lost shard was rebuilt on a node that had its share already. A conversion is no
/// obstacle, as each piece is whole in one form or the other.
fn obstacle_for_shards(status: &ClusterStatus) -> Option<&'static str> {
    let repair = &status.repair;
    let needs_every_node = repair.may_fail.is_some_and(|margin| margin.nodes == 0);
    if repair.short_pieces > 0 {
        Some("shards or copies are missing that repair cannot place yet: see `berth status`")
    } else if repair.poorly_spread_pieces > 0 && needs_every_node {
        Some("some data is crowded on one node, and is unreadable without it: see `berth status`")
    } else {
        None
    }
}

/// Why no osd-node can be spared now. What was written while the last one was away lacks a copy,
/// and would be down to one of three if the next went before repair had made that up.
fn obstacle(status: &ClusterStatus) -> Option<&'static str> {
    let repair = &status.repair;
    match repair.safety() {
        Safety::Safe => None,
        _ if status.disks.iter().any(|disk| !disk.up) => {
            Some("a disk is down, and the data is not safe without it: see `berth status`")
        }
        // With every disk up and nothing left to do, waiting would make the data no safer.
        _ if !repair.stale && repair.remaining_pieces == 0 => None,
        _ => Some("repair has yet to make the data safe"),
    }
}

#[cfg(test)]
mod tests {
    use berth_client::DiskStatus;
    use berth_types::health::Margin;
    use serde_json::json;

    use super::*;

    /// `state` is `ready`, `running`, `crashing` or `ending`.
    fn pod(name: &str, state: &str) -> Pod {
        let container = json!({
            "name": "osd", "image": "", "imageID": "", "ready": false, "restartCount": 0,
            "state": { if state == "crashing" { "waiting" } else { "running" }: {} },
        });
        let ready = if matches!(state, "ready" | "ending") { "True" } else { "False" };
        let deleted = (state == "ending").then_some("2026-01-01T00:00:00Z");
        let status = json!({
            "conditions": [{ "type": "Ready", "status": ready }], "containerStatuses": [container],
        });
        let metadata = json!({ "name": name, "deletionTimestamp": deleted });
        serde_json::from_value(json!({ "metadata": metadata, "status": status })).unwrap()
    }

    /// Two sets that want one pod each. A pod whose name starts with `old` is outdated.
    fn decide(pods: [Option<(&str, &str)>; 2]) -> String {
        let pods = pods.map(|named| named.map(|(name, state)| pod(name, state)));
        let entry = |pod| NodePod { pod, is_outdated: Pod::name_any(pod).starts_with("old") };
        let sets = pods.each_ref().map(|pod| NodeSet {
            name: "set".into(),
            is_available: true,
            wanted_pods: 1,
            has_stray_pod: false,
            pods: pod.iter().map(entry).collect(),
        });
        match next(&sets) {
            Next::Nothing => "nothing".into(),
            Next::Wait(_) => "wait".into(),
            Next::Replace(pod) => format!("replace {}", pod.name_any()),
            Next::Restart(pod) => format!("restart {}", pod.name_any()),
        }
    }

    #[test]
    fn a_serving_pod_goes_only_when_every_pod_of_every_set_is_ready() {
        let old = Some(("old-a", "ready"));
        assert_eq!(decide([old, Some(("old-b", "ready"))]), "restart old-a");
        assert_eq!(decide([old, Some(("new", "ready"))]), "restart old-a");
        for other in
            [None, Some(("old-b", "ending")), Some(("new", "running")), Some(("new", "crashing"))]
        {
            assert_eq!(decide([old, other]), "wait", "{other:?}");
        }
        assert_eq!(decide([Some(("new", "ready")), None]), "nothing");
    }

    #[test]
    fn a_broken_pod_is_replaced_but_not_all_that_are_out_of_touch() {
        let crashing = Some(("old-b", "crashing"));
        assert_eq!(decide([Some(("new", "running")), crashing]), "replace old-b");
        assert_eq!(decide([Some(("old-a", "ready")), Some(("old-b", "running"))]), "replace old-b");
        assert_eq!(decide([Some(("old-a", "running")), Some(("old-b", "running"))]), "wait");
    }

    #[test]
    fn no_node_is_spared_while_repair_or_a_disk_that_is_down_could_add_a_copy() {
        let waits = |short_pieces, remaining_pieces, stale, disk_is_up| {
            let mut status = ClusterStatus::default();
            status.repair.short_pieces = short_pieces;
            status.repair.remaining_pieces = remaining_pieces;
            status.repair.stale = stale;
            status.disks.push_mut(DiskStatus::default()).up = disk_is_up;
            obstacle(&status).is_some()
        };
        assert!(
            !waits(0, 0, false, true) && !waits(0, 0, false, false) && !waits(5, 0, false, true)
        );
        assert!(waits(0, 0, true, true) && waits(5, 5, false, true) && waits(5, 0, false, false));
    }

    /// Every disk is up, and repair's findings are current.
    fn surveyed(nodes_survived: u8) -> ClusterStatus {
        let mut status = ClusterStatus::default();
        status.repair.may_fail = Some(Margin::new(2, nodes_survived));
        status.disks.push_mut(DiskStatus::default()).up = true;
        status
    }

    #[test]
    fn no_node_is_spared_while_shards_are_missing_or_crowded_though_repair_is_idle() {
        let mut short = surveyed(1);
        short.repair.short_pieces = 1;
        assert!(obstacle_for_shards(&short).is_some());

        for (nodes_survived, waits) in [(0, true), (1, false)] {
            let mut crowded = surveyed(nodes_survived);
            crowded.repair.poorly_spread_pieces = 1;
            assert_eq!(obstacle_for_shards(&crowded).is_some(), waits);
        }
    }

    #[test]
    fn neither_a_conversion_nor_a_locker_of_one_replica_holds_up_a_restart() {
        let mut converting = surveyed(1);
        converting.repair.converting_bytes = 1 << 40;
        converting.repair.remaining_pieces = 1000;
        converting.repair.blocked_pieces = 1000;
        for status in [converting, surveyed(0)] {
            assert_eq!(obstacle(&status).or(obstacle_for_shards(&status)), None);
        }
    }
}
