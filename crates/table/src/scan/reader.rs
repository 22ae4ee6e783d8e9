//! Takes a field's values out of a tile.

use std::ops::Range;
use std::slice::ChunksExact;

use crate::Result;
use crate::column::{Column, move_ends};
use crate::error::well_formed;
use crate::row_group::block::Blocks;
use crate::row_group::shape::{Shape, Tile};
use crate::schema::types::Kind;

/// The contents that [`Reader::append`] needs for these rows of the tile.
pub fn contents(tile: &Tile, field: usize, shape: &Shape, rows: Range<usize>) -> [Range<usize>; 3] {
    let encoding = &shape.fields[field];
    let place = &tile.places[field];
    let valid = if encoding.nullable { tile.lane(place.valid, 1, &rows) } else { 0..0 };
    // A variable value starts where the one before it ends.
    let first = rows.start.saturating_sub(usize::from(encoding.kind == Kind::Variable));
    let values = match encoding.width {
        0 => 0..0,
        width => tile.lane(place.values, width as usize, &(first..rows.end)),
    };
    [values, valid, place.heap.clone()]
}

pub struct Reader {
    blocks: Blocks,
    /// The NSM records last used, and where they are from.
    records: (Range<usize>, Vec<u8>),
}

impl Reader {
    pub fn new(blocks: Blocks) -> Self {
        Self { blocks, records: (0..0, Vec::new()) }
    }

    pub fn append(
        &mut self,
        tile: &Tile,
        field: usize,
        rows: &Range<usize>,
        column: &mut Column,
    ) -> Result<()> {
        let place = &tile.places[field];
        let old_len = column.values.len();
        if column.encoding.nullable {
            self.lane(tile, place.valid, 1, rows, &mut column.valid)?;
            column.valid[column.rows..].iter_mut().for_each(|valid| *valid = (*valid).min(1));
        }
        self.lane(tile, place.values, column.encoding.width as usize, rows, &mut column.values)?;
        if column.encoding.kind == Kind::Variable {
            let mut start = Vec::new();
            if let Some(before) = rows.start.checked_sub(1) {
                let cell = tile.lane(place.values, 4, &(before..rows.start)).start;
                let at = cell + tile.records.map_or(0, |_| place.values);
                self.blocks.copy(at..at + 4, &mut start)?;
            }
            let start = start.first_chunk().map_or(0, |cell| u32::from_le_bytes(*cell));
            let end = move_ends(&mut column.values[old_len..], start, column.heap.len() as u32)?;
            well_formed(end as usize <= place.heap.len(), "row group")?;
            let heap = place.heap.start + start as usize..place.heap.start + end as usize;
            self.blocks.copy(heap, &mut column.heap)?;
        }
        column.rows += rows.len();
        Ok(())
    }

    fn lane(
        &mut self,
        tile: &Tile,
        at: usize,
        width: usize,
        rows: &Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let contents = tile.lane(at, width, rows);
        let step = match tile.records {
            _ if width == 0 => return Ok(()),
            None => return self.blocks.copy(contents, out),
            Some((_, step)) => step,
        };
        if self.records.0 != contents {
            self.records.1.clear();
            self.blocks.copy(contents.clone(), &mut self.records.1)?;
            self.records.0 = contents;
        }
        let records = self.records.1.chunks_exact(step);
        let old_len = out.len();
        out.resize(old_len + rows.len() * width, 0);
        let out = &mut out[old_len..];
        match width {
            1 => gather(records, at, 1, out),
            2 => gather(records, at, 2, out),
            4 => gather(records, at, 4, out),
            8 => gather(records, at, 8, out),
            _ => gather(records, at, width, out),
        }
        Ok(())
    }
}

/// Inlined with a constant width, each copy is one move.
#[inline(always)]
fn gather(records: ChunksExact<u8>, at: usize, width: usize, out: &mut [u8]) {
    for (cell, record) in out.chunks_exact_mut(width).zip(records) {
        cell.copy_from_slice(&record[at..at + width]);
    }
}
