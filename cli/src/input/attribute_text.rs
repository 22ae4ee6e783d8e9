//! Attributes and conditions on them, as they are typed.

use anyhow::{Context, Result, bail, ensure};
use berth_client::{AttributeKey, Attributes, Criterion};

use crate::units;

const READ_ONLY: [(&str, AttributeKey); 14] = [
    ("@size", AttributeKey::SIZE),
    ("@used-bytes", AttributeKey::USED_BYTES),
    ("@version", AttributeKey::VERSION),
    ("@count", AttributeKey::COUNT),
    ("@quota-bytes", AttributeKey::QUOTA_BYTES),
    ("@created", AttributeKey::CREATED),
    ("@modified", AttributeKey::MODIFIED),
    ("@accesses-per-megasecond", AttributeKey::ACCESS_RATE),
    ("@access-bytes", AttributeKey::ACCESS_BYTES),
    ("@window-ms", AttributeKey::ACCESS_WINDOW),
    ("@bandwidth", AttributeKey::DISK_BANDWIDTH),
    ("@q", AttributeKey::DISK_Q),
    ("@p", AttributeKey::DISK_P),
    ("@response-us", AttributeKey::DISK_RESPONSE_TIME),
];

/// `KEY=VALUE`.
#[derive(Clone, Debug)]
pub struct Assignment(AttributeKey, String);

/// Parses a name, `PAGE:NUMBER`, or a read-only attribute's `@` name.
pub fn key(text: &str) -> Result<AttributeKey> {
    ensure!(!text.is_empty(), "the attribute's name is missing");
    match READ_ONLY.into_iter().find(|(name, _)| *name == text) {
        Some((_, key)) => Ok(key),
        None => Ok(text.parse()?),
    }
}

pub fn assignment(text: &str) -> Result<Assignment> {
    let (name, value) = text.split_once('=').context("write an attribute as KEY=VALUE")?;
    Ok(Assignment(key(name)?, value.to_owned()))
}

/// The attributes that `assignments` set, whose values are text or else hexadecimal.
pub fn collect(assignments: Vec<Assignment>, in_hex: bool) -> Result<Attributes> {
    let mut attributes = Attributes::new();
    for Assignment(key, value) in assignments {
        attributes.insert(key, if in_hex { from_hex(&value)? } else { value.into_bytes() });
    }
    attributes.check()?;
    Ok(attributes)
}

fn from_hex(text: &str) -> Result<Vec<u8>> {
    hex::decode(text)
        .ok()
        .with_context(|| format!("{text:?} is not hexadecimal: write two digits for each byte"))
}

/// Parses `KEY`, `KEY=VALUE`, `KEY>=VALUE` or `KEY<=VALUE`.
pub fn criterion(text: &str, in_hex: bool) -> Result<Criterion> {
    let Some(at) = text.find(['=', '<', '>']) else { return Ok(Criterion::has(key(text)?)) };
    let (name, test) = text.split_at(at);
    let (operator, value) = match test.split_once('=') {
        Some((operator @ ("" | "<" | ">"), value)) if !name.ends_with('!') => (operator, value),
        _ => bail!("{text:?} is not a condition: write KEY, KEY=VALUE, KEY>=VALUE or KEY<=VALUE"),
    };
    let key = key(name)?;
    let value = match (key.is_number(), in_hex) {
        (true, _) => units::size(value)?.to_be_bytes().to_vec(),
        (false, true) => from_hex(value)?,
        (false, false) => value.into(),
    };
    Ok(match operator {
        "<" => Criterion::has(key).at_most(value),
        ">" => Criterion::has(key).at_least(value),
        _ => Criterion::equals(key, value),
    })
}

/// Spells a key as [`key`] parses it.
pub fn show_key(key: &AttributeKey) -> String {
    let known = READ_ONLY.into_iter().find(|(_, known)| known == key);
    known.map_or_else(|| key.to_string(), |(name, _)| name.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, in_hex: bool) -> Result<Attributes> {
        collect(vec![assignment(text)?], in_hex)
    }

    #[test]
    fn a_value_is_all_after_the_first_equals_sign() {
        assert_eq!(parse("url=a=b", false).unwrap(), Attributes::new().with("url", "a=b"));
        let numbered = Attributes::new().with((0x1_0000, 2), [0, 255]);
        assert_eq!(parse("0x10000:2=00fF", true).unwrap(), numbered);
    }

    #[test]
    fn malformed_and_read_only_assignments_are_refused() {
        for text in ["k", "=00", "k=0", "k=+1", "k=é", "@size=00", "1:1=00"] {
            assert!(parse(text, true).is_err(), "{text}");
        }
    }

    #[test]
    fn conditions_compare_users_values_as_bytes_and_read_only_ones_as_numbers() {
        let attributes =
            Attributes::new().with("k", "b>").with(AttributeKey::SIZE, 2048u64.to_be_bytes());
        let passes = |text| criterion(text, false).unwrap().matches(&attributes);
        assert_eq!(["k", "k=b>", "k>=a", "@size>=999", "@size<=2Ki"].map(passes), [true; 5]);
        assert_eq!(["j", "k=b", "k<=a", "@size>=1Mi"].map(passes), [false; 4]);
        for text in ["k>1", "k!=1", "k<>=1", "@size=big"] {
            assert!(criterion(text, false).is_err(), "{text}");
        }
    }
}
