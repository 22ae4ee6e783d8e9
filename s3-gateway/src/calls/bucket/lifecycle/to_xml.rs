//! Writes a lifecycle rule as it was sent. One that was set natively gets the shortest form.

use berth_client::{LifecycleFilter, LifecycleRule, Noncurrent, StorageClass, Transition, When};
use berth_types::lifecycle::limits_size;
use s3s::dto::{self, ExpirationStatus, Timestamp};

use super::spelling::Spelling;
use crate::http::answer;

pub fn rule(rule: LifecycleRule) -> dto::LifecycleRule {
    let spelling = Spelling::of(&rule);
    let status = if rule.enabled { ExpirationStatus::ENABLED } else { ExpirationStatus::DISABLED };
    let expiration = expiration(&rule, spelling);
    // A native client may have added a condition that the older form has no place for.
    let has_only_prefix = rule.filter.tags.is_empty() && !limits_size(&rule.filter);
    let (prefix, filter) = if rule.has_bare_prefix && has_only_prefix {
        (Some(rule.filter.prefix), None)
    } else {
        (None, Some(filter(rule.filter, spelling)))
    };
    dto::LifecycleRule {
        id: Some(rule.id),
        status: ExpirationStatus::from_static(status),
        prefix,
        filter,
        expiration,
        transitions: Some(rule.transitions.into_iter().map(transition).collect()),
        noncurrent_version_expiration: rule.noncurrent_expiration.map(noncurrent_expiration),
        noncurrent_version_transitions: Some(
            rule.noncurrent_transitions.into_iter().map(noncurrent_transition).collect(),
        ),
        abort_incomplete_multipart_upload: rule.abort_uploads_after_days.map(|days| {
            dto::AbortIncompleteMultipartUpload { days_after_initiation: Some(signed(days)) }
        }),
    }
}

fn filter(filter: LifecycleFilter, spelling: Spelling) -> dto::LifecycleRuleFilter {
    let size = |bytes: u64| bytes.try_into().unwrap_or(i64::MAX);
    let object_size_greater_than = filter.larger_than_bytes.map(size);
    let object_size_less_than = filter.smaller_than_bytes.map(size);
    let prefix = Some(filter.prefix).filter(|prefix| spelling.names_prefix || !prefix.is_empty());
    let tag = |(key, value)| dto::Tag { key: Some(key), value: Some(value) };
    let mut tags: Vec<_> = filter.tags.into_iter().map(tag).collect();
    let conditions = tags.len()
        + usize::from(prefix.is_some())
        + usize::from(object_size_greater_than.is_some())
        + usize::from(object_size_less_than.is_some());
    if spelling.has_and || conditions > 1 {
        let and = dto::LifecycleRuleAndOperator {
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tags: Some(tags),
        };
        return dto::LifecycleRuleFilter { and: Some(and), ..Default::default() };
    }
    dto::LifecycleRuleFilter {
        and: None,
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tag: tags.pop(),
    }
}

fn expiration(rule: &LifecycleRule, spelling: Spelling) -> Option<dto::LifecycleExpiration> {
    let names_markers = rule.expires_lone_markers || spelling.names_markers;
    (rule.expiration.is_some() || names_markers).then(|| dto::LifecycleExpiration {
        date: rule.expiration.and_then(date),
        days: rule.expiration.and_then(days),
        expired_object_delete_marker: names_markers.then_some(rule.expires_lone_markers),
    })
}

fn transition(Transition { when, class, .. }: Transition<When>) -> dto::Transition {
    dto::Transition { date: date(when), days: days(when), storage_class: class_name(class) }
}

fn noncurrent_expiration(when: Noncurrent) -> dto::NoncurrentVersionExpiration {
    dto::NoncurrentVersionExpiration {
        newer_noncurrent_versions: when.keep_newer.map(signed),
        noncurrent_days: Some(signed(when.days)),
    }
}

fn noncurrent_transition(
    Transition { when, class, .. }: Transition<Noncurrent>,
) -> dto::NoncurrentVersionTransition {
    dto::NoncurrentVersionTransition {
        newer_noncurrent_versions: when.keep_newer.map(signed),
        noncurrent_days: Some(signed(when.days)),
        storage_class: class_name(class),
    }
}

fn days(when: When) -> Option<i32> {
    if let When::Days(days) = when { Some(signed(days)) } else { None }
}

fn date(when: When) -> Option<Timestamp> {
    if let When::Date(unix_ms) = when { answer::timestamp(unix_ms) } else { None }
}

fn class_name(class: StorageClass) -> Option<dto::TransitionStorageClass> {
    Some(dto::TransitionStorageClass::from_static(class.as_str()))
}

fn signed(count: u32) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}
