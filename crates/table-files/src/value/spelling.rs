//! Writes a value as text that import reads back exactly.

use std::fmt::{self, Display, Formatter};

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_schema::DataType;
use arrow_schema::TimeUnit::{self, Microsecond, Millisecond, Nanosecond, Second};

use super::calendar::{DAY_SECONDS, date_of, unit_digits};

/// Starts the hex digits of bytes, as in PostgreSQL. Without it some would pass for numbers.
pub const BYTES_PREFIX: &str = "\\x";

/// The CSV spelling of one value, with no quotes or formula guard, or `None` for a null.
///
/// A value of a type that tables do not store is shown as its type in angle brackets.
///
/// # Panics
///
/// If `row` is past the end of the array.
pub fn cell_text(array: &dyn Array, row: usize) -> Option<String> {
    Spelling::of(array, row).map(|spelling| spelling.to_string())
}

/// A value that is not null.
pub struct Spelling<'a> {
    array: &'a dyn Array,
    row: usize,
}

impl<'a> Spelling<'a> {
    pub fn of(array: &'a dyn Array, row: usize) -> Option<Self> {
        (!array.data_type().is_null() && array.is_valid(row)).then_some(Self { array, row })
    }

    pub fn as_string(&self) -> Option<&'a str> {
        self.array.as_string_opt::<i32>().map(|strings| strings.value(self.row))
    }

    /// Whether JSON takes the spelling without quotes.
    pub fn is_json_literal(&self) -> bool {
        match self.array.data_type() {
            DataType::Float32 => self.get::<Float32Type>().is_finite(),
            DataType::Float64 => self.get::<Float64Type>().is_finite(),
            other => other.is_numeric() || *other == DataType::Boolean,
        }
    }

    fn get<T: ArrowPrimitiveType>(&self) -> T::Native {
        self.array.as_primitive::<T>().value(self.row)
    }
}

impl Display for Spelling<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        use DataType::*;
        let Self { array, row } = *self;
        match array.data_type() {
            Boolean => array.as_boolean().value(row).fmt(f),
            Int8 => self.get::<Int8Type>().fmt(f),
            Int16 => self.get::<Int16Type>().fmt(f),
            Int32 => self.get::<Int32Type>().fmt(f),
            Int64 => self.get::<Int64Type>().fmt(f),
            UInt8 => self.get::<UInt8Type>().fmt(f),
            UInt16 => self.get::<UInt16Type>().fmt(f),
            UInt32 => self.get::<UInt32Type>().fmt(f),
            UInt64 => self.get::<UInt64Type>().fmt(f),
            // Debug keeps the point of 1.0, and gives 1e300 an exponent.
            Float32 => write!(f, "{:?}", self.get::<Float32Type>()),
            Float64 => write!(f, "{:?}", self.get::<Float64Type>()),
            Decimal128(_, scale @ 0..=38) => {
                decimal(f, self.get::<Decimal128Type>(), *scale as u32)
            }
            Utf8 => f.write_str(array.as_string::<i32>().value(row)),
            Binary => bytes(f, array.as_binary::<i32>().value(row)),
            FixedSizeBinary(_) => bytes(f, array.as_fixed_size_binary().value(row)),
            Date32 => date(f, self.get::<Date32Type>().into()),
            Time32(Second) => time(f, self.get::<Time32SecondType>().into(), Second),
            Time32(Millisecond) => time(f, self.get::<Time32MillisecondType>().into(), Millisecond),
            Time64(Microsecond) => time(f, self.get::<Time64MicrosecondType>(), Microsecond),
            Time64(Nanosecond) => time(f, self.get::<Time64NanosecondType>(), Nanosecond),
            Timestamp(unit, zone) => {
                let count = match unit {
                    Second => self.get::<TimestampSecondType>(),
                    Millisecond => self.get::<TimestampMillisecondType>(),
                    Microsecond => self.get::<TimestampMicrosecondType>(),
                    Nanosecond => self.get::<TimestampNanosecondType>(),
                };
                let day = DAY_SECONDS * 10_i64.pow(unit_digits(*unit));
                date(f, count.div_euclid(day))?;
                f.write_str("T")?;
                time(f, count.rem_euclid(day), *unit)?;
                f.write_str(if zone.is_some() { "Z" } else { "" })
            }
            other => write!(f, "<{other}>"),
        }
    }
}

fn decimal(f: &mut Formatter<'_>, value: i128, scale: u32) -> fmt::Result {
    let sign = if value < 0 { "-" } else { "" };
    let size = value.unsigned_abs();
    let one = 10_u128.pow(scale);
    match scale as usize {
        0 => value.fmt(f),
        places => write!(f, "{sign}{}.{:0places$}", size / one, size % one),
    }
}

fn bytes(f: &mut Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    f.write_str(BYTES_PREFIX)?;
    bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
}

fn date(f: &mut Formatter<'_>, days: i64) -> fmt::Result {
    match date_of(days) {
        (year @ 0..=9999, month, day) => write!(f, "{year:04}-{month:02}-{day:02}"),
        (year, month, day) => write!(f, "{year:+05}-{month:02}-{day:02}"),
    }
}

fn time(f: &mut Formatter<'_>, count: i64, unit: TimeUnit) -> fmt::Result {
    let sign = if count < 0 { "-" } else { "" };
    let count = count.unsigned_abs();
    let second = 10_u64.pow(unit_digits(unit));
    let seconds = count / second;
    let places = unit_digits(unit) as usize;
    write!(f, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    match count % second {
        0 => Ok(()),
        fraction => write!(f, ".{fraction:0places$}"),
    }
}
