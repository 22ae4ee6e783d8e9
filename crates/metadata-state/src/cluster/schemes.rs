//! Which schemes of erasure coding a locker may have, and the replicas of its small pieces.

use std::collections::BTreeMap;

use berth_types::erasure::{Erasure, replicas_beside};
use berth_types::error::require;
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::locker::Tier;
use berth_types::{ErrorKind, Result};

use super::{ClusterState, disks, lockers, spread};
use crate::record::{Disk, Locker, LockerSettings};

/// Refuses a scheme that the disks of `tier` cannot carry, and names those that they can.
pub(crate) fn require_carried(disks: &[Disk], scheme: Erasure, tier: Option<Tier>) -> Result<()> {
    let topology = spread::topology(disks, tier);
    let spread = topology.spread(scheme);
    if spread.is_whole() {
        return Ok(());
    }
    let kind = tier.map_or_else(|| "disks".to_owned(), |tier| format!("{tier} disks"));
    let carried: Vec<_> =
        topology.widest_schemes().into_iter().map(|scheme| topology.describe(scheme)).collect();
    let advice = match carried.is_empty() {
        true => "Add nodes, or use replicas".to_owned(),
        false => format!("Add nodes or disks, or use one that they carry: {}", carried.join(", ")),
    };
    Err(ErrorKind::TooFewDisks.because(format!(
        "{scheme} needs {} {kind}, with at most {} on one node, and only {} can be had that way \
         ({kind}: {}, nodes: {}). {advice}",
        scheme.shards(),
        scheme.parity(),
        spread.shards,
        topology.disks(),
        topology.nodes(),
    )))
}

/// Checks the schemes in the `new` settings of `locker`, and sets its replicas if it is coded. What
/// it has already is not checked again, so that a lost disk keeps no other setting from changing.
pub(super) fn fit(
    cluster: &mut ClusterState,
    locker: &Locker,
    new: &mut LockerSettings,
) -> Result<()> {
    if new.erasure.is_none() && new.cold_erasure.is_none() {
        return Ok(());
    }
    require(!locker.holds_functions(), || format!("locker {FUNCTIONS_LOCKER} is never coded"))?;
    let old = &locker.settings;
    let disks = disks::all(cluster)?;
    let has_new_tier = new.tier != old.tier;
    if let Some(scheme) = new.erasure {
        if has_new_tier || new.erasure != old.erasure {
            require_carried(&disks, scheme, new.tier)?;
        }
        new.replicas = replicas_beside(scheme, spread::topology(&disks, new.tier).nodes());
        cluster.globals.has_coded_lockers = Some(true);
    }
    let cold = new.cold_erasure.or(new.erasure);
    let Some(scheme) = cold.filter(|_| has_new_tier || cold != old.cold_erasure.or(old.erasure))
    else {
        return Ok(());
    };
    let carried_by = |tier: Tier| require_carried(&disks, scheme, new.tier.max(Some(tier)));
    match locker.usage.lifecycle.and_then(|rules| rules.transitions) {
        Some((fastest, slowest)) => carried_by(fastest).and_then(|()| carried_by(slowest)),
        // Each rule is checked when it is set. Here it is enough that some rule could be.
        None if new.cold_erasure.is_some() && carried_by(Tier::Ssd).is_err() => {
            carried_by(Tier::Hdd)
        }
        None => Ok(()),
    }
}

/// Gives coded lockers the replicas that the nodes now allow. The caller has changed the placement.
pub(super) fn follow_nodes(cluster: &mut ClusterState) -> Result<()> {
    if cluster.globals.has_coded_lockers.is_none() {
        return Ok(());
    }
    let disks = disks::all(cluster)?;
    let mut nodes_by_tier = BTreeMap::new();
    for mut locker in lockers::all(cluster)? {
        let LockerSettings { erasure: Some(scheme), tier, .. } = locker.settings else { continue };
        let nodes =
            nodes_by_tier.entry(tier).or_insert_with(|| spread::topology(&disks, tier).nodes());
        let replicas = replicas_beside(scheme, *nodes);
        if replicas != locker.settings.replicas {
            locker.settings.replicas = replicas;
            lockers::save(cluster, &locker);
        }
    }
    Ok(())
}

/// Checks that the `others` carry a locker's schemes, wherever it may have shards on `leaving`.
pub(super) fn require_spare(locker: &Locker, others: &[Disk], leaving: &Disk) -> Result<()> {
    let settings = &locker.settings;
    let tier = leaving.entry.tier;
    let own = settings.erasure.filter(|_| settings.allows(tier)).map(|it| (it, settings.tier));
    let transitions = locker.usage.lifecycle.and_then(|rules| rules.transitions);
    let is_cold = |(fastest, slowest): (Tier, Tier)| {
        [fastest, slowest].iter().any(|class| settings.tier.max(Some(*class)) == Some(tier))
    };
    let cold =
        settings.cold_erasure.or(settings.erasure).filter(|_| transitions.is_some_and(is_cold));
    for (scheme, tier) in own.into_iter().chain(cold.map(|scheme| (scheme, Some(tier)))) {
        require(spread::topology(others, tier).spread(scheme).is_whole(), || {
            format!(
                "locker {} is coded {scheme}, which the other disks could not carry: add a disk \
                 first, or change its scheme",
                locker.name
            )
        })?;
    }
    Ok(())
}
