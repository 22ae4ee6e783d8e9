//! Lifecycle rules in the JSON that `aws s3api get-bucket-lifecycle-configuration` prints, and that
//! its `put-bucket-lifecycle-configuration` takes.

use anyhow::{Context, Result, bail, ensure};
use berth_client::{LifecycleFilter, LifecycleRule, Noncurrent, Transition, When};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::moment;
use crate::units::show_time;

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Configuration {
    rules: Vec<Rule>,
    #[serde(default, rename = "TransitionDefaultMinimumObjectSize", skip_serializing)]
    _minimum_size: Option<MinimumSize>,
}

/// The two differ only for storage classes that Berth lacks.
#[derive(Deserialize)]
enum MinimumSize {
    #[serde(rename = "all_storage_classes_128K")]
    AllClasses,
    #[serde(rename = "varies_by_storage_class")]
    VariesByClass,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Rule {
    #[serde(default, rename = "ID")]
    id: String,
    status: Status,
    prefix: Option<String>,
    filter: Option<Filter>,
    expiration: Option<Expiration>,
    transitions: Option<Vec<CurrentTransition>>,
    noncurrent_version_expiration: Option<NoncurrentExpiration>,
    noncurrent_version_transitions: Option<Vec<NoncurrentTransition>>,
    abort_incomplete_multipart_upload: Option<Abort>,
}

#[derive(PartialEq, Deserialize, Serialize)]
enum Status {
    Enabled,
    Disabled,
}

/// It has one condition, or `and`. Only that has `tags`.
#[derive(Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Filter {
    prefix: Option<String>,
    tag: Option<Tag>,
    tags: Option<Vec<Tag>>,
    object_size_greater_than: Option<u64>,
    object_size_less_than: Option<u64>,
    and: Option<Box<Filter>>,
}

#[derive(PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Tag {
    key: String,
    value: String,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Expiration {
    days: Option<u32>,
    date: Option<String>,
    expired_object_delete_marker: Option<bool>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct CurrentTransition {
    days: Option<u32>,
    date: Option<String>,
    storage_class: String,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct NoncurrentExpiration {
    noncurrent_days: u32,
    newer_noncurrent_versions: Option<u32>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct NoncurrentTransition {
    noncurrent_days: u32,
    newer_noncurrent_versions: Option<u32>,
    storage_class: String,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Abort {
    days_after_initiation: u32,
}

pub fn parse(text: &str) -> Result<Vec<LifecycleRule>> {
    let Configuration { rules, .. } = serde_json::from_str(text)?;
    let read = |(number, rule): (u32, Rule)| rule.read().with_context(|| format!("rule {number}"));
    (1..).zip(rules).map(read).collect()
}

pub fn to_json(rules: &[LifecycleRule]) -> Result<Value> {
    let rules = rules.iter().map(Rule::of).collect();
    let mut json = serde_json::to_value(Configuration { rules, _minimum_size: None })?;
    drop_nulls(&mut json);
    Ok(json)
}

/// The AWS tools refuse a field that is null.
fn drop_nulls(json: &mut Value) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        _ => {}
    }
}

fn read_when(days: Option<u32>, date: Option<String>) -> Result<Option<When>> {
    match (days, date) {
        (None, None) => Ok(None),
        (Some(days), None) => Ok(Some(When::Days(days))),
        (None, Some(date)) => Ok(Some(When::Date(moment::date(&date)?))),
        (Some(_), Some(_)) => bail!("an action has Days or a Date, and not both"),
    }
}

fn days_and_date(when: Option<When>) -> (Option<u32>, Option<String>) {
    match when {
        Some(When::Days(days)) => (Some(days), None),
        Some(When::Date(unix_ms)) => (None, Some(show_time(unix_ms))),
        _ => (None, None),
    }
}

fn if_any<T>(items: impl Iterator<Item = T>) -> Option<Vec<T>> {
    Some(Vec::from_iter(items)).filter(|items| !items.is_empty())
}

impl Rule {
    fn read(self) -> Result<LifecycleRule> {
        let mut rule = LifecycleRule::new(self.id);
        rule.enabled = self.status == Status::Enabled;
        rule.has_bare_prefix = self.prefix.is_some();
        match (self.prefix, self.filter) {
            (Some(prefix), None) => rule.filter.prefix = prefix,
            (None, Some(filter)) => rule.filter = filter.read()?,
            (None, None) => bail!(r#"it needs a Filter: for all objects, write "Filter": {{}}"#),
            (Some(_), Some(_)) => bail!("it has a Filter, so its Prefix belongs in that"),
        }
        if let Some(Expiration { days, date, expired_object_delete_marker }) = self.expiration {
            rule.expiration = read_when(days, date)?;
            rule.expires_lone_markers = expired_object_delete_marker == Some(true);
            let is_empty = rule.expiration.is_none() && expired_object_delete_marker.is_none();
            ensure!(!is_empty, "its Expiration needs Days, a Date or ExpiredObjectDeleteMarker");
        }
        for transition in self.transitions.unwrap_or_default() {
            let when = read_when(transition.days, transition.date)?;
            let when = when.context("a transition needs Days or a Date")?;
            rule.transitions.push(Transition::new(when, transition.storage_class.parse()?));
        }
        rule.noncurrent_expiration = self
            .noncurrent_version_expiration
            .map(|it| Noncurrent::new(it.noncurrent_days, it.newer_noncurrent_versions));
        for it in self.noncurrent_version_transitions.unwrap_or_default() {
            let when = Noncurrent::new(it.noncurrent_days, it.newer_noncurrent_versions);
            rule.noncurrent_transitions.push(Transition::new(when, it.storage_class.parse()?));
        }
        rule.abort_uploads_after_days =
            self.abort_incomplete_multipart_upload.map(|abort| abort.days_after_initiation);
        Ok(rule)
    }

    fn of(rule: &LifecycleRule) -> Self {
        let (days, date) = days_and_date(rule.expiration);
        let expired_object_delete_marker = rule.expires_lone_markers.then_some(true);
        let expires = rule.expiration.is_some() || rule.expires_lone_markers;
        let transitions = rule.transitions.iter().map(|transition| {
            let (days, date) = days_and_date(Some(transition.when));
            CurrentTransition { days, date, storage_class: transition.class.to_string() }
        });
        let noncurrent_transitions =
            rule.noncurrent_transitions.iter().map(|transition| NoncurrentTransition {
                noncurrent_days: transition.when.days,
                newer_noncurrent_versions: transition.when.keep_newer,
                storage_class: transition.class.to_string(),
            });
        Self {
            id: rule.id.clone(),
            status: if rule.enabled { Status::Enabled } else { Status::Disabled },
            prefix: None,
            filter: Some(Filter::of(&rule.filter)),
            expiration: expires.then_some(Expiration { days, date, expired_object_delete_marker }),
            transitions: if_any(transitions),
            noncurrent_version_expiration: rule.noncurrent_expiration.map(|when| {
                NoncurrentExpiration {
                    noncurrent_days: when.days,
                    newer_noncurrent_versions: when.keep_newer,
                }
            }),
            noncurrent_version_transitions: if_any(noncurrent_transitions),
            abort_incomplete_multipart_upload: rule
                .abort_uploads_after_days
                .map(|days_after_initiation| Abort { days_after_initiation }),
        }
    }
}

impl Filter {
    fn read(mut self) -> Result<LifecycleFilter> {
        if let Some(and) = self.and.take() {
            ensure!(self == Self::default(), "a Filter with And has all its conditions in that");
            return and.read();
        }
        let tags = self.tag.into_iter().chain(self.tags.unwrap_or_default());
        let mut filter = LifecycleFilter::default();
        filter.prefix = self.prefix.unwrap_or_default();
        filter.tags = tags.map(|Tag { key, value }| (key, value)).collect();
        filter.larger_than_bytes = self.object_size_greater_than;
        filter.smaller_than_bytes = self.object_size_less_than;
        Ok(filter)
    }

    fn of(filter: &LifecycleFilter) -> Self {
        let mut tags = filter.tags.iter().cloned().map(|(key, value)| Tag { key, value });
        let untagged = Self {
            prefix: Some(filter.prefix.clone()).filter(|prefix| !prefix.is_empty()),
            object_size_greater_than: filter.larger_than_bytes,
            object_size_less_than: filter.smaller_than_bytes,
            ..Self::default()
        };
        let sizes = filter.larger_than_bytes.iter().chain(&filter.smaller_than_bytes);
        if tags.len() + sizes.count() + untagged.prefix.iter().len() <= 1 {
            return Self { tag: tags.next(), ..untagged };
        }
        Self { and: Some(Box::new(Self { tags: if_any(tags), ..untagged })), ..Self::default() }
    }
}
