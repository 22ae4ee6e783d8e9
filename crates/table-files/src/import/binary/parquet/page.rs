//! Checks the pages of one column chunk. The library trusts the counts and lengths inside a page:
//! where they are wrong it panics, or allocates whatever they say.

use arrow_schema::{DataType, TimeUnit};
use parquet::basic::{Encoding, Type};
use parquet::column::page::Page;
use parquet::schema::types::ColumnDescriptor;

use super::cursor::{Cursor, ones};
use crate::value::calendar::{DAY_SECONDS, SECOND_NANOS, in_unit};

const DAMAGED: &str = "has a damaged page";
const JULIAN_DAY_OF_1970: i128 = 2_440_588;

pub struct PageCheck {
    is_optional: bool,
    /// The least that a plain value takes.
    value_bits: usize,
    /// The unit to decode to, if the column holds INT96 timestamps.
    int96_unit: Option<TimeUnit>,
    has_dictionary: bool,
    rows_left: usize,
}

impl PageCheck {
    pub fn new(column: &ColumnDescriptor, data_type: &DataType, rows: usize) -> Self {
        let value_bits = match column.physical_type() {
            Type::BOOLEAN => 1,
            Type::INT32 | Type::FLOAT | Type::BYTE_ARRAY => 32,
            Type::INT64 | Type::DOUBLE => 64,
            Type::INT96 => 96,
            Type::FIXED_LEN_BYTE_ARRAY => 8 * column.type_length().max(0) as usize,
        };
        let int96_unit = match (column.physical_type(), data_type) {
            (Type::INT96, DataType::Timestamp(unit, _)) => Some(*unit),
            _ => None,
        };
        let is_optional = column.max_def_level() > 0;
        Self { is_optional, value_bits, int96_unit, has_dictionary: false, rows_left: rows }
    }

    /// Takes the chunk's next page, or `None` at its end, and says what is wrong with the column.
    pub fn next(&mut self, page: Option<&Page>) -> Result<(), &'static str> {
        let Some(page) = page else {
            return if self.rows_left == 0 { Ok(()) } else { Err("lacks some of its rows") };
        };
        let rows = page.num_values() as usize;
        if page.is_dictionary_page() {
            self.has_dictionary = true;
            return self.plain(page.buffer(), rows);
        }
        self.rows_left = self.rows_left.checked_sub(rows).ok_or("has too many rows")?;
        if rows == 0 {
            return Ok(());
        }
        let mut rest = Cursor(page.buffer());
        let present = self.levels(page, &mut rest).ok_or(DAMAGED)?;
        let checked = match page.encoding() {
            Encoding::PLAIN | Encoding::BYTE_STREAM_SPLIT => return self.plain(rest.0, present),
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => {
                let indexes = rest.0.split_first().filter(|_| self.has_dictionary);
                indexes.and_then(|(bits, runs)| Cursor(runs).runs(*bits, |_, _, _| {}))
            }
            Encoding::RLE if self.value_bits == 1 => {
                rest.prefixed().and_then(|runs| runs.runs(1, |_, _, _| {}))
            }
            Encoding::DELTA_BINARY_PACKED | Encoding::DELTA_LENGTH_BYTE_ARRAY => {
                rest.deltas(present..=rows)
            }
            Encoding::DELTA_BYTE_ARRAY => {
                rest.deltas(present..=rows).and_then(|()| rest.deltas(present..=rows))
            }
            _ => return Err("has an encoding that is not supported"),
        };
        checked.ok_or(DAMAGED)
    }

    /// Steps over the levels of a data page, and counts the values that are not null.
    fn levels(&self, page: &Page, rest: &mut Cursor) -> Option<usize> {
        let rows = page.num_values() as usize;
        match page {
            Page::DataPageV2 { rep_levels_byte_len, def_levels_byte_len, num_nulls, .. } => {
                rest.take(*rep_levels_byte_len as usize)?;
                let levels = Cursor(rest.take(*def_levels_byte_len as usize)?);
                let present = if self.is_optional { levels.count_present(rows)? } else { rows };
                (*num_nulls as usize <= rows - present).then_some(present)
            }
            _ if !self.is_optional => Some(rows),
            Page::DataPage { def_level_encoding: Encoding::RLE, .. } => {
                rest.prefixed()?.count_present(rows)
            }
            // The only other encoding of levels is bare bits.
            _ => Some(ones(rest.take(rows.div_ceil(8))?, rows)),
        }
    }

    fn plain(&self, bytes: &[u8], count: usize) -> Result<(), &'static str> {
        if (bytes.len() * 8).checked_div(self.value_bits).is_none_or(|room| room < count) {
            return Err(DAMAGED);
        }
        let Some(unit) = self.int96_unit else { return Ok(()) };
        if bytes.as_chunks().0.iter().take(count).all(|value| int96_fits(value, unit)) {
            return Ok(());
        }
        Err("has an INT96 timestamp that its unit cannot hold; --type gives another, such as \
             timestamp(us) for years outside 1678 to 2261")
    }
}

/// Whether `unit` holds the timestamp exactly. The library would wrap or round one that it does
/// not.
fn int96_fits(value: &[u8; 12], unit: TimeUnit) -> bool {
    let [nanos @ .., a, b, c, d] = *value;
    let days = i128::from(i32::from_le_bytes([a, b, c, d])) - JULIAN_DAY_OF_1970;
    let nanos =
        days * i128::from(DAY_SECONDS * SECOND_NANOS) + i128::from(i64::from_le_bytes(nanos));
    in_unit(nanos, unit).is_some_and(|count| i64::try_from(count).is_ok())
}
