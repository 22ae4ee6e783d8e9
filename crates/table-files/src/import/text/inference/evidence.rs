//! What the values of a column show under one way of reading them.

use arrow_schema::{DataType, TimeUnit};

use crate::value::moment::Moment;
use crate::value::number::Number;

const DECIMAL_MAX_DIGITS: i64 = 38;

#[derive(Clone, Copy, Debug, Default)]
pub struct Numbers {
    whole_digits: i64,
    scale: i64,
    is_fractional: bool,
    has_negative: bool,
    has_special: bool,
    exceeds_i64: bool,
    exceeds_u64: bool,
    exceeds_float: bool,
    pub has_finite: bool,
    pub has_mark: bool,
    /// What stood between thousands.
    pub separator: Option<char>,
}

impl Numbers {
    pub fn add(&mut self, number: &Number, scratch: &mut String) {
        let digits = number.whole_digits();
        self.whole_digits = self.whole_digits.max(digits);
        self.scale = self.scale.max(number.scale());
        self.has_finite = true;
        self.has_mark |= number.fraction.is_some();
        self.has_negative |= number.is_negative;
        self.separator = self.separator.or(number.separator);
        // Only a float has a negative zero.
        self.is_fractional |=
            self.has_mark || number.exponent.is_some() || (number.is_negative && digits == 0);
        if digits > 18 && !self.is_fractional {
            let value = number.scaled(0).unwrap_or(i128::MAX);
            self.exceeds_i64 |= i64::try_from(value).is_err();
            self.exceeds_u64 |= u64::try_from(value).is_err();
        }
        self.exceeds_float = self.exceeds_float || !number.survives_float(scratch);
    }

    /// Whether no positive integer of this many digits could change the type.
    pub fn covers_integers_of(&self, digits: usize) -> bool {
        digits as i64 <= self.whole_digits.min(f64::DIGITS.into())
    }

    /// Counts a NaN or an infinity.
    pub fn add_special(&mut self) {
        self.has_special = true;
        self.is_fractional = true;
    }

    /// The first type that loses no digit.
    pub fn data_type(&self) -> Option<DataType> {
        if !self.is_fractional && !self.exceeds_i64 {
            Some(DataType::Int64)
        } else if !self.is_fractional && !self.exceeds_u64 && !self.has_negative {
            Some(DataType::UInt64)
        } else if self.is_fractional && !self.exceeds_float {
            Some(DataType::Float64)
        } else if !self.has_special && self.whole_digits + self.scale <= DECIMAL_MAX_DIGITS {
            Some(DataType::Decimal128(DECIMAL_MAX_DIGITS as u8, self.scale as i8))
        } else {
            None
        }
    }

    pub fn fits_a_type(&self) -> bool {
        (!self.has_special && self.whole_digits + self.scale <= DECIMAL_MAX_DIGITS)
            || self.data_type().is_some()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Moments {
    has_time: bool,
    has_offset: bool,
    lacks_offset: bool,
    needs_nanos: bool,
    exceeds_nanos: bool,
    is_remote: bool,
}

impl Moments {
    pub fn add(&mut self, moment: &Moment) {
        self.has_time |= moment.time_nanos.is_some();
        self.has_offset |= moment.offset_seconds.is_some();
        self.lacks_offset |= moment.offset_seconds.is_none();
        self.needs_nanos |= moment.time_nanos.is_some_and(|nanos| nanos % 1000 != 0);
        self.exceeds_nanos |= i64::try_from(moment.nanos()).is_err();
        // About the 292,000 years that microseconds reach.
        self.is_remote |= moment.days.abs() > 106_000_000;
    }

    pub fn fits_a_type(&self) -> bool {
        !(self.is_remote
            || (self.has_offset && self.lacks_offset)
            || (self.needs_nanos && self.exceeds_nanos))
    }

    pub fn data_type(&self) -> DataType {
        if self.has_time {
            let unit = if self.needs_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
            DataType::Timestamp(unit, self.has_offset.then(|| "UTC".into()))
        } else {
            DataType::Date32
        }
    }
}
