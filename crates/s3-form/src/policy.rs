//! A form's policy: until when it may be sent, with which fields, and with how large a file.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use chrono::{DateTime, Utc};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::document::{Document, Pairs};
use crate::error::{Error, Result};
use crate::fields::Fields;

/// The fields that need no condition. They carry the signature, or have no effect.
const EXEMPT: [&str; 5] = ["awsaccesskeyid", "policy", "signature", "submit", "x-amz-signature"];
const EXEMPT_PREFIX: &str = "x-ignore-";

/// What the signer of a form allows.
#[derive(Debug)]
pub struct Policy {
    /// The form is refused after this time.
    pub expiration: DateTime<Utc>,
    /// The sizes that the file may have.
    pub file_bytes: RangeInclusive<u64>,
    conditions: Vec<Condition>,
}

#[derive(Debug)]
struct Condition {
    /// The field's name, in lower case.
    field: String,
    operator: Operator,
    operand: String,
}

#[derive(Clone, Copy, Debug)]
enum Operator {
    Equals,
    StartsWith,
}

fn invalid(problem: impl Into<String>) -> Error {
    Error::BadPolicy(problem.into())
}

impl Policy {
    /// Reads the field `policy`. What it does not know is refused, and never skipped.
    pub fn from_base64(text: &str) -> Result<Self> {
        // Many encoders break their lines, and a browser then changes the line ends.
        let json = base64_simd::forgiving_decode_to_vec(text.as_bytes());
        Self::from_json(&json.map_err(|_| invalid("it is not base64"))?)
    }

    /// Reads a policy that has been decoded.
    pub fn from_json(json: &[u8]) -> Result<Self> {
        let Document { expiration, conditions } =
            serde_json::from_slice(json).map_err(|error| invalid(error.to_string()))?;
        let Ok(expiration) = DateTime::parse_from_rfc3339(&expiration) else {
            return Err(invalid("its expiration is no time such as 2040-01-31T08:00:00Z"));
        };
        let mut policy = Self {
            expiration: expiration.to_utc(),
            file_bytes: 0..=u64::MAX,
            conditions: Vec::new(),
        };
        for condition in &conditions {
            policy.add(condition).ok_or_else(|| invalid(format!("{condition} is no condition")))?;
        }
        if policy.file_bytes.is_empty() {
            return Err(invalid("no size is within its content-length-range"));
        }
        Ok(policy)
    }

    /// Gives `None` if `condition` has none of the known forms.
    fn add(&mut self, condition: &RawValue) -> Option<()> {
        if let Ok(Pairs(pairs)) = serde_json::from_str(condition.get()) {
            for (field, operand) in &pairs {
                self.conditions.push(Condition::new(field, Operator::Equals, operand)?);
            }
            return (!pairs.is_empty()).then_some(());
        }
        let [operator, first, second]: &[Value; 3] = &serde_json::from_str(condition.get()).ok()?;
        let operator = match operator.as_str()?.to_ascii_lowercase().as_str() {
            "eq" => Operator::Equals,
            "starts-with" => Operator::StartsWith,
            "content-length-range" => {
                let least = text_of(first)?.parse::<u64>().ok()?.max(*self.file_bytes.start());
                let most = text_of(second)?.parse::<u64>().ok()?.min(*self.file_bytes.end());
                self.file_bytes = least..=most;
                return Some(());
            }
            _ => return None,
        };
        self.conditions.push(Condition::new(first.as_str()?.strip_prefix('$')?, operator, second)?);
        Some(())
    }

    /// Checks that every condition on a field holds, and that every field has a condition.
    pub fn check(&self, fields: &Fields) -> Result<()> {
        if let Some(broken) = self.conditions.iter().find(|condition| !condition.holds(fields)) {
            return Err(Error::Denied(format!("Policy Condition failed: {}", broken.to_json())));
        }
        let named: BTreeSet<_> = self.conditions.iter().map(|it| it.field.as_str()).collect();
        let is_extra = |name: &&str| {
            !named.contains(name) && !EXEMPT.contains(name) && !name.starts_with(EXEMPT_PREFIX)
        };
        let extra: Vec<_> = fields.iter().map(|(name, _)| name).filter(is_extra).collect();
        if !extra.is_empty() {
            return Err(Error::Denied(format!("Extra input fields: {}", extra.join(", "))));
        }
        Ok(())
    }
}

/// People write a number both with quotes and without.
fn text_of(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned).or(value.as_u64().map(|number| number.to_string()))
}

impl Condition {
    fn new(field: &str, operator: Operator, operand: &Value) -> Option<Self> {
        Some(Self { field: field.to_ascii_lowercase(), operator, operand: text_of(operand)? })
    }

    /// A field that is absent counts as empty.
    fn holds(&self, fields: &Fields) -> bool {
        let value = fields.get(&self.field).unwrap_or_default();
        match self.operator {
            Operator::Equals => value == self.operand,
            // A browser would take `image/png,text/html` for a page.
            Operator::StartsWith if self.field == "content-type" => {
                value.split(',').all(|kind| kind.trim_start().starts_with(&self.operand))
            }
            Operator::StartsWith => value.starts_with(&self.operand),
        }
    }

    fn to_json(&self) -> Value {
        let operator = match self.operator {
            Operator::Equals => "eq",
            Operator::StartsWith => "starts-with",
        };
        serde_json::json!([operator, format!("${}", self.field), self.operand])
    }
}
