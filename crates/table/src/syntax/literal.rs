//! The values written in a query, and their places among the values of a field.

use std::fmt;

use arrow_schema::{DataType, Field, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use crate::column::wide::float_key;
use crate::error::refuse;
use crate::{Error, Result, type_name};

pub const SCALE_MAX: u8 = 38;
const SECOND_NANOS: i128 = 1_000_000_000;

/// A value as it was written.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Literal {
    /// Digits, and how many of them follow the point.
    Exact(i128, u8),
    /// Written with an exponent, or too long to be exact.
    Float(f64),
    Bool(bool),
    Text(String),
    Bytes(Vec<u8>),
}

impl Literal {
    pub(super) fn number(text: &str) -> Result<Self> {
        let Ok(float) = text.parse::<f64>() else { refuse!("`{text}` is not a number") };
        Ok(exact(text).map_or(Self::Float(float), |(digits, scale)| Self::Exact(digits, scale)))
    }

    pub(super) fn hex(text: &str) -> Result<Self> {
        let digit = |byte: &u8| char::from(*byte).to_digit(16);
        let byte = |pair: &[u8]| Some((digit(&pair[0])? << 4 | digit(pair.get(1)?)?) as u8);
        match text.as_bytes().chunks(2).map(byte).collect() {
            Some(bytes) => Ok(Self::Bytes(bytes)),
            None => refuse!("x'{text}' is not pairs of hexadecimal digits"),
        }
    }

    /// The same, as a value of a field of strings or bytes.
    pub(crate) fn bytes(&self, field: &Field) -> Result<Vec<u8>> {
        match self {
            Self::Text(text) => Ok(text.clone().into()),
            Self::Bytes(bytes) => Ok(bytes.clone()),
            _ => Err(self.mismatch(field, "text in single quotes")),
        }
    }

    /// The greatest key of the field that is not above this value, and whether it equals it.
    pub(crate) fn key(&self, field: &Field) -> Result<(i128, bool)> {
        let nanos = |unit: &TimeUnit| match unit {
            TimeUnit::Second => SECOND_NANOS,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1_000,
            TimeUnit::Nanosecond => 1,
        };
        let text = if let Self::Text(text) = self { text.trim() } else { "" };
        let (key, wanted) = match field.data_type() {
            DataType::Null => (Some((0, true)), ""),
            DataType::Boolean => {
                let key = if let Self::Bool(value) = self { Some((*value).into()) } else { None };
                (key.map(|key| (key, true)), "true or false")
            }
            DataType::Float32 | DataType::Float64 => {
                let digits = if text.is_empty() { &self.to_string() } else { text };
                let value = match field.data_type() {
                    DataType::Float32 => digits.parse::<f32>().map(f64::from),
                    _ => digits.parse(),
                };
                (value.ok().map(|value| (float_key(value), true)), "a number")
            }
            DataType::Date32 => {
                (instant(text).map(|at| divide(at, 86_400 * SECOND_NANOS)), "'2024-01-31'")
            }
            DataType::Timestamp(unit, _) => {
                (instant(text).map(|at| divide(at, nanos(unit))), "'2024-01-31 23:59:00'")
            }
            DataType::Time32(unit) | DataType::Time64(unit) => {
                let since = text.parse::<NaiveTime>().ok().map(|time| time - NaiveTime::MIN);
                let since = since.and_then(|since| since.num_nanoseconds());
                (since.map(|since| divide(since.into(), nanos(unit))), "'23:59:00'")
            }
            DataType::Decimal128(_, scale) => (self.scaled(*scale as u8), "a number"),
            _ => (self.scaled(0), "a number"),
        };
        key.ok_or_else(|| self.mismatch(field, wanted))
    }

    fn scaled(&self, to: u8) -> Option<(i128, bool)> {
        let (digits, scale) = match self {
            Self::Exact(digits, scale) => (*digits, *scale),
            // A float prints with no exponent.
            Self::Float(value) => exact(&value.to_string())?,
            _ => return None,
        };
        let unit = 10_i128.pow(scale.abs_diff(to).into());
        Some(if scale > to {
            divide(digits, unit)
        } else {
            (digits.saturating_mul(unit), digits.checked_mul(unit).is_some())
        })
    }

    fn mismatch(&self, field: &Field, wanted: &str) -> Error {
        let name = field.name();
        let of = type_name(field.data_type());
        Error::Invalid(format!("the field {name:?} is {of}: write {wanted} in place of {self}"))
    }
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(digits, 0) => write!(f, "{digits}"),
            Self::Exact(digits, scale) => {
                let unit = 10_u128.pow((*scale).into());
                let places = usize::from(*scale);
                let sign = if *digits < 0 { "-" } else { "" };
                let size = digits.unsigned_abs();
                write!(f, "{sign}{}.{:0places$}", size / unit, size % unit)
            }
            Self::Float(value) => write!(f, "{value:e}"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::Text(text) => write!(f, "'{}'", text.escape_debug()),
            Self::Bytes(bytes) => write!(f, "{} bytes", bytes.len()),
        }
    }
}

fn exact(text: &str) -> Option<(i128, u8)> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let scale = u8::try_from(fraction.len()).ok().filter(|scale| *scale <= SCALE_MAX)?;
    Some((format!("{whole}{fraction}").parse().ok()?, scale))
}

fn divide(value: i128, unit: i128) -> (i128, bool) {
    (value.div_euclid(unit), value.rem_euclid(unit) == 0)
}

/// Nanoseconds since 1970. A time with no offset is in UTC.
fn instant(text: &str) -> Option<i128> {
    // Chrono would take `24-01-31` for the year 24.
    if !text.get(..4)?.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let text = text.replacen(' ', "T", 1);
    let at = (DateTime::parse_from_rfc3339(&text).map(|at| at.naive_utc()))
        .or_else(|_| text.parse())
        .or_else(|_| NaiveDateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M"))
        .or_else(|_| text.parse().map(|date: NaiveDate| date.and_time(NaiveTime::MIN)));
    let at = at.ok()?.and_utc();
    Some(i128::from(at.timestamp()) * SECOND_NANOS + i128::from(at.timestamp_subsec_nanos()))
}
