//! Sizes, rates and times in a spec, and the rules that refuse bad ones at `kubectl apply`.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::rule;
use crate::problem::{Reason, Result};

const SIZE: &str = "^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)";
const TIME: &str = "^([0-9]{1,6}(ms|s|m|h)){1,4}$";

/// Text, or a whole number.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged, expecting = "a whole number, or text such as 64Mi")]
pub enum Quantity {
    Number(i64),
    Text(String),
}

impl JsonSchema for Quantity {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "x-kubernetes-int-or-string": true, "maxLength": 32 })
    }
}

impl Quantity {
    fn parse<T>(&self, field: &str, parse: fn(&str) -> Result<T, berth_units::Error>) -> Result<T> {
        let parsed = match self {
            Self::Number(number) => parse(&number.to_string()),
            Self::Text(text) => parse(text),
        };
        parsed.map_err(|error| Reason::InvalidSpec.because(format!("{field}: {error}")))
    }

    pub fn bytes(&self, field: &str) -> Result<u64> {
        self.parse(field, berth_units::size)
    }

    pub fn rate(&self, field: &str) -> Result<u64> {
        self.parse(field, berth_units::rate)
    }

    pub fn time(&self, field: &str) -> Result<Duration> {
        self.parse(field, berth_units::duration)
    }
}

/// CEL for the bytes in a well-formed size or rate.
fn bytes(field: &str) -> String {
    format!(
        "quantity(string({field}).find('^[0-9.]+([KMGTP]i|[kMGTP])?') + (string({field}).matches('K(B|/|$)') ? 'k' : ''))"
    )
}

/// A rule on the form, and one on the value that holds of anything malformed.
fn rules(form: &str, advice: &str, holds: &str, message: &str) -> [Value; 2] {
    let formed = format!("string(self).matches('{form}')");
    [rule(&formed, advice), rule(&format!("!{formed} || ({holds})"), message)]
}

fn size_rules_with(holds: &str, message: &str) -> [Value; 2] {
    rules(&format!("{SIZE}$"), "write a size as 64Mi, 10Gi or 500MB", holds, message)
}

pub fn size_rules() -> [Value; 2] {
    size_rules_with(
        &format!("{}.compareTo(quantity('0')) > 0", bytes("self")),
        "must be more than 0",
    )
}

pub fn stripe_rules() -> [Value; 2] {
    let size = bytes("self");
    let holds = format!(
        "[{size}.asApproximateFloat()].all(size, size >= 65536.0 && size <= 16777216.0 && int(size) % 4096 == 0)"
    );
    size_rules_with(&holds, "must be a multiple of 4Ki, from 64Ki to 16Mi")
}

pub fn rate_rules() -> [Value; 2] {
    let holds = format!("{}.compareTo(quantity('100k')) >= 0", bytes("self"));
    rules(
        &format!("{SIZE}(/s)?$"),
        "write bytes a second as 200MB/s or 64Mi",
        &holds,
        "must be at least 100kB/s",
    )
}

pub fn time_rules(least: &str, most: &str) -> [Value; 2] {
    let holds = format!(
        "duration(string(self)) >= duration('{least}') && duration(string(self)) <= duration('{most}')"
    );
    rules(
        TIME,
        "write a time with its unit, as 30s, 5m or 1h30m",
        &holds,
        &format!("must be from {least} to {most}"),
    )
}
