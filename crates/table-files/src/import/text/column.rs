//! Turns a column's cells into an Arrow array.

use arrow_array::{ArrayRef, make_array};
use arrow_buffer::{BooleanBufferBuilder, Buffer, MutableBuffer, NullBufferBuilder};
use arrow_data::ArrayData;
use arrow_schema::{ArrowError, DataType};
use berth_table::type_name;

use super::record::Cell;
use crate::error::excerpt;
use crate::value::calendar::{SECOND_NANOS, in_unit};
use crate::value::moment::{Moment, parse_offset, parse_time};
use crate::value::number::{Mark, parse_special};
use crate::value::spelling::BYTES_PREFIX;
use crate::{DateOrder, Error};

/// A column's type, and how its values are spelled.
#[derive(Clone, Debug)]
pub struct ColumnFormat {
    pub data_type: DataType,
    pub mark: Mark,
    pub order: DateOrder,
}

impl ColumnFormat {
    pub fn of(data_type: DataType) -> Self {
        Self { data_type, mark: Mark::Point, order: DateOrder::Dmy }
    }
}

/// The error for a `value`, which is an [`excerpt`], that is not of its column's type.
pub fn misfit(line: u64, name: &str, value: &str, data_type: &DataType) -> Error {
    let hint = match data_type {
        DataType::Binary | DataType::FixedSizeBinary(_) => ", written as \\x and hex digits",
        DataType::Timestamp(_, None) => ", which has no offset, spelled like the rest",
        DataType::Timestamp(_, Some(zone)) if parse_offset(zone).is_none() => {
            " with an offset such as Z or +01:00"
        }
        DataType::Date32 | DataType::Timestamp(..) => ", spelled like the rest",
        _ => "",
    };
    let name = excerpt(name);
    let type_name = type_name(data_type);
    let problem = format!(
        "{value} in column {name} does not fit {type_name}{hint}; mend it, or give --null or \
         another --type"
    );
    Error::at(line, problem)
}

pub struct Column {
    format: ColumnFormat,
    /// The bytes of a value, if they do not vary.
    width: usize,
    valid: NullBufferBuilder,
    values: MutableBuffer,
    booleans: BooleanBufferBuilder,
    /// Where each string or run of bytes ends. The limits on a batch and a record keep these within
    /// `i32`.
    offsets: Vec<i32>,
    scratch: String,
}

impl Column {
    pub fn new(format: ColumnFormat) -> Self {
        let width = match &format.data_type {
            DataType::FixedSizeBinary(len) => len.unsigned_abs() as usize,
            other => other.primitive_width().unwrap_or(0),
        };
        Self {
            format,
            width,
            valid: NullBufferBuilder::new(0),
            values: MutableBuffer::new(0),
            booleans: BooleanBufferBuilder::new(0),
            offsets: vec![0],
            scratch: String::new(),
        }
    }

    /// The most that a row adds, beyond its text.
    pub fn row_bytes(&self) -> usize {
        self.width.max(size_of::<i32>())
    }

    pub fn push_null(&mut self) {
        self.valid.append_null();
        match self.format.data_type {
            DataType::Boolean => self.booleans.append(false),
            DataType::Utf8 | DataType::Binary => self.offsets.push(self.values.len() as i32),
            _ => self.values.extend_zeros(self.width),
        }
    }

    /// Returns `None` if the cell does not fit, and the column is then of no more use.
    pub fn push(&mut self, cell: Cell) -> Option<()> {
        match self.format.data_type {
            DataType::Utf8 => {
                self.values.extend_from_slice(cell.text.as_bytes());
                self.offsets.push(self.values.len() as i32);
            }
            _ if cell.value().is_empty() => {
                self.push_null();
                return Some(());
            }
            DataType::Boolean => self.booleans.append(boolean(cell.value())?),
            DataType::Binary => {
                self.push_bytes(cell.value())?;
                self.offsets.push(self.values.len() as i32);
            }
            DataType::FixedSizeBinary(_) => {
                self.push_bytes(cell.value()).filter(|len| *len == self.width)?;
            }
            DataType::Float32 => {
                let value = self.float(cell, |special| special as f32)?;
                self.values.push(value);
            }
            DataType::Float64 => {
                let value = self.float(cell, |special| special)?;
                self.values.push(value);
            }
            _ => self.push_integer(self.integer(cell)?)?,
        }
        self.valid.append_non_null();
        Some(())
    }

    fn push_bytes(&mut self, text: &str) -> Option<usize> {
        let (pairs, []) = text.strip_prefix(BYTES_PREFIX)?.as_bytes().as_chunks() else {
            return None;
        };
        let digit = |byte: &u8| char::from(*byte).to_digit(16);
        for [high, low] in pairs {
            self.values.push((digit(high)? << 4 | digit(low)?) as u8);
        }
        Some(pairs.len())
    }

    /// The nearest float, unless rounding would make the number infinite or zero.
    fn float<F>(&mut self, cell: Cell, narrow: fn(f64) -> F) -> Option<F>
    where
        F: std::str::FromStr + Copy + Into<f64>,
    {
        let Some(number) = cell.number(self.format.mark) else {
            return parse_special(cell.value()).map(narrow);
        };
        number.float::<F>(&mut self.scratch).filter(|value| {
            let value: f64 = (*value).into();
            value.is_finite() && (value != 0.0 || number.scaled(0) == Some(0))
        })
    }

    /// The value of any type that Arrow holds as an integer.
    fn integer(&self, cell: Cell) -> Option<i128> {
        let ColumnFormat { data_type, mark, order } = &self.format;
        match data_type {
            DataType::Decimal128(digits, scale) => {
                let limit = 10_i128.pow((*digits).into());
                cell.number(*mark)?.scaled(*scale).filter(|value| value.abs() < limit)
            }
            DataType::Date32 => {
                let moment = Moment::parse(cell.value(), *order)?;
                (moment.time_nanos.unwrap_or(0) == 0 && moment.offset_seconds.is_none())
                    .then_some(moment.days.into())
            }
            DataType::Time32(unit) | DataType::Time64(unit) => {
                in_unit(parse_time(cell.value())?.into(), *unit)
            }
            DataType::Timestamp(unit, zone) => {
                let moment = Moment::parse(cell.value(), *order)?;
                let implied_offset = match (zone, moment.offset_seconds) {
                    (None, Some(_)) => return None,
                    (Some(zone), None) => parse_offset(zone)?,
                    _ => 0,
                };
                in_unit(moment.nanos() - i128::from(implied_offset * SECOND_NANOS), *unit)
            }
            DataType::Null => None,
            // The standard parser is the fast path, for plain digits.
            _ => cell
                .text
                .parse::<i64>()
                .ok()
                .map(i128::from)
                .or_else(|| cell.number(*mark)?.scaled(0)),
        }
    }

    fn push_integer(&mut self, value: i128) -> Option<()> {
        match (self.format.data_type.is_unsigned_integer(), self.width) {
            (true, 1) => self.values.push(u8::try_from(value).ok()?),
            (true, 2) => self.values.push(u16::try_from(value).ok()?),
            (true, 4) => self.values.push(u32::try_from(value).ok()?),
            (true, _) => self.values.push(u64::try_from(value).ok()?),
            (false, 1) => self.values.push(i8::try_from(value).ok()?),
            (false, 2) => self.values.push(i16::try_from(value).ok()?),
            (false, 4) => self.values.push(i32::try_from(value).ok()?),
            (false, 8) => self.values.push(i64::try_from(value).ok()?),
            (false, _) => self.values.push(value),
        }
        Some(())
    }

    /// Takes the values so far.
    pub fn finish(&mut self) -> Result<ArrayRef, ArrowError> {
        let data = ArrayData::builder(self.format.data_type.clone()).len(self.valid.len());
        let valid = self.valid.finish();
        let values = Buffer::from(std::mem::take(&mut self.values));
        let data = match self.format.data_type {
            DataType::Null => data,
            DataType::Boolean => data.nulls(valid).add_buffer(self.booleans.finish().into_inner()),
            DataType::Utf8 | DataType::Binary => {
                let offsets = Buffer::from_vec(std::mem::replace(&mut self.offsets, vec![0]));
                data.nulls(valid).add_buffer(offsets).add_buffer(values)
            }
            _ => data.nulls(valid).add_buffer(values),
        };
        data.build().map(make_array)
    }
}

fn boolean(text: &str) -> Option<bool> {
    let is_any = |words: [&str; 5]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    let is_true = is_any(["true", "t", "yes", "y", "1"]);
    (is_true || is_any(["false", "f", "no", "n", "0"])).then_some(is_true)
}
