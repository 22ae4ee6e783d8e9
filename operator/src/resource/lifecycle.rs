//! The lifecycle rules in a `Locker`. Their fields are named after S3's.
//!
//! The API server multiplies the cost of a CEL rule by the most rules that a spec can have, so those
//! here are the cheap ones. The cluster checks the rest, such as the order of transitions.

use std::collections::BTreeMap;

use berth_client::{LifecycleFilter, LifecycleRule, Noncurrent, Transition, When};
use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::quantity::{self, Quantity};
use super::rule;
use crate::problem::{Reason, Result};

const ONE_TIME: &str = "give either days or date";
const HAS_ACTION: &str = "has(self.expiration) || self.expiredDeleteMarkers || size(self.transitions) > 0 \
    || has(self.noncurrentExpiration) || size(self.noncurrentTransitions) > 0 || has(self.abortUploads)";
const TAGGED: &str = "has(self.filter) && size(self.filter.tags) > 0";
const SIZED: &str =
    "has(self.filter) && (has(self.filter.largerThan) || has(self.filter.smallerThan))";

/// One rule: which objects it covers, and what is done to them when.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule(HAS_ACTION, "a rule needs an action, such as expiration"),
    rule("!(has(self.expiration) && self.expiredDeleteMarkers)", "expiration and expiredDeleteMarkers need a rule each"),
    rule(&format!("!(self.expiredDeleteMarkers || has(self.abortUploads)) || !(({TAGGED}) || ({SIZED}))"), "expiredDeleteMarkers and abortUploads take no filter but a prefix"),
]))]
pub struct RuleSpec {
    /// Its name, which no other rule has.
    #[schemars(length(min = 1, max = 255))]
    id: String,
    /// A rule that is disabled does nothing.
    #[serde(default)]
    disabled: bool,
    /// What an object must match, all of it. The default is every object.
    filter: Option<FilterSpec>,
    /// When a current object is deleted. With versioning, it gets a delete marker.
    expiration: Option<ExpirationSpec>,
    /// Removes the delete markers that have no version left under them.
    #[serde(default)]
    expired_delete_markers: bool,
    /// When a current object moves to another tier.
    #[serde(default)]
    #[schemars(length(max = 4))]
    transitions: Vec<TransitionSpec>,
    /// When a version that is no longer current is deleted for good.
    noncurrent_expiration: Option<NoncurrentExpirationSpec>,
    /// When a version that is no longer current moves to another tier.
    #[serde(default)]
    #[schemars(length(max = 4))]
    noncurrent_transitions: Vec<NoncurrentTransitionSpec>,
    /// When an unfinished multipart upload is aborted.
    abort_uploads: Option<AbortSpec>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct FilterSpec {
    /// The start of its name.
    #[serde(default)]
    #[schemars(length(max = 1024))]
    prefix: String,
    /// S3 tags that it has.
    #[serde(default)]
    #[schemars(extend("maxProperties" = 10))]
    tags: BTreeMap<String, String>,
    /// A size that it is above, such as 1Mi.
    #[schemars(transform = quantity::size_by_pattern)]
    larger_than: Option<Quantity>,
    /// A size that it is below.
    #[schemars(transform = quantity::size_by_pattern)]
    smaller_than: Option<Quantity>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [rule("has(self.days) != has(self.date)", ONE_TIME)]))]
struct ExpirationSpec {
    /// Days from the object's write.
    #[schemars(range(min = 1))]
    days: Option<i32>,
    /// The day from whose start in UTC it holds, such as "2030-01-31", in quotes.
    #[schemars(extend("format" = "date"))]
    date: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [rule("has(self.days) != has(self.date)", ONE_TIME)]))]
struct TransitionSpec {
    /// Days from the object's write.
    #[schemars(range(min = 0))]
    days: Option<i32>,
    /// The day from whose start in UTC it holds, such as "2030-01-31", in quotes.
    #[schemars(extend("format" = "date"))]
    date: Option<String>,
    /// The class that it gets, which stands for a tier.
    #[schemars(extend("enum" = storage_classes()))]
    storage_class: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
struct NoncurrentExpirationSpec {
    /// Days from when it was replaced or deleted.
    #[schemars(range(min = 1))]
    days: i32,
    /// How many of each name's newest old versions are spared.
    #[schemars(range(min = 1, max = 100))]
    keep: Option<i32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct NoncurrentTransitionSpec {
    /// Days from when it was replaced or deleted.
    #[schemars(range(min = 0))]
    days: i32,
    /// How many of each name's newest old versions are spared.
    #[schemars(range(min = 1, max = 100))]
    keep: Option<i32>,
    /// The class that it gets, which stands for a tier.
    #[schemars(extend("enum" = storage_classes()))]
    storage_class: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
struct AbortSpec {
    /// Days from the upload's start.
    #[schemars(range(min = 1))]
    days: i32,
}

fn storage_classes() -> Vec<&'static str> {
    berth_client::StorageClass::ALL.iter().map(|class| class.as_str()).collect()
}

impl RuleSpec {
    pub fn rule(&self) -> Result<LifecycleRule> {
        let id = &self.id;
        self.convert().map_err(|problem| {
            Reason::InvalidSpec.because(format!("lifecycle rule {id:?}: {problem}"))
        })
    }

    fn convert(&self) -> Result<LifecycleRule> {
        if self.id.is_empty() {
            return Err(Reason::InvalidSpec.because("its id is empty"));
        }
        let mut rule = LifecycleRule::new(&self.id);
        rule.enabled = !self.disabled;
        rule.filter = self.filter.as_ref().map(FilterSpec::filter).transpose()?.unwrap_or_default();
        rule.expiration = self.expiration.as_ref().map(|it| when(it.days, &it.date)).transpose()?;
        rule.expires_lone_markers = self.expired_delete_markers;
        for TransitionSpec { days, date, storage_class } in &self.transitions {
            rule.transitions.push(Transition::new(when(*days, date)?, storage_class.parse()?));
        }
        rule.noncurrent_expiration = self
            .noncurrent_expiration
            .as_ref()
            .map(|it| noncurrent(it.days, it.keep))
            .transpose()?;
        for NoncurrentTransitionSpec { days, keep, storage_class } in &self.noncurrent_transitions {
            let transition = Transition::new(noncurrent(*days, *keep)?, storage_class.parse()?);
            rule.noncurrent_transitions.push(transition);
        }
        rule.abort_uploads_after_days =
            self.abort_uploads.as_ref().map(|it| count("days", it.days)).transpose()?;
        Ok(rule)
    }
}

impl FilterSpec {
    fn filter(&self) -> Result<LifecycleFilter> {
        let bytes = |size: &Option<Quantity>, field| size.as_ref().map(|it| it.bytes(field));
        let mut filter = LifecycleFilter::default();
        filter.prefix.clone_from(&self.prefix);
        filter.tags = self.tags.clone().into_iter().collect();
        filter.larger_than_bytes = bytes(&self.larger_than, "largerThan").transpose()?;
        filter.smaller_than_bytes = bytes(&self.smaller_than, "smallerThan").transpose()?;
        Ok(filter)
    }
}

fn count(field: &str, value: i32) -> Result<u32> {
    value.try_into().map_err(|_| Reason::InvalidSpec.because(format!("{field} cannot be negative")))
}

fn noncurrent(days: i32, keep: Option<i32>) -> Result<Noncurrent> {
    Ok(Noncurrent::new(count("days", days)?, keep.map(|keep| count("keep", keep)).transpose()?))
}

fn when(days: Option<i32>, date: &Option<String>) -> Result<When> {
    match (days, date) {
        (Some(days), None) => Ok(When::Days(count("days", days)?)),
        (None, Some(date)) => {
            let midnight = format!("{date}T00:00:00Z").parse::<Timestamp>().ok();
            let unix_ms = midnight.and_then(|at| u64::try_from(at.as_millisecond()).ok());
            let wrong = || format!("{date:?} is not a date from 1970 on: write it as 2030-01-31");
            unix_ms.map(When::Date).ok_or_else(|| Reason::InvalidSpec.because(wrong()))
        }
        _ => Err(Reason::InvalidSpec.because(ONE_TIME)),
    }
}
