//! Checks whether the members, nodes and zones are enough to outlast a failure.

use std::collections::{BTreeMap, BTreeSet};

use berth_client::Erasure;
use berth_client::{DiskStatus, MemberStatus, Tier};
use berth_types::topology::Topology;

use super::Facts;
use super::finding::{Findings, listed};
use crate::units::{count, show_size};

const MEMBERS_MIN: usize = 3;
/// Repair leaves this part of each disk free.
const REPAIR_RESERVE_FRACTION: u64 = 20;

pub fn members(facts: &Facts, findings: &mut Findings) {
    let members = &facts.status.members;
    let voters = members.iter().filter(|member| member.voter).count();
    if voters < MEMBERS_MIN {
        findings.warn(
            "too-few-members",
            format!(
                "with {}, one failure stops the cluster",
                count(voters as u64, "voting member")
            ),
            "add metadata servers with `berth member add`, until there are 3",
        );
    } else if voters.is_multiple_of(2) {
        findings.warn(
            "even-members",
            format!("{voters} members outlast no more failures than {} do", voters - 1),
            "add or remove one, with `berth member`",
        );
    }
    let those = |which: fn(&&MemberStatus) -> bool| {
        listed(members.iter().filter(which).map(|member| member.address.clone()))
    };
    if let Some(down) = those(|member| !member.up && member.fenced.is_none()) {
        findings.warn(
            "member-down",
            format!("members are down, so one more failure may stop the cluster: {down}"),
            "restart each; if its data is lost or damaged, empty its --dir, and it rejoins",
        );
    }
    if let Some(fenced) = those(|member| member.fenced.is_some()) {
        findings.critical(
            "member-fenced",
            format!("members have stopped serving, as their state cannot be trusted: {fenced}"),
            "follow \"A metadata server is fenced\" in docs/operations.md",
        );
    }
    if facts.status.members_disagree {
        findings.critical(
            "members-disagree",
            "the members' states differ, and no majority says which is right".into(),
            "bring every member up, so that a majority decides",
        );
    }
}

pub fn nodes(facts: &Facts, findings: &mut Findings) {
    let Some(lockers) = findings.require(&facts.lockers) else { return };
    let mut by_settings = BTreeMap::<_, Vec<_>>::new();
    for locker in lockers {
        by_settings
            .entry((locker.replicas, locker.erasure, locker.tier))
            .or_default()
            .push(locker.name.clone());
    }
    if let Some(default) = facts.status.space.first().filter(|_| lockers.is_empty()) {
        by_settings.insert((default.replicas, default.erasure, default.tier), Vec::new());
    }
    for ((replicas, erasure, tier), names) in by_settings {
        let whose = listed(names).map_or("new lockers".into(), |names| format!("lockers {names}"));
        match erasure {
            Some(scheme) => rebuilding(&facts.status.disks, scheme, tier, &whose, findings),
            None => healing(&facts.status.disks, replicas.into(), tier, &whose, findings),
        }
    }
}

/// Checks that the lockers with this scheme get their shards back after the loss of any node.
fn rebuilding(
    disks: &[DiskStatus],
    scheme: Erasure,
    tier: Option<Tier>,
    whose: &str,
    findings: &mut Findings,
) {
    let by_node = nodes_of(disks, tier);
    let suits = |disk: &&DiskStatus| !disk.draining && (tier.is_none() || disk.tier == tier);
    let disks: Vec<_> = disks.iter().filter(suits).collect();
    let is_carried_without = |node: Option<&str>| {
        let left = disks.iter().filter(|disk| Some(disk.node.as_str()) != node);
        let topology = Topology::new(left.map(|disk| (disk.zone.as_deref(), disk.node.as_str())));
        topology.spread(scheme).is_whole()
    };
    let on_nodes = count(by_node.len() as u64, "node");
    let shape = format!("{scheme} on {} of {on_nodes}", count(disks.len() as u64, "disk"));
    if !is_carried_without(None) {
        findings.critical(
            "too-few-nodes",
            format!("{whose} are coded {shape}, so they cannot have all their shards"),
            "add osd-nodes or disks, or change the scheme with `berth locker update`",
        );
    } else if !by_node.keys().all(|node| is_carried_without(Some(node))) {
        findings.warn(
            "no-spare-node",
            format!(
                "{whose} are coded {shape}, so a lost node is not made up for until it is replaced"
            ),
            "add an osd-node, so that the others carry the scheme without any one",
        );
    } else {
        room_to_heal(&by_node, whose, findings);
    }
}

#[derive(Default)]
struct Node {
    used_bytes: u64,
    /// What repair could write to it now.
    room_bytes: u64,
}

/// The nodes with a disk of `tier` that is not draining.
fn nodes_of(disks: &[DiskStatus], tier: Option<Tier>) -> BTreeMap<&str, Node> {
    let mut nodes = BTreeMap::<&str, Node>::new();
    for disk in disks.iter().filter(|disk| !disk.draining && (tier.is_none() || disk.tier == tier))
    {
        let node = nodes.entry(&disk.node).or_default();
        node.used_bytes += disk.used_bytes;
        if disk.up {
            let reserve_bytes = disk.capacity_bytes / REPAIR_RESERVE_FRACTION;
            node.room_bytes += disk.capacity_bytes.saturating_sub(reserve_bytes + disk.used_bytes);
        }
    }
    nodes
}

/// Checks that the lockers with these settings get their copies back after the loss of any node.
fn healing(
    disks: &[DiskStatus],
    replicas: u64,
    tier: Option<Tier>,
    whose: &str,
    findings: &mut Findings,
) {
    let nodes = nodes_of(disks, tier);
    let on_tier = tier.map(|tier| format!(" with {tier} disks")).unwrap_or_default();
    let node_count = nodes.len() as u64;
    let shape = format!("{} on {}{on_tier}", count(replicas, "replica"), count(node_count, "node"));

    if node_count < replicas {
        findings.critical(
            "too-few-nodes",
            format!("{whose} have {shape}, so they cannot have all their copies"),
            "add osd-nodes, or lower the replicas with `berth locker update`",
        );
    } else if replicas == 1 {
        findings.warn(
            "one-replica",
            format!("{whose} have one replica, so a lost disk loses their data"),
            "raise the replicas with `berth locker update`, with one node more than replicas",
        );
    } else if node_count == replicas {
        findings.warn(
            "no-spare-node",
            format!("{whose} have {shape}, so a lost node is not repaired until it is replaced"),
            "add an osd-node, so that there is one more than replicas",
        );
    } else {
        room_to_heal(&nodes, whose, findings);
    }
}

fn room_to_heal(nodes: &BTreeMap<&str, Node>, whose: &str, findings: &mut Findings) {
    let all_room_bytes: u64 = nodes.values().map(|node| node.room_bytes).sum();
    let is_too_large = |node: &Node| node.used_bytes > all_room_bytes - node.room_bytes;
    if let Some((name, node)) = nodes.iter().find(|(_, node)| is_too_large(node)) {
        let used = show_size(node.used_bytes);
        findings.warn(
            "no-room-to-heal",
            format!("if node {name} is lost, the others have no room for its {used}, for {whose}"),
            "add disks or nodes, or delete objects",
        );
    }
}

pub fn zones(facts: &Facts, findings: &mut Findings) {
    let disks = || facts.status.disks.iter().filter(|disk| !disk.draining);
    let zones: BTreeSet<_> = disks().map(|disk| disk.zone.as_deref()).collect();
    let unzoned: BTreeSet<_> =
        disks().filter(|disk| disk.zone.is_none()).map(|disk| disk.node.clone()).collect();
    if let [only] = Vec::from_iter(zones)[..] {
        let known = match only {
            Some(zone) => format!("every node is in zone {zone}"),
            None => "no node names a zone".into(),
        };
        findings.warn(
            "one-zone",
            format!("{known}, so all copies of a piece may fail together"),
            "put osd-nodes in 3 zones, such as racks, and give each its --zone",
        );
    } else if let Some(unzoned) = listed(unzoned) {
        findings.warn(
            "zone-unset",
            format!("nodes name no zone, so copies on them may share one: {unzoned}"),
            "give each of them its --zone",
        );
    }
}

#[cfg(test)]
mod tests {
    use super::super::example::codes;
    use super::*;

    #[test]
    fn three_or_five_members_must_vote() {
        assert_eq!(codes(members, |facts| facts.status.members.truncate(1)), ["too-few-members"]);
        let learner = |facts: &mut Facts| facts.status.members[2].voter = false;
        assert_eq!(codes(members, learner), ["too-few-members"]);
        let fourth = |facts: &mut Facts| facts.status.members.extend_from_within(..1);
        assert_eq!(codes(members, fourth), ["even-members"]);
    }

    #[test]
    fn a_member_that_is_down_fenced_or_at_odds_is_found() {
        assert_eq!(codes(members, |facts| facts.status.members[1].up = false), ["member-down"]);
        let fenced = |facts: &mut Facts| {
            facts.status.members[1].up = false;
            facts.status.members[1].fenced = Some("it differs".into());
        };
        assert_eq!(codes(members, fenced), ["member-fenced"]);
        let at_odds = |facts: &mut Facts| facts.status.members_disagree = true;
        assert_eq!(codes(members, at_odds), ["members-disagree"]);
    }

    #[test]
    fn healing_takes_one_node_more_than_replicas() {
        assert_eq!(codes(nodes, |facts| facts.status.disks.truncate(3)), ["no-spare-node"]);
        assert_eq!(codes(nodes, |facts| facts.status.disks[0].draining = true), ["no-spare-node"]);
        let shared = |facts: &mut Facts| facts.status.disks[0].node = "node-1".into();
        assert_eq!(codes(nodes, shared), ["no-spare-node"]);
        assert_eq!(codes(nodes, |facts| facts.status.disks.truncate(2)), ["too-few-nodes"]);

        let coded = |scheme: &str| {
            let scheme = scheme.parse().ok();
            codes(nodes, |facts| facts.lockers.as_mut().unwrap()[0].erasure = scheme)
        };
        assert!(coded("2+1").is_empty());
        assert_eq!(coded("2+2"), ["no-spare-node"]);
        assert_eq!(coded("4+2"), ["too-few-nodes"]);
    }

    #[test]
    fn each_lockers_own_settings_count_and_the_defaults_while_there_is_none() {
        let hdd = |facts: &mut Facts| facts.lockers.as_mut().unwrap()[0].tier = Some(Tier::Hdd);
        assert_eq!(codes(nodes, hdd), ["too-few-nodes"]);
        let single = |facts: &mut Facts| facts.lockers.as_mut().unwrap()[0].replicas = 1;
        assert_eq!(codes(nodes, single), ["one-replica"]);
        let empty = |facts: &mut Facts| {
            facts.lockers = Ok(Vec::new());
            facts.status.disks.truncate(3);
        };
        assert_eq!(codes(nodes, empty), ["no-spare-node"]);
    }

    #[test]
    fn the_other_nodes_must_have_room_for_a_lost_one() {
        let used = |bytes| {
            codes(nodes, |facts| {
                facts.status.disks.iter_mut().for_each(|disk| disk.used_bytes = bytes)
            })
        };
        assert!(used(710).is_empty());
        assert_eq!(used(720), ["no-room-to-heal"]);
    }

    #[test]
    fn one_zone_or_a_node_with_none_is_found() {
        for zone in [None, Some("east".to_owned())] {
            let all = |facts: &mut Facts| {
                facts.status.disks.iter_mut().for_each(|disk| disk.zone.clone_from(&zone));
            };
            assert_eq!(codes(zones, all), ["one-zone"]);
        }
        assert_eq!(codes(zones, |facts| facts.status.disks[0].zone = None), ["zone-unset"]);
    }
}
