//! The types that a field can have: as Arrow's, as words, and as bytes.

use arrow_schema::{DataType, TimeUnit};
use minicbor::{Decode, Encode};

use crate::Result;
use crate::error::refuse;

pub const FIXED_MAX_BYTES: u32 = 64 << 10;

const UNITS: [(&str, TimeUnit); 4] = [
    ("s", TimeUnit::Second),
    ("ms", TimeUnit::Millisecond),
    ("us", TimeUnit::Microsecond),
    ("ns", TimeUnit::Nanosecond),
];

const SIMPLE: [(&str, DataType); 15] = [
    ("null", DataType::Null),
    ("bool", DataType::Boolean),
    ("int8", DataType::Int8),
    ("int16", DataType::Int16),
    ("int32", DataType::Int32),
    ("int64", DataType::Int64),
    ("uint8", DataType::UInt8),
    ("uint16", DataType::UInt16),
    ("uint32", DataType::UInt32),
    ("uint64", DataType::UInt64),
    ("float32", DataType::Float32),
    ("float64", DataType::Float64),
    ("string", DataType::Utf8),
    ("bytes", DataType::Binary),
    ("date", DataType::Date32),
];

/// All that a disk needs to know of a type. The numbers are lengths in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub enum Kind {
    #[n(0)] Null,
    #[n(1)] Bool,
    #[n(2)] Signed(#[n(0)] u32),
    #[n(3)] Unsigned(#[n(0)] u32),
    #[n(4)] Float(#[n(0)] u32),
    #[n(5)] Fixed(#[n(0)] u32),
    #[n(6)] Variable,
}

impl Kind {
    /// The kind of a type that [`stored_type`] gave.
    pub fn of(data_type: &DataType) -> Self {
        let len = data_type.primitive_width().unwrap_or(0) as u32;
        match data_type {
            DataType::Null => Self::Null,
            DataType::Boolean => Self::Bool,
            DataType::Utf8 | DataType::Binary => Self::Variable,
            DataType::FixedSizeBinary(len) => Self::Fixed(len.unsigned_abs()),
            _ if data_type.is_floating() => Self::Float(len),
            _ if data_type.is_unsigned_integer() => Self::Unsigned(len),
            _ => Self::Signed(len),
        }
    }

    /// The bytes that one value takes. For a variable length, they hold where it ends in the heap.
    pub fn len(self) -> usize {
        match self {
            Self::Null => 0,
            Self::Bool => 1,
            Self::Variable => 4,
            Self::Signed(len) | Self::Unsigned(len) | Self::Float(len) | Self::Fixed(len) => {
                len as usize
            }
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Null | Self::Bool | Self::Signed(_) | Self::Unsigned(_))
    }

    pub fn is_bytes(self) -> bool {
        matches!(self, Self::Fixed(_) | Self::Variable)
    }

    pub fn is_known(self) -> bool {
        match self {
            Self::Signed(len) => matches!(len, 1 | 2 | 4 | 8 | 16),
            Self::Unsigned(len) => matches!(len, 1 | 2 | 4 | 8),
            Self::Float(len) => matches!(len, 4 | 8),
            Self::Fixed(len) => (1..=FIXED_MAX_BYTES).contains(&len),
            Self::Null | Self::Bool | Self::Variable => true,
        }
    }
}

/// The length of a value of a type that [`stored_type`] gave, unless it varies.
pub fn fixed_length(data_type: &DataType) -> Option<u32> {
    Some(Kind::of(data_type)).filter(|kind| *kind != Kind::Variable).map(|kind| kind.len() as u32)
}

/// The type that a table gives to values of this one, which it holds with no loss.
pub fn stored_type(data_type: &DataType) -> Result<DataType> {
    use DataType::*;
    Ok(match data_type {
        LargeUtf8 | Utf8View => Utf8,
        LargeBinary | BinaryView => Binary,
        Date64 => Timestamp(TimeUnit::Millisecond, None),
        Dictionary(_, values) => stored_type(values)?,
        Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale)
            if (1..=38).contains(digits) && (0..=*digits as i8).contains(scale) =>
        {
            Decimal128(*digits, *scale)
        }
        FixedSizeBinary(len) if (1..=FIXED_MAX_BYTES as i32).contains(len) => data_type.clone(),
        Timestamp(unit, zone) => Timestamp(*unit, zone.clone().filter(|zone| !zone.is_empty())),
        Time32(TimeUnit::Second | TimeUnit::Millisecond)
        | Time64(TimeUnit::Microsecond | TimeUnit::Nanosecond) => data_type.clone(),
        _ if SIMPLE.iter().any(|(_, simple)| simple == data_type) => data_type.clone(),
        _ => refuse!("a table cannot hold the type {data_type}"),
    })
}

/// The word for a type that [`stored_type`] gave. [`parse_type`] reads it.
pub fn type_name(data_type: &DataType) -> String {
    let unit =
        |unit: &TimeUnit| UNITS.iter().find(|(_, own)| own == unit).map_or("", |unit| unit.0);
    match data_type {
        DataType::Decimal128(digits, scale) => format!("decimal({digits},{scale})"),
        DataType::FixedSizeBinary(len) => format!("bytes({len})"),
        DataType::Time32(own) | DataType::Time64(own) => format!("time({})", unit(own)),
        DataType::Timestamp(own, None) => format!("timestamp({})", unit(own)),
        DataType::Timestamp(own, Some(zone)) => format!("timestamp({},{zone})", unit(own)),
        _ => match SIMPLE.iter().find(|(_, simple)| simple == data_type) {
            Some((name, _)) => (*name).to_owned(),
            None => data_type.to_string(),
        },
    }
}

/// Reads a type's word, such as `int64`, `decimal(15,2)` or `timestamp(us,UTC)`.
pub fn parse_type(text: &str) -> Result<DataType> {
    let (word, arguments) = match text.trim().strip_suffix(')').and_then(|t| t.split_once('(')) {
        Some((word, arguments)) => (word, arguments.splitn(2, ',').map(str::trim).collect()),
        None => (text, Vec::new()),
    };
    let unit = |text: &str| UNITS.iter().find(|(name, _)| *name == text).map(|(_, unit)| *unit);
    let parsed = || match (word.trim().to_ascii_lowercase().as_str(), &arguments[..]) {
        ("decimal", [digits, scale]) => {
            Some(DataType::Decimal128(digits.parse().ok()?, scale.parse().ok()?))
        }
        ("bytes", [len]) => Some(DataType::FixedSizeBinary(len.parse().ok()?)),
        ("timestamp", []) => Some(DataType::Timestamp(TimeUnit::Microsecond, None)),
        ("timestamp", [own]) => Some(DataType::Timestamp(unit(own)?, None)),
        ("timestamp", [own, zone]) => Some(DataType::Timestamp(unit(own)?, Some((*zone).into()))),
        ("time", []) => Some(DataType::Time64(TimeUnit::Microsecond)),
        ("time", [own @ ("s" | "ms")]) => Some(DataType::Time32(unit(own)?)),
        ("time", [own]) => Some(DataType::Time64(unit(own)?)),
        (word, []) => SIMPLE.iter().find(|(name, _)| *name == word).map(|(_, own)| own.clone()),
        _ => None,
    };
    match parsed().and_then(|parsed| stored_type(&parsed).ok()) {
        Some(parsed) => Ok(parsed),
        None => refuse!(
            "{text:?} is not a type: use {}, bytes(LENGTH), decimal(DIGITS,SCALE) with at most 38 \
             digits, time(UNIT) or timestamp(UNIT[,ZONE]), where UNIT is s, ms, us or ns",
            SIMPLE.map(|(name, _)| name).join(", ")
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_reads_back_from_its_word() {
        let others = ["decimal(38,4)", "bytes(16)", "time(ms)", "time(ns)", "timestamp(s,+01:00)"];
        for word in SIMPLE.map(|(name, _)| name).iter().chain(&others) {
            assert_eq!(type_name(&parse_type(word).unwrap()), *word);
        }
        for bad in ["int", "decimal(39,0)", "decimal(4,5)", "bytes(0)", "time(h)", "date(1)"] {
            assert!(parse_type(bad).is_err(), "{bad}");
        }
    }
}
