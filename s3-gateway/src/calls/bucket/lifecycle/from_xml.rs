//! Reads a lifecycle rule. This refuses what has no meaning, and the cluster checks the values.

use berth_client::{
    ErrorKind, LifecycleFilter, LifecycleRule, Noncurrent, StorageClass, Transition, When,
};
use s3s::dto::{self, ExpirationStatus, LifecycleRuleAndOperator, Timestamp, TimestampFormat};

use super::spelling::Spelling;
use crate::error::{Result, bad_argument, refuse};
use crate::http::xml::Document;

impl Document for dto::BucketLifecycleConfiguration {
    const CHILDREN: &[(&str, &str)] = &[
        ("LifecycleConfiguration", "Rule"),
        (
            "Rule",
            "AbortIncompleteMultipartUpload Expiration Filter ID NoncurrentVersionExpiration \
             NoncurrentVersionTransition Prefix Status Transition",
        ),
        ("AbortIncompleteMultipartUpload", "DaysAfterInitiation"),
        ("And", "ObjectSizeGreaterThan ObjectSizeLessThan Prefix Tag"),
        ("Expiration", "Date Days ExpiredObjectDeleteMarker"),
        ("Filter", "And ObjectSizeGreaterThan ObjectSizeLessThan Prefix Tag"),
        ("NoncurrentVersionExpiration", "NewerNoncurrentVersions NoncurrentDays"),
        ("NoncurrentVersionTransition", "NewerNoncurrentVersions NoncurrentDays StorageClass"),
        ("Tag", "Key Value"),
        ("Transition", "Date Days StorageClass"),
    ];
}

pub fn rule(given: dto::LifecycleRule, minimum_size_varies: bool) -> Result<LifecycleRule> {
    let mut spelling = Spelling { minimum_size_varies, ..Spelling::default() };
    let mut rule = LifecycleRule::new(given.id.unwrap_or_default());
    rule.enabled = match given.status.as_str() {
        ExpirationStatus::ENABLED => true,
        ExpirationStatus::DISABLED => false,
        _ => refuse!(MalformedXML, "a rule's Status is Enabled or Disabled"),
    };

    rule.has_bare_prefix = given.prefix.is_some();
    spelling.has_and = given.filter.as_ref().is_some_and(|filter| filter.and.is_some());
    let conditions = conditions(given.prefix, given.filter)?;
    spelling.names_prefix = conditions.prefix.is_some();
    rule.filter = filter(conditions)?;

    if let Some(dto::LifecycleExpiration { date, days, expired_object_delete_marker }) =
        given.expiration
    {
        spelling.names_markers = expired_object_delete_marker.is_some();
        rule.expires_lone_markers = expired_object_delete_marker == Some(true);
        rule.expiration = when(days, date)?;
        match (rule.expiration, expired_object_delete_marker) {
            (Some(_), Some(true)) | (None, None) => refuse!(
                MalformedXML,
                "an Expiration has one of Days, Date and ExpiredObjectDeleteMarker"
            ),
            _ => {}
        }
    }
    for dto::Transition { date, days, storage_class } in given.transitions.unwrap_or_default() {
        let when = required("a Transition", "Days or a Date", when(days, date)?)?;
        rule.transitions.push(Transition::new(when, class(storage_class)?));
    }
    if let Some(expiration) = given.noncurrent_version_expiration {
        rule.noncurrent_expiration =
            Some(noncurrent(expiration.noncurrent_days, expiration.newer_noncurrent_versions)?);
    }
    for transition in given.noncurrent_version_transitions.unwrap_or_default() {
        let when = noncurrent(transition.noncurrent_days, transition.newer_noncurrent_versions)?;
        rule.noncurrent_transitions.push(Transition::new(when, class(transition.storage_class)?));
    }
    if let Some(abort) = given.abort_incomplete_multipart_upload {
        let days = unsigned("DaysAfterInitiation", abort.days_after_initiation)?;
        rule.abort_uploads_after_days =
            Some(required("an AbortIncompleteMultipartUpload", "DaysAfterInitiation", days)?);
    }
    rule.s3_spelling = spelling.bits();
    Ok(rule)
}

/// A rule's conditions, in whichever form it has them.
fn conditions(
    bare_prefix: Option<String>,
    filter: Option<dto::LifecycleRuleFilter>,
) -> Result<LifecycleRuleAndOperator> {
    let filter = match (bare_prefix, filter) {
        (None, Some(filter)) => filter,
        (prefix @ Some(_), None) => dto::LifecycleRuleFilter { prefix, ..Default::default() },
        // A rule whose filter was forgotten must not delete every object.
        _ => refuse!(MalformedXML, "a rule has either a Filter, which may be empty, or a Prefix"),
    };
    let given = [
        filter.and.is_some(),
        filter.prefix.is_some(),
        filter.tag.is_some(),
        filter.object_size_greater_than.is_some(),
        filter.object_size_less_than.is_some(),
    ];
    if given.into_iter().filter(|is_given| *is_given).count() > 1 {
        refuse!(MalformedXML, "a Filter has one element: put several conditions in an And");
    }
    Ok(filter.and.unwrap_or(LifecycleRuleAndOperator {
        object_size_greater_than: filter.object_size_greater_than,
        object_size_less_than: filter.object_size_less_than,
        prefix: filter.prefix,
        tags: filter.tag.map(|tag| vec![tag]),
    }))
}

fn filter(conditions: LifecycleRuleAndOperator) -> Result<LifecycleFilter> {
    let mut filter = LifecycleFilter::default();
    filter.prefix = conditions.prefix.unwrap_or_default();
    for dto::Tag { key, value } in conditions.tags.unwrap_or_default() {
        filter.tags.push((required("a Tag", "a Key", key)?, value.unwrap_or_default()));
    }
    filter.larger_than_bytes =
        unsigned("ObjectSizeGreaterThan", conditions.object_size_greater_than)?;
    filter.smaller_than_bytes = unsigned("ObjectSizeLessThan", conditions.object_size_less_than)?;
    Ok(filter)
}

fn when(days: Option<i32>, date: Option<Timestamp>) -> Result<Option<When>> {
    match (unsigned("Days", days)?, date) {
        (Some(_), Some(_)) => refuse!(MalformedXML, "an action has Days or a Date, not both"),
        (None, Some(date)) => Ok(Some(When::Date(unix_ms(&date)?))),
        (days, None) => Ok(days.map(When::Days)),
    }
}

fn unix_ms(date: &Timestamp) -> Result<u64> {
    // s3s gives a time only as text, or as a type of a crate that the gateway does not use.
    let mut seconds = Vec::new();
    _ = date.format(TimestampFormat::EpochSeconds, &mut seconds);
    match String::from_utf8_lossy(&seconds).parse::<u64>() {
        Ok(seconds) => Ok(seconds * 1000),
        Err(_) => refuse!(InvalidArgument, "a Date is at midnight UTC, from 1970 on"),
    }
}

fn noncurrent(days: Option<i32>, newer: Option<i32>) -> Result<Noncurrent> {
    let days = unsigned("NoncurrentDays", days)?;
    let days = required("an action on noncurrent versions", "NoncurrentDays", days)?;
    Ok(Noncurrent::new(days, unsigned("NewerNoncurrentVersions", newer)?))
}

fn class(given: Option<dto::TransitionStorageClass>) -> Result<StorageClass> {
    let name = required("a transition", "a StorageClass", given)?;
    name.as_str().parse().or_else(|error: berth_client::Error| match error.kind() {
        ErrorKind::Unsupported => Err(error.into()),
        _ => refuse!(MalformedXML, "{error}"),
    })
}

fn required<T>(parent: &str, child: &str, value: Option<T>) -> Result<T> {
    match value {
        Some(value) => Ok(value),
        None => refuse!(MalformedXML, "{parent} needs {child}"),
    }
}

fn unsigned<Signed: Copy + ToString, T: TryFrom<Signed>>(
    element: &str,
    value: Option<Signed>,
) -> Result<Option<T>> {
    let convert =
        |value| T::try_from(value).map_err(|_| bad_argument(element, value, "cannot be negative"));
    value.map(convert).transpose()
}
