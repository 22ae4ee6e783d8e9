//! Says what some rules make of one item. Nothing here reads the state.

use berth_types::lifecycle::{
    DATE_MAX_UNIX_MS, Expiry, LifecycleFilter, LifecycleRule, Noncurrent, StorageClass, When,
    limits_size,
};

use super::items::{Item, Role, Since};
use crate::record::{Deadline, Marking, RulesInForce};

/// As in S3, a smaller object has no transition unless its rule says which sizes it wants.
const TRANSITION_MIN_BYTES: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Act {
    /// Delete the object, the version or the marker, or abort the upload.
    Remove,
    Move(StorageClass),
}

/// Tells whether a time has come. It has only when both clocks say so, so a wall clock that jumps
/// ahead expires nothing.
#[derive(Clone, Copy)]
pub struct Calendar {
    pub day_ms: u64,
    pub now: Deadline,
    /// A rule's date, and an object of format version 1, have no cluster time of their own. The wall
    /// clock is trusted for those as of the moment when the rules were set.
    pub in_force: RulesInForce,
}

impl Calendar {
    fn has_come(self, when: When, since: Since) -> bool {
        let set_at = self.in_force.set_at;
        let rules_age_ms = self.now.cluster_time.0.saturating_sub(set_at.cluster_time.0);
        let has_come_in_cluster_time = match when {
            When::Days(days) => {
                let age_ms = match since.cluster_time {
                    Some(since) => self.now.cluster_time.0.saturating_sub(since.0),
                    None => rules_age_ms + set_at.unix_ms.saturating_sub(since.unix_ms),
                };
                age_ms >= u64::from(days) * self.day_ms
            }
            When::Date(date) => rules_age_ms >= date.saturating_sub(set_at.unix_ms),
            _ => false,
        };
        has_come_in_cluster_time && self.now.unix_ms >= due_unix_ms(when, since, self.day_ms)
    }

    fn has_come_for_noncurrent(self, when: Noncurrent, since: Since, newer: u32) -> bool {
        newer >= when.keep_newer.unwrap_or(0) && self.has_come(When::Days(when.days), since)
    }
}

/// As in S3, an age is rounded up to the next midnight.
fn due_unix_ms(when: When, since: Since, day_ms: u64) -> u64 {
    match when {
        When::Days(days) => (since.unix_ms / day_ms + u64::from(days) + 1) * day_ms,
        When::Date(date) => date,
        _ => u64::MAX,
    }
}

fn passes(filter: &LifecycleFilter, item: &Item) -> bool {
    item.position.name().starts_with(&filter.prefix)
        && filter.larger_than_bytes.is_none_or(|bytes| item.size > bytes)
        && filter.smaller_than_bytes.is_none_or(|bytes| item.size < bytes)
        && filter.tags.iter().all(|tag| item.tags.contains(tag))
}

/// The rules that apply to `item`, each with its index.
fn applying<'r>(
    rules: &'r [LifecycleRule],
    item: &Item,
) -> impl Iterator<Item = (usize, &'r LifecycleRule)> {
    rules.iter().enumerate().filter(|(_, rule)| rule.enabled && passes(&rule.filter, item))
}

/// When a current object expires, or an upload is aborted. Of rules that are due together, the first is named.
pub fn expiry(rules: &[LifecycleRule], item: &Item, day_ms: u64) -> Option<Expiry> {
    let when = |rule: &LifecycleRule| match item.role {
        Role::Upload => rule.abort_uploads_after_days.map(When::Days),
        _ => rule.expiration,
    };
    let dated = applying(rules, item)
        .filter_map(|(_, rule)| Some((due_unix_ms(when(rule)?, item.since, day_ms), rule)));
    let (unix_ms, rule) = dated.min_by_key(|(unix_ms, _)| *unix_ms)?;
    let mut expiry = Expiry::default();
    expiry.unix_ms = unix_ms.min(DATE_MAX_UNIX_MS);
    expiry.rule_id.clone_from(&rule.id);
    Some(expiry)
}

/// What is due for `item`, and the index of the rule that says so.
///
/// As in S3, deleting for good comes before a transition, and a transition before a delete marker.
/// Of several transitions, that to the last class is made.
pub fn due(rules: &[LifecycleRule], item: &Item, calendar: Calendar) -> Option<(Act, usize)> {
    let mut removal = None;
    let mut transition = None;
    for (index, rule) in applying(rules, item) {
        if removal.is_none() && removes(rule, item, calendar) {
            removal = Some(index);
        }
        transition = transition.max(moves_to(rule, item, calendar).map(|class| (class, index)));
    }
    let transition = transition.filter(|(class, _)| has_yet_to_move(item, *class));
    // A transition that only waits for its pieces' other holders must not put the marker off.
    let comes_first = |(class, _): &(StorageClass, usize)| {
        let is_under_way =
            item.transitioned.is_some_and(|it| matches!(it.marking, Marking::UpTo { .. }));
        item.role == Role::Current { is_kept: true } && (item.class < Some(*class) || is_under_way)
    };
    match transition.filter(|transition| removal.is_none() || comes_first(transition)) {
        Some((class, index)) => Some((Act::Move(class), index)),
        None => removal.map(|index| (Act::Remove, index)),
    }
}

fn removes(rule: &LifecycleRule, item: &Item, calendar: Calendar) -> bool {
    let has_come = |when| calendar.has_come(when, item.since);
    let is_old = |newer| {
        let has_come = |when| calendar.has_come_for_noncurrent(when, item.since, newer);
        rule.noncurrent_expiration.is_some_and(has_come)
    };
    match item.role {
        // A lock keeps a version, and does not keep a marker from being put on top of it.
        Role::Current { .. } => rule.expiration.is_some_and(has_come),
        Role::Noncurrent { newer, lock } => {
            is_old(newer) && !lock.is_some_and(|lock| lock.is_in_force(calendar.now))
        }
        Role::NoncurrentMarker { newer } => is_old(newer),
        Role::CoveringMarker => false,
        Role::LoneMarker => {
            let by_age = rule.expiration.filter(|when| matches!(when, When::Days(_)));
            rule.expires_lone_markers || by_age.is_some_and(has_come)
        }
        Role::Upload => rule.abort_uploads_after_days.map(When::Days).is_some_and(has_come),
    }
}

/// The last class that `rule` has a transition due to.
fn moves_to(rule: &LifecycleRule, item: &Item, calendar: Calendar) -> Option<StorageClass> {
    if item.size < TRANSITION_MIN_BYTES && !limits_size(&rule.filter) {
        return None;
    }
    match item.role {
        Role::Current { .. } => {
            let due = rule.transitions.iter().filter(|it| calendar.has_come(it.when, item.since));
            due.map(|transition| transition.class).max()
        }
        Role::Noncurrent { newer, .. } => {
            let all = rule.noncurrent_transitions.iter();
            let due = all.filter(|it| calendar.has_come_for_noncurrent(it.when, item.since, newer));
            due.map(|transition| transition.class).max()
        }
        Role::NoncurrentMarker { .. } | Role::CoveringMarker | Role::LoneMarker | Role::Upload => {
            None
        }
    }
}

/// An item that reports the class already may have pieces that have not moved: its writer may have
/// named the class, or written to it since.
fn has_yet_to_move(item: &Item, class: StorageClass) -> bool {
    let has_moved = item.transitioned.is_some_and(|it| it.marking == Marking::Done);
    item.class < Some(class) || (item.class == Some(class) && !has_moved)
}
