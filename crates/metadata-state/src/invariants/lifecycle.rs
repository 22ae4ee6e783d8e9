//! Lifecycle rules agree with their lockers' records, and transitions with the pieces' marks.

use std::collections::BTreeMap;

use berth_types::Result;
use berth_types::error::require;
use berth_types::lifecycle::StorageClass;

use super::census::Census;
use super::require_equal;
use crate::keyspace::{LIFECYCLE_PASSES, LIFECYCLE_RULES};
use crate::record::{Extent, Marking, Object};

/// Exactly the lockers that say so have rules, as many as they say, and a pass. No reserved one has
/// a transition.
pub fn lockers_count_their_rules(census: &Census) -> Result<()> {
    let mut counts = BTreeMap::new();
    for locker in &census.lockers {
        let Some(in_force) = locker.usage.lifecycle else { continue };
        counts.insert(locker.id.0, in_force.count as usize);
        require(!(in_force.transitions.is_some() && locker.settings.is_reserved()), || {
            format!("locker {} has a reservation and a transition", locker.name)
        })?;
    }
    let rules = census.scan(LIFECYCLE_RULES.all())?.into_iter();
    let found = rules.map(|(key, rules)| (key.number(), rules.len())).collect();
    require_equal("rules", &counts, &found)?;
    let passes = census.scan(LIFECYCLE_PASSES.all())?.into_iter().map(|(key, _)| key.number());
    require_equal("passes", Vec::from_iter(counts.into_keys()), passes.collect())
}

/// An object that has had a transition reports a class, and once that is done all its pieces are
/// marked with its tier or a slower one. No piece of any other object is marked.
pub fn marks_follow_transitions(census: &Census) -> Result<()> {
    let mark = |extent: &Extent| match census.shared_pieces.get(&extent.piece.id) {
        Some(shared) => shared.piece.tier,
        None => extent.piece.tier,
    };
    for (_, Object { extent_map, transitioned, labels, .. }) in census.all_objects() {
        let marks = Vec::from_iter(census.extents_of(extent_map).into_iter().map(mark));
        let class = labels.as_ref().and_then(|labels| labels.storage_class());
        let has_class = class.is_some_and(|class| class.parse::<StorageClass>().is_ok());
        let agrees = match transitioned {
            None => marks.iter().all(Option::is_none),
            Some(done) if done.marking == Marking::Done => {
                has_class && marks.iter().all(|mark| *mark >= Some(done.tier))
            }
            Some(_) => has_class,
        };
        require(agrees, || format!("{:?} has {transitioned:?}, and {marks:?}", extent_map.id))?;
    }
    Ok(())
}
