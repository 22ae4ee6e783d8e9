//! Refuses the lifecycle rules that S3 refuses.

use std::collections::BTreeSet;

use super::{
    DATE_MAX_UNIX_MS, DAY_MS, LifecycleFilter, LifecycleRule, Noncurrent, StorageClass, When,
    limits_size,
};
use crate::Result;
use crate::codec::encode;
use crate::error::require;
use crate::limits::{LIFECYCLE_MAX_BYTES, LIFECYCLE_RULES_MAX, NAME_MAX_BYTES, check_count};

const ID_MAX_CHARS: usize = 255;
const TAGS_MAX: usize = 10;
const TAG_KEY_MAX_CHARS: usize = 128;
const TAG_VALUE_MAX_CHARS: usize = 256;
const KEEP_NEWER_MAX: u32 = 100;
/// S3 writes days as signed 32-bit numbers, and sizes as signed 64-bit ones.
const DAYS_MAX: u32 = i32::MAX as u32;
const SIZE_MAX_BYTES: u64 = i64::MAX as u64;

/// Checks all the rules of a locker. The error names the rule that is at fault.
pub fn check_rules(rules: &[LifecycleRule]) -> Result<()> {
    check_count("lifecycle rules", rules.len(), LIFECYCLE_RULES_MAX)?;
    let mut ids = BTreeSet::new();
    for (number, rule) in (1..).zip(rules) {
        let id = &rule.id;
        check_count("characters in a lifecycle rule's id", id.chars().count(), ID_MAX_CHARS)?;
        require(id.is_empty() || ids.insert(id), || {
            format!("two lifecycle rules have the id {id:?}")
        })?;
        check_rule(rule).map_err(|error| {
            let name = if id.is_empty() { number.to_string() } else { format!("{id:?}") };
            error.kind().because(format!("lifecycle rule {name}: {error}"))
        })?;
    }
    check_count("bytes of lifecycle rules", encode(rules).len(), LIFECYCLE_MAX_BYTES)
}

fn check_rule(rule: &LifecycleRule) -> Result<()> {
    check_filter(&rule.filter)?;
    let has_action_on_objects = rule.expiration.is_some()
        || rule.noncurrent_expiration.is_some()
        || !rule.transitions.is_empty()
        || !rule.noncurrent_transitions.is_empty();
    let has_other_action = rule.expires_lone_markers || rule.abort_uploads_after_days.is_some();
    require(has_action_on_objects || has_other_action, || "it needs at least one action".into())?;
    let is_by_name = rule.filter.tags.is_empty() && !limits_size(&rule.filter);
    require(is_by_name || !has_other_action, || {
        "uploads and delete markers have no tags or size to filter by: give them a rule of their own"
            .into()
    })?;
    require(!rule.expires_lone_markers || rule.expiration.is_none(), || {
        "it cannot expire both objects and lone delete markers: use two rules".into()
    })?;
    if let Some(days) = rule.abort_uploads_after_days {
        check_days("aborting uploads", days, 1)?;
    }

    let transitions = rule.transitions.iter().map(|transition| (transition.class, transition.when));
    check_schedule(transitions.collect(), rule.expiration)?;
    check_noncurrent(rule)
        .map_err(|error| error.kind().because(format!("for noncurrent versions, {error}")))
}

fn check_noncurrent(rule: &LifecycleRule) -> Result<()> {
    let in_days = |Noncurrent { days, keep_newer }| {
        let keep = keep_newer.unwrap_or(1);
        require((1..=KEEP_NEWER_MAX).contains(&keep), || {
            format!("1 to {KEEP_NEWER_MAX} newer ones can be kept, not {keep}")
        })?;
        Ok(When::Days(days))
    };
    let transitions = rule.noncurrent_transitions.iter();
    let transitions =
        transitions.map(|transition| Ok((transition.class, in_days(transition.when)?)));
    let expiration = rule.noncurrent_expiration.map(in_days).transpose()?;
    check_schedule(transitions.collect::<Result<_>>()?, expiration)
}

fn check_filter(filter: &LifecycleFilter) -> Result<()> {
    check_count("bytes in a prefix", filter.prefix.len(), NAME_MAX_BYTES)?;
    check_count("tags in a filter", filter.tags.len(), TAGS_MAX)?;
    let mut keys = BTreeSet::new();
    for (key, value) in &filter.tags {
        require(!key.is_empty(), || "a tag's key cannot be empty".into())?;
        check_count("characters in a tag's key", key.chars().count(), TAG_KEY_MAX_CHARS)?;
        check_count("characters in a tag's value", value.chars().count(), TAG_VALUE_MAX_CHARS)?;
        require(keys.insert(key), || format!("its filter has the tag {key:?} twice"))?;
    }
    let larger_than = filter.larger_than_bytes.unwrap_or(0);
    let smaller_than = filter.smaller_than_bytes.unwrap_or(SIZE_MAX_BYTES);
    require(smaller_than <= SIZE_MAX_BYTES, || format!("a size is at most {SIZE_MAX_BYTES}"))?;
    require(larger_than < smaller_than, || {
        format!("its upper size of {smaller_than} must be above its lower size of {larger_than}")
    })
}

/// Each transition must come after those to earlier classes, and the expiry after them all.
fn check_schedule(
    mut transitions: Vec<(StorageClass, When)>,
    expiration: Option<When>,
) -> Result<()> {
    transitions.sort_by_key(|(class, _)| *class);
    let mut actions = Vec::new();
    for (class, when) in transitions {
        let action = format!("the transition to {class}");
        check_when(&action, when, 0)?;
        let is_repeated = actions.last().is_some_and(|(last, _)| *last == action);
        require(!is_repeated, || format!("it has two transitions to {class}"))?;
        actions.push((action, when));
    }
    if let Some(when) = expiration {
        check_when("the expiry", when, 1)?;
        actions.push(("the expiry".into(), when));
    }
    for ((earlier, first), (later, second)) in actions.iter().zip(actions.iter().skip(1)) {
        let is_in_order = match (first, second) {
            (When::Days(first), When::Days(second)) => first < second,
            (When::Date(first), When::Date(second)) => first < second,
            _ => return require(false, || "it cannot mix days and dates".into()),
        };
        require(is_in_order, || format!("{later} must come after {earlier}"))?;
    }
    Ok(())
}

fn check_when(action: &str, when: When, fewest_days: u32) -> Result<()> {
    match when {
        When::Days(days) => check_days(action, days, fewest_days),
        When::Date(unix_ms) => {
            require(unix_ms.is_multiple_of(DAY_MS) && unix_ms <= DATE_MAX_UNIX_MS, || {
                format!("the date of {action} must be a midnight UTC, before the year 10000")
            })
        }
    }
}

fn check_days(action: &str, days: u32, fewest: u32) -> Result<()> {
    require((fewest..=DAYS_MAX).contains(&days), || {
        format!("{action} takes {fewest} to {DAYS_MAX} days, not {days}")
    })
}
