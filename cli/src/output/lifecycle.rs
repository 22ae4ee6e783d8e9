//! Lifecycle rules in words, and what they have in store for one object.

use berth_client::{LifecycleFilter, LifecycleRule, Noncurrent, ObjectInfo, Tier, When};
use serde_json::{Value, json};

use super::{Column, Grid};
use crate::units::{show_size, show_time};

const COLUMNS: &[Column<LifecycleRule>] = &[
    ("id", |rule| rule.id.clone()),
    ("enabled", |rule| if rule.enabled { "yes" } else { "no" }.into()),
    ("filter", |rule| show_filter(&rule.filter)),
    ("actions", show_actions),
];

pub fn show_rules(rules: &[LifecycleRule]) -> Vec<String> {
    if rules.is_empty() { Vec::new() } else { Grid::new(COLUMNS).rows(rules) }
}

fn show_filter(filter: &LifecycleFilter) -> String {
    let mut parts = Vec::new();
    parts.extend((!filter.prefix.is_empty()).then(|| format!("prefix {}", filter.prefix)));
    parts.extend(filter.tags.iter().map(|(key, value)| format!("tag {key}={value}")));
    parts.extend(filter.larger_than_bytes.map(|bytes| format!("over {}", show_size(bytes))));
    parts.extend(filter.smaller_than_bytes.map(|bytes| format!("under {}", show_size(bytes))));
    if parts.is_empty() { "all".into() } else { parts.join(", ") }
}

fn show_actions(rule: &LifecycleRule) -> String {
    let mut parts = Vec::new();
    for transition in &rule.transitions {
        parts.push(format!("to {} {}", transition.class, show_when(transition.when)));
    }
    parts.extend(rule.expiration.map(|when| format!("expire {}", show_when(when))));
    for transition in &rule.noncurrent_transitions {
        let when = show_noncurrent(transition.when);
        parts.push(format!("noncurrent to {} {when}", transition.class));
    }
    let expiry = rule.noncurrent_expiration.map(show_noncurrent);
    parts.extend(expiry.map(|when| format!("expire noncurrent {when}")));
    parts.extend(rule.expires_lone_markers.then(|| "expire lone markers".into()));
    parts.extend(rule.abort_uploads_after_days.map(|days| format!("abort uploads after {days}d")));
    parts.join("; ")
}

fn show_when(when: When) -> String {
    match when {
        When::Days(days) => format!("after {days}d"),
        When::Date(unix_ms) => format!("from {}", show_time(unix_ms)),
        other => format!("{other:?}"),
    }
}

fn show_noncurrent(Noncurrent { days, keep_newer, .. }: Noncurrent) -> String {
    let spared = keep_newer.map(|count| format!(", but for the newest {count}"));
    format!("after {days}d{}", spared.unwrap_or_default())
}

/// Adds an object's expiry, and the tier that a transition has given it.
pub(super) fn add_to_object(
    json: &mut Value,
    columns: &mut Vec<Column<ObjectInfo>>,
    object: &ObjectInfo,
) {
    let expiry = object.expiry.as_ref();
    json["expiry"] = expiry.map(|it| json!({ "unix_ms": it.unix_ms, "rule": it.rule_id })).into();
    json["tier"] = object.tier.map(Tier::as_str).into();
    if expiry.is_some() {
        columns.push(("expires", |object| {
            let expiry = object.expiry.iter();
            expiry.map(|it| format!("{}, by rule {}", show_time(it.unix_ms), it.rule_id)).collect()
        }));
    }
    if object.tier.is_some() {
        columns.push(("tier", |object| object.tier.map_or("", Tier::as_str).into()));
    }
}
