//! Row groups: the runs of whole records in which a table is stored.
//!
//! The `cutter` decides where each one ends. Its values lie where its `shape` says, in checksummed
//! `block`s. The metadata keeps the shape, the `bounds`, and the checksum of its Arrow `message`.

pub mod block;
pub mod bounds;
pub mod cutter;
pub mod message;
pub mod shape;

use arrow_array::RecordBatch;
use berth_buffer::crc32c;
use bytes::Bytes;

use self::block::{BLOCK_BYTES, CONTENT_BYTES};
use self::message::message;
use self::shape::{Layout, Shape};
use crate::Result;
use crate::column::{Column, array, move_ends};
use crate::error::encode;
use crate::schema::types::Kind;

/// Records as a disk stores them, and what the metadata server keeps about them.
#[derive(Clone, Debug)]
pub struct RowGroup {
    /// The blocks.
    pub stored: Bytes,
    /// How many records it holds.
    pub rows: u32,
    /// Where each value lies.
    pub shape: Vec<u8>,
    /// The least and the greatest value of each field.
    pub bounds: Vec<u8>,
    /// The length of what [`plain_row_group`](crate::plain_row_group) gives. `stored` is no longer.
    pub plain_len: u32,
    /// The CRC-32C of that plain form.
    pub plain_crc: u32,
}

impl RowGroup {
    /// It is `None` if the stored or the plain form would be longer than `max_bytes`.
    pub(crate) fn new(
        records: &RecordBatch,
        layout: Layout,
        max_bytes: usize,
    ) -> Result<Option<Self>> {
        let columns: Vec<_> = records.columns().iter().map(|own| array::to_column(own)).collect();
        let mut shape = Shape::new(layout, &columns);
        let plain = message(&columns, shape.stored_len());
        if plain.len() > max_bytes {
            return Ok(None);
        }
        let plain_crc = crc32c(&plain);
        shape.salt = plain_crc ^ layout as u32;
        Ok(Some(Self {
            stored: block::seal(&contents(&shape, &columns)?, shape.salt),
            rows: shape.rows as u32,
            shape: encode(&shape),
            bounds: bounds::of(&columns),
            plain_len: plain.len() as u32,
            plain_crc,
        }))
    }
}

fn contents(shape: &Shape, columns: &[Column]) -> Result<Vec<u8>> {
    let mut contents = vec![0; shape.stored_len() / BLOCK_BYTES * CONTENT_BYTES];
    for tile in shape.tiles() {
        let lay = |contents: &mut [u8], at: usize, lane: &[u8]| match tile.records {
            None => contents[at..][..lane.len()].copy_from_slice(lane),
            Some(_) if lane.is_empty() => {}
            Some((start, step)) => {
                let cells = lane.chunks(lane.len() / tile.rows.len());
                for (record, cell) in contents[start..].chunks_mut(step).zip(cells) {
                    record[at..][..cell.len()].copy_from_slice(cell);
                }
            }
        };
        for (column, place) in columns.iter().zip(&tile.places) {
            let values = column.lane(tile.rows.clone());
            if column.encoding.kind == Kind::Variable {
                let mut ends = values.to_vec();
                let start = column.start(tile.rows.start);
                let end = move_ends(&mut ends, start as u32, 0)? as usize;
                lay(&mut contents, place.values, &ends);
                contents[place.heap.clone()].copy_from_slice(&column.heap[start..end]);
            } else {
                lay(&mut contents, place.values, values);
            }
            if column.encoding.nullable {
                lay(&mut contents, place.valid, &column.valid[tile.rows.clone()]);
            }
        }
    }
    Ok(contents)
}
