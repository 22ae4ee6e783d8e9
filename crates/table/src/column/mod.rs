//! The values of one field, in the narrow form that the disk and the wire hold.

pub mod array;
pub mod wide;

use std::ops::{Deref, Range};

use minicbor::{Decode, Encode};

use self::wide::{Wide, float_key};
use crate::Result;
use crate::error::well_formed;
use crate::schema::types::Kind;

/// How a field's values are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Encoding {
    #[n(0)] pub kind: Kind,
    /// The bytes of a value. An integer is written as its distance from `base`.
    #[n(1)] pub width: u32,
    #[n(2)] pub base: Wide,
    /// Whether each row has a byte that is 0 for a null.
    #[n(3)] pub nullable: bool,
}

impl Encoding {
    pub fn is_known(&self) -> bool {
        let width = self.width as usize;
        self.kind.is_known()
            && if self.kind.is_integer() {
                matches!(width, 0 | 1 | 2 | 4 | 8 | 16) && width <= self.kind.len()
            } else {
                width == self.kind.len()
            }
    }
}

/// One field of some records, as three arrays of bytes, or *lanes*: `valid`, `values` and `heap`.
/// Their lengths always agree with `rows`.
#[derive(Debug)]
pub struct Column<B = Vec<u8>> {
    pub encoding: Encoding,
    pub rows: usize,
    /// A byte for each row, which is 0 for a null and otherwise 1. It is empty unless the field is
    /// nullable.
    pub valid: B,
    /// The values. For a field of variable length, it holds where each value ends in `heap`.
    pub values: B,
    pub heap: B,
}

/// Runs `$body` with the distances of an integer column as an iterator over the type `$native`.
macro_rules! with_distances {
    ($column:expr, $distances:ident: $native:ident => $body:expr) => {
        match $column.encoding.width {
            0 => {
                type $native = u8;
                let $distances = std::iter::repeat_n(<$native>::MIN, $column.rows);
                $body
            }
            1 => with_distances!(@ u8, $column, $distances, $native, $body),
            2 => with_distances!(@ u16, $column, $distances, $native, $body),
            4 => with_distances!(@ u32, $column, $distances, $native, $body),
            8 => with_distances!(@ u64, $column, $distances, $native, $body),
            _ => with_distances!(@ u128, $column, $distances, $native, $body),
        }
    };
    (@ $type:ty, $column:expr, $distances:ident, $native:ident, $body:expr) => {{
        type $native = $type;
        let $distances = $column.values.as_chunks().0.iter().map(|b| <$native>::from_le_bytes(*b));
        #[allow(clippy::unnecessary_cast, clippy::useless_conversion, reason = "for every width")]
        let result = $body;
        result
    }};
}

pub(crate) use with_distances;

impl<B: Deref<Target = [u8]>> Column<B> {
    pub fn is_valid(&self, row: usize) -> bool {
        !self.encoding.nullable || self.valid[row] != 0
    }

    /// Where the value of this row starts in the heap. `rows` gives the end of the last.
    pub fn start(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |row| u32::from_le_bytes(self.cell(row)) as usize)
    }

    fn cell<const N: usize>(&self, row: usize) -> [u8; N] {
        self.values.as_chunks().0[row]
    }

    /// A value of a field of strings or bytes.
    pub fn bytes(&self, row: usize) -> &[u8] {
        match self.encoding.kind {
            Kind::Variable => &self.heap[self.start(row)..self.start(row + 1)],
            _ => self.lane(row..row + 1),
        }
    }

    pub fn lane(&self, rows: Range<usize>) -> &[u8] {
        let width = self.encoding.width as usize;
        &self.values[rows.start * width..rows.end * width]
    }

    /// A value of a field of floats.
    pub fn float(&self, row: usize) -> f64 {
        match self.encoding.width {
            4 => f32::from_le_bytes(self.cell(row)).into(),
            _ => f64::from_le_bytes(self.cell(row)),
        }
    }

    /// An integer's value, or a float's key.
    pub fn key(&self, row: usize) -> i128 {
        let distance = match (self.encoding.kind, self.encoding.width) {
            (Kind::Float(_), _) => return float_key(self.float(row)),
            (_, 0) => 0,
            (_, 1) => self.values[row].into(),
            (_, 2) => u16::from_le_bytes(self.cell(row)).into(),
            (_, 4) => u32::from_le_bytes(self.cell(row)).into(),
            (_, 8) => u64::from_le_bytes(self.cell(row)).into(),
            _ => i128::from_le_bytes(self.cell(row)),
        };
        self.encoding.base.0.wrapping_add(distance)
    }
}

impl Column {
    pub fn new(encoding: Encoding) -> Self {
        Self { encoding, rows: 0, valid: Vec::new(), values: Vec::new(), heap: Vec::new() }
    }

    pub fn clear(&mut self) {
        self.rows = 0;
        self.valid.clear();
        self.values.clear();
        self.heap.clear();
    }

    /// Adds these rows of a column that has the same encoding.
    pub fn take(&mut self, from: &Self, rows: &[u32]) {
        let each = || rows.iter().map(|row| *row as usize);
        self.rows += rows.len();
        if self.encoding.nullable {
            self.valid.extend(each().map(|row| from.valid[row]));
        }
        let values = &mut self.values;
        match (self.encoding.kind, self.encoding.width) {
            (Kind::Variable, _) => each().for_each(|row| {
                self.heap.extend_from_slice(from.bytes(row));
                values.extend((self.heap.len() as u32).to_le_bytes());
            }),
            (_, 1) => values.extend(each().map(|row| from.values[row])),
            (_, 2) => values.extend(each().flat_map(|row| from.cell::<2>(row))),
            (_, 4) => values.extend(each().flat_map(|row| from.cell::<4>(row))),
            (_, 8) => values.extend(each().flat_map(|row| from.cell::<8>(row))),
            _ => each().for_each(|row| values.extend_from_slice(from.lane(row..row + 1))),
        }
    }
}

/// Rewrites the ends of values that start at `from` in one heap, for a heap in which they start at
/// `to`. It returns the last end as it was before.
pub fn move_ends(ends: &mut [u8], from: u32, to: u32) -> Result<u32> {
    let mut last = from;
    let mut ordered = true;
    for cell in ends.as_chunks_mut().0 {
        let end = u32::from_le_bytes(*cell);
        ordered &= end >= last;
        last = end;
        *cell = end.wrapping_sub(from).wrapping_add(to).to_le_bytes();
    }
    well_formed(ordered, "row group").map(|()| last)
}
