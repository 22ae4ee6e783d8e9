//! Setting and reading a locker's rules, and finding the lockers that have some.

use std::collections::BTreeSet;

use berth_protocol::metadata::{change, query};
use berth_types::codec::encode;
use berth_types::error::require;
use berth_types::id::LockerId;
use berth_types::key::Permission;
use berth_types::lifecycle::{LifecycleRule, StorageClass, check_rules};
use berth_types::locker::Tier;
use berth_types::{ErrorKind, Result};

use crate::cluster::access::{self, Caller};
use crate::cluster::schemes;
use crate::cluster::{disks, spread};
use crate::keyspace::{LIFECYCLE_PASSES, LIFECYCLE_RULES};
use crate::locker::{LockerState, edits};
use crate::record::{LifecyclePass, Locker, RulesInForce};

/// A rule acts long after its key has gone, so the key must be able to do all that any rule can.
const NEEDED_TO_SET: [Permission; 3] = [Permission::SetAttr, Permission::Write, Permission::Remove];

pub(crate) fn set(
    state: &mut LockerState,
    caller: &Caller,
    change::SetLifecycle { locker, mut rules }: change::SetLifecycle,
) -> Result<()> {
    let mut locker = state.authorize_locker(caller, &locker, access::ANY_GRANT)?;
    NEEDED_TO_SET.iter().try_for_each(|needed| caller.require(&locker, &[*needed]))?;
    edits::require_data_locker(&locker)?;
    name_the_unnamed(&mut rules);
    check_rules(&rules)?;
    if encoded(state, locker.id)? == encode(&rules) {
        return Ok(());
    }

    let classes =
        BTreeSet::from_iter(rules.iter().filter(|rule| rule.enabled).flat_map(classes_of));
    for class in &classes {
        check_transition(state, &locker, *class)?;
        check_choice_of_tier(state, caller, &locker, *class)?;
    }
    if rules.is_empty() {
        locker.usage.lifecycle = None;
        state.delete(LIFECYCLE_RULES.key(locker.id));
        state.delete(LIFECYCLE_PASSES.key(locker.id));
    } else {
        locker.usage.lifecycle = Some(RulesInForce {
            serial: state.seam().next_serial(),
            count: rules.len() as u32,
            transitions: classes.first().zip(classes.last()).map(|(a, b)| (a.tier(), b.tier())),
            set_at: state.cluster().both_clocks(),
        });
        state.put(LIFECYCLE_RULES.key(locker.id), &rules);
        state.put(LIFECYCLE_PASSES.key(locker.id), &LifecyclePass::beginning_at(state.unix_ms()));
    }
    state.seam().save_usage(&locker);
    Ok(())
}

fn name_the_unnamed(rules: &mut [LifecycleRule]) {
    let taken = BTreeSet::from_iter(rules.iter().map(|rule| rule.id.clone()));
    let unused = (1..).map(|number| format!("rule-{number}")).filter(|id| !taken.contains(id));
    for (rule, id) in rules.iter_mut().filter(|rule| rule.id.is_empty()).zip(unused) {
        rule.id = id;
    }
}

fn classes_of(rule: &LifecycleRule) -> impl Iterator<Item = StorageClass> {
    let of_current = rule.transitions.iter().map(|transition| transition.class);
    of_current.chain(rule.noncurrent_transitions.iter().map(|transition| transition.class))
}

/// A transition never takes a locker's data to faster disks than the admin has given it.
pub(super) fn tier_for(locker: &Locker, class: StorageClass) -> Tier {
    locker.settings.tier.map_or(class.tier(), |own| own.max(class.tier()))
}

fn check_transition(state: &LockerState, locker: &Locker, class: StorageClass) -> Result<()> {
    let name = &locker.name;
    require(!locker.settings.is_reserved(), || {
        format!(
            "locker {name} has a reservation, which holds only on the disks where it is booked: \
             it can have rules that expire, and none with a transition"
        )
    })?;
    let tier = tier_for(locker, class);
    let disks = disks::all(state.cluster())?;
    if let Some(scheme) = locker.settings.cold_erasure.or(locker.settings.erasure) {
        schemes::require_carried(&disks, scheme, Some(tier))?;
    }
    let nodes = spread::nodes_for(&disks, tier);
    let replicas = usize::from(locker.settings.replicas);
    if nodes < replicas {
        return Err(ErrorKind::TooFewDisks.because(format!(
            "a transition to {class} needs {tier} disks on as many nodes as locker {name} has \
             replicas ({replicas}), and they are on {nodes}: add disks, or name another class"
        )));
    }
    Ok(())
}

/// A locker with no tier lies on all of them, so a transition could fill the faster disks with it.
/// To give it those is the admin's choice.
fn check_choice_of_tier(
    state: &LockerState,
    caller: &Caller,
    locker: &Locker,
    class: StorageClass,
) -> Result<()> {
    let all_disks = disks::all(state.cluster())?;
    let has_slower_disks = all_disks.iter().any(|disk| disk.entry.tier > class.tier());
    if locker.settings.tier.is_none() && has_slower_disks {
        let name = &locker.name;
        caller.require_admin(&format!(
            "move locker {name}, which has no tier of its own, to {class} on faster disks"
        ))?;
    }
    Ok(())
}

pub fn get(
    state: &LockerState,
    caller: &Caller,
    query::Lifecycle { locker }: query::Lifecycle,
) -> Result<Vec<u8>> {
    let locker =
        access::authorize_locker(state.cluster(), caller, &locker, &[Permission::GetAttr])?;
    encoded(state, locker.id)
}

/// A locker's list of rules, as it is stored and sent. It may be too long to decode while Raft waits.
pub fn encoded(state: &LockerState, locker: LockerId) -> Result<Vec<u8>> {
    let stored = state.cluster().records().get_encoded(&LIFECYCLE_RULES.key(locker))?;
    Ok(stored.unwrap_or_else(|| encode::<[LifecycleRule]>(&[])))
}

/// The latest passes of up to `limit` lockers with rules, from the id `from` on.
pub fn passes(
    state: &LockerState,
    from: LockerId,
    limit: usize,
) -> Result<Vec<(LockerId, LifecyclePass)>> {
    let found = state.scan(&LIFECYCLE_PASSES.all(), &from.0.to_be_bytes(), limit)?;
    Ok(found.into_iter().map(|(key, pass)| (LockerId(key.number()), pass)).collect())
}

/// A locker's latest pass, if it has rules.
pub fn pass_of(state: &LockerState, locker: LockerId) -> Result<Option<LifecyclePass>> {
    state.get(&LIFECYCLE_PASSES.key(locker))
}
