//! GetObjectLockConfiguration and PutObjectLockConfiguration.

use std::time::Duration;

use berth_client::{DefaultRetention, LockerOptions, Versioning};
use berth_types::lock::RETENTION_MAX;
use bytes::Bytes;
use hyper::StatusCode;
use s3s::dto::{self, ObjectLockConfiguration, ObjectLockEnabled, ObjectLockRule};

use crate::context::Context;
use crate::error::{Result, bad_argument, custom, refuse};
use crate::headers::lock::{parse_mode, show_mode};
use crate::http::answer::{self, Answer};
use crate::http::xml::Document;

const DAY_S: u64 = 86_400;
/// 365.25 days, as on Berth's command line.
const YEAR_S: u64 = 31_557_600;

impl Document for ObjectLockConfiguration {
    const CHILDREN: &[(&str, &str)] = &[
        ("ObjectLockConfiguration", "ObjectLockEnabled Rule"),
        ("Rule", "DefaultRetention"),
        ("DefaultRetention", "Days Mode Years"),
    ];
}

pub async fn get(context: &Context) -> Result<Answer> {
    let Some(lock) = context.locker().info().await?.object_lock else {
        let code = "ObjectLockConfigurationNotFoundError";
        return Err(custom(StatusCode::NOT_FOUND, code, "the bucket has no object lock"));
    };
    answer::xml(&ObjectLockConfiguration {
        object_lock_enabled: Some(ObjectLockEnabled::from_static(ObjectLockEnabled::ENABLED)),
        rule: lock.default_retention.map(to_rule),
    })
}

pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let ObjectLockConfiguration { object_lock_enabled, rule } = context.parse(xml).await?;
    if object_lock_enabled.is_none_or(|word| word.as_str() != ObjectLockEnabled::ENABLED) {
        refuse!(MalformedXML, "ObjectLockEnabled must be Enabled: object lock is never turned off");
    }
    let retention = rule.map(from_rule).transpose()?;
    if context.locker().info().await?.versioning != Some(Versioning::On) {
        refuse!(InvalidBucketState, "object lock needs versioning: enable that first");
    }
    let options = LockerOptions::new().object_lock().default_retention(retention);
    context.client.update_locker(&context.request.bucket, options).await?;
    answer::ok()
}

/// A period that was set natively may be no whole number of days, and is then rounded up.
fn to_rule(DefaultRetention { mode, period, .. }: DefaultRetention) -> ObjectLockRule {
    let seconds = period.as_secs();
    let is_in_years = seconds.is_multiple_of(YEAR_S);
    let retention = dto::DefaultRetention {
        mode: Some(show_mode(mode).into()),
        days: (!is_in_years).then_some(seconds.div_ceil(DAY_S) as i32),
        years: is_in_years.then_some((seconds / YEAR_S) as i32),
    };
    ObjectLockRule { default_retention: Some(retention) }
}

fn from_rule(rule: ObjectLockRule) -> Result<DefaultRetention> {
    let dto::DefaultRetention { mode, days, years } = rule.default_retention.unwrap_or_default();
    let Some(mode) = mode.and_then(|mode| parse_mode(mode.as_str())) else {
        refuse!(MalformedXML, "a default retention's Mode is GOVERNANCE or COMPLIANCE")
    };
    let (element, count, unit_s) = match (days, years) {
        (Some(days), None) => ("Days", days, DAY_S),
        (None, Some(years)) => ("Years", years, YEAR_S),
        _ => refuse!(MalformedXML, "a default retention has either Days or Years"),
    };
    let most = RETENTION_MAX.as_secs() / unit_s;
    match u64::try_from(count) {
        Ok(count) if (1..=most).contains(&count) => {
            Ok(DefaultRetention::new(mode, Duration::from_secs(count * unit_s)))
        }
        _ => Err(bad_argument(element, count, &format!("is from 1 to {most}"))),
    }
}
