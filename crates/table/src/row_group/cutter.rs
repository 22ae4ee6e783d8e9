//! Cuts a stream of records into row groups.

use std::collections::VecDeque;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, SchemaRef};
use arrow_select::concat::concat_batches;

use super::shape::{CSM_TILE_ROWS, Layout, ROW_GROUP_MAX_BYTES, ROWS_MAX};
use crate::error::refuse;
use crate::schema::types::Kind;
use crate::{Result, RowGroup, conform};

/// Holds records until they fill a row group.
#[derive(Debug)]
pub struct RowGroupCutter {
    schema: SchemaRef,
    layout: Layout,
    max_bytes: usize,
    pending: VecDeque<RecordBatch>,
    pending_rows: usize,
    pending_bytes: usize,
    cut_rows: u64,
}

impl RowGroupCutter {
    /// Starts with no records. The schema must be one that [`stored_schema`](crate::stored_schema)
    /// gave.
    pub fn new(schema: SchemaRef, layout: Layout, max_bytes: u32) -> Self {
        let max_bytes = ROW_GROUP_MAX_BYTES.min(max_bytes as usize);
        let pending = VecDeque::new();
        Self { schema, layout, max_bytes, pending, pending_rows: 0, pending_bytes: 0, cut_rows: 0 }
    }

    /// Adds records, which must have the schema's fields.
    pub fn push(&mut self, records: &RecordBatch) -> Result<()> {
        let records = conform(records, &self.schema)?;
        if records.num_rows() > 0 {
            self.pending_rows += records.num_rows();
            self.pending_bytes += bytes_of(&records, records.num_rows());
            self.pending.push_back(records);
        }
        Ok(())
    }

    /// Whether the pending records fill a row group.
    pub fn is_full(&self) -> bool {
        self.pending_rows > ROWS_MAX || self.pending_bytes > self.max_bytes
    }

    /// Whether no records are pending.
    pub fn is_empty(&self) -> bool {
        self.pending_rows == 0
    }

    /// The next row group, full or not. `None` once no records are pending.
    pub fn cut(&mut self) -> Result<Option<RowGroup>> {
        if self.is_empty() {
            return Ok(None);
        }
        let mut rows = self.fitting_rows();
        loop {
            if (CSM_TILE_ROWS..self.pending_rows).contains(&rows) {
                rows -= rows % CSM_TILE_ROWS;
            }
            let mut left = rows;
            let parts = self.pending.iter().map_while(|records| {
                let len = left.min(records.num_rows());
                left -= len;
                (len > 0).then(|| records.slice(0, len))
            });
            let records = concat_batches(&self.schema, &parts.collect::<Vec<_>>())?;
            if let Some(row_group) = RowGroup::new(&records, self.layout, self.max_bytes)? {
                self.remove_pending(rows);
                return Ok(Some(row_group));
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

    /// Guesses how many pending records fit one row group, leaving room for its header and the
    /// blocks' trailers.
    fn fitting_rows(&self) -> usize {
        let overhead = self.max_bytes / 256 + self.schema.fields().len() * 96;
        let mut room = self.max_bytes.saturating_sub(overhead);
        let mut rows = 0;
        for records in &self.pending {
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

    fn remove_pending(&mut self, mut rows: usize) {
        self.cut_rows += rows as u64;
        self.pending_rows -= rows;
        while rows > 0
            && let Some(records) = self.pending.pop_front()
        {
            self.pending_bytes -= bytes_of(&records, records.num_rows());
            if let Some(left @ 1..) = records.num_rows().checked_sub(rows) {
                let rest = records.slice(rows, left);
                self.pending_bytes += bytes_of(&rest, left);
                self.pending.push_front(rest);
            }
            rows = rows.saturating_sub(records.num_rows());
        }
    }
}

/// The size of the first `rows` records, in the longer of their stored and plain forms.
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
