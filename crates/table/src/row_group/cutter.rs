//! Cuts a stream of records into row groups.

use std::collections::VecDeque;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, SchemaRef};
use arrow_select::concat::concat_batches;

use super::shape::{CSM_TILE_ROWS, GROUP_MAX_BYTES, Layout, ROWS_MAX};
use crate::error::refuse;
use crate::schema::types::Kind;
use crate::{Result, RowGroup, conform};

/// Holds records until they fill a row group.
#[derive(Debug)]
pub struct Grouper {
    schema: SchemaRef,
    layout: Layout,
    max_bytes: usize,
    held: VecDeque<RecordBatch>,
    held_rows: usize,
    held_bytes: usize,
    cut_rows: u64,
}

impl Grouper {
    /// For a schema that [`stored_schema`](crate::stored_schema) gave.
    pub fn new(schema: SchemaRef, layout: Layout, max_bytes: u32) -> Self {
        let max_bytes = GROUP_MAX_BYTES.min(max_bytes as usize);
        let held = VecDeque::new();
        Self { schema, layout, max_bytes, held, held_rows: 0, held_bytes: 0, cut_rows: 0 }
    }

    /// Adds records, which must have the schema's fields.
    pub fn push(&mut self, records: &RecordBatch) -> Result<()> {
        let records = conform(records, &self.schema)?;
        if records.num_rows() > 0 {
            self.held_rows += records.num_rows();
            self.held_bytes += bytes_of(&records, records.num_rows());
            self.held.push_back(records);
        }
        Ok(())
    }

    /// Whether the records held fill a group.
    pub fn is_full(&self) -> bool {
        self.held_rows > ROWS_MAX || self.held_bytes > self.max_bytes
    }

    /// Whether no records are held.
    pub fn is_empty(&self) -> bool {
        self.held_rows == 0
    }

    /// The next group, full or not. `None` once no records are held.
    pub fn cut(&mut self) -> Result<Option<RowGroup>> {
        if self.is_empty() {
            return Ok(None);
        }
        let mut rows = self.fitting_rows();
        loop {
            if (CSM_TILE_ROWS..self.held_rows).contains(&rows) {
                rows -= rows % CSM_TILE_ROWS;
            }
            let mut left = rows;
            let parts = self.held.iter().map_while(|records| {
                let len = left.min(records.num_rows());
                left -= len;
                (len > 0).then(|| records.slice(0, len))
            });
            let records = concat_batches(&self.schema, &parts.collect::<Vec<_>>())?;
            if let Some(group) = RowGroup::new(&records, self.layout, self.max_bytes)? {
                self.let_go(rows);
                return Ok(Some(group));
            }
            if rows == 1 {
                refuse!(
                    "record {} does not fit a row group, which holds {} bytes in this locker: \
                     use a locker with a larger stripe",
                    self.cut_rows + 1,
                    self.max_bytes
                );
            }
            rows = rows * 7 / 8;
        }
    }

    /// A close guess, which leaves room for the header and the blocks' trailers.
    fn fitting_rows(&self) -> usize {
        let overhead = self.max_bytes / 256 + self.schema.fields().len() * 96;
        let mut room = self.max_bytes.saturating_sub(overhead);
        let mut rows = 0;
        for records in &self.held {
            let mut fits = 0;
            let mut too_many = records.num_rows() + 1;
            while fits + 1 < too_many {
                let middle = usize::midpoint(fits, too_many);
                *(if bytes_of(records, middle) <= room { &mut fits } else { &mut too_many }) =
                    middle;
            }
            rows += fits;
            room -= bytes_of(records, fits);
            if fits < records.num_rows() {
                break;
            }
        }
        rows.clamp(1, ROWS_MAX)
    }

    fn let_go(&mut self, mut rows: usize) {
        self.cut_rows += rows as u64;
        self.held_rows -= rows;
        while rows > 0
            && let Some(records) = self.held.pop_front()
        {
            self.held_bytes -= bytes_of(&records, records.num_rows());
            if let Some(left @ 1..) = records.num_rows().checked_sub(rows) {
                let rest = records.slice(rows, left);
                self.held_bytes += bytes_of(&rest, left);
                self.held.push_front(rest);
            }
            rows = rows.saturating_sub(records.num_rows());
        }
    }
}

/// Of the first `rows` records, in the longer of their two forms.
fn bytes_of(records: &RecordBatch, rows: usize) -> usize {
    let of = |array: &ArrayRef| {
        let offsets = match array.data_type() {
            DataType::Utf8 => Some(array.as_string::<i32>().value_offsets()),
            DataType::Binary => Some(array.as_binary::<i32>().value_offsets()),
            _ => None,
        };
        let cell = Kind::of(array.data_type()).len() + usize::from(array.is_nullable());
        rows * cell + offsets.map_or(0, |offsets| (offsets[rows] - offsets[0]) as usize)
    };
    records.columns().iter().map(of).sum()
}
