//! Sizes, rates and times in a spec, and the checks that refuse bad ones at `kubectl apply`.
//!
//! Before Kubernetes 1.34, the API server costs a CEL rule as if a field that takes a number or text
//! held 3 MB, whatever its `maxLength`. One pass over such a field then takes 0.3% of the whole
//! definition's budget, and a regular expression makes a pass for each four of its characters. So
//! the exact form is left to the schema's `pattern`, which costs nothing. One short rule checks the
//! range, and says in plain words what is wanted.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::json;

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

fn constrain(schema: &mut Schema, pattern: &str, holds: &str, message: &str) {
    schema.insert("pattern".into(), pattern.into());
    schema.insert("x-kubernetes-validations".into(), json!([rule(holds, message)]));
}

/// CEL that is true if `holds` is of `bytes`, the number of bytes in a size or rate.
fn of_bytes(holds: &str) -> String {
    // Kubernetes' own quantities end before the B, and spell a thousand with a small k alone.
    let text = "self.find('^[^B/]+').replace('K', 'k').replace('ki', 'Ki')";
    let parsed =
        format!("[{text}].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)");
    format!("(type(self) == int ? [double(self)] : {parsed}).all(bytes, {holds})")
}

pub fn size(schema: &mut Schema) {
    let message = "write a size as 64Mi, 10Gi or 500MB; it must be more than 0";
    constrain(schema, &format!("{SIZE}$"), &of_bytes("bytes >= 1.0"), message);
}

/// For a size in a long list, where a rule would cost too much.
pub fn size_by_pattern(schema: &mut Schema) {
    schema.insert("pattern".into(), format!("{SIZE}$").into());
    schema.insert("minimum".into(), 0.into());
}

pub fn stripe_size(schema: &mut Schema) {
    let holds = "bytes >= 65536.0 && bytes <= 16777216.0 && int(bytes) % 4096 == 0";
    let message = "write a size as 256Ki or 4Mi; it must be a multiple of 4Ki, from 64Ki to 16Mi";
    constrain(schema, &format!("{SIZE}$"), &of_bytes(holds), message);
}

pub fn rate(schema: &mut Schema) {
    let message = "write bytes a second as 200MB/s or 64Mi; it must be at least 100kB/s";
    constrain(schema, &format!("{SIZE}(/s)?$"), &of_bytes("bytes >= 100000.0"), message);
}

pub fn time(least: &'static str, most: &'static str) -> impl Fn(&mut Schema) {
    move |schema| {
        let holds = format!(
            "type(self) == string && self.matches('^([0-9]+(ms|[smh]))+$') \
             && duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"
        );
        let message = format!(
            "write a time with its unit, as 30s, 5m or 1h30m; it must be from {least} to {most}"
        );
        constrain(schema, TIME, &holds, &message);
    }
}
