//! Where each value of a row group lies.
//!
//! A row group is a run of tiles, each of which holds every field of some records. In an NSM tile
//! the records follow one another, and then come the heaps of the variable fields. In the other
//! layouts a tile has one minipage a field: its values, its marks for nulls, its heap. A DSM row
//! group is one tile.

use std::ops::Range;

use minicbor::{Decode, Encode};

use super::block::{CONTENT_BYTES, stored_len};
use crate::Result;
use crate::column::{Column, Encoding};
use crate::error::{decode, well_formed};
use crate::schema::FIELDS_MAX;
use crate::schema::types::Kind;

const SHAPE_FORMAT: u8 = 1;
pub const ROWS_MAX: usize = 1 << 18;
pub const ROW_GROUP_MAX_BYTES: usize = 16 << 20;
/// The records that a scan works on at once. So many values of any fixed width fill whole blocks.
pub const RUN_ROWS: usize = CONTENT_BYTES;
pub const CSM_TILE_ROWS: usize = 2 * RUN_ROWS;
const NSM_TILE_BYTES: usize = 64 << 10;
const TILES_MAX: usize = 256;
/// The most tiles times fields, since each field has a [`Place`] in each tile.
const PLACES_MAX: usize = 4096;
/// The most heaps, unless there are more variable fields than this. It keeps a shape short.
const HEAPS_MAX: usize = 512;

/// The order of a row group's values on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum Layout {
    /// Record by record.
    #[n(0)] Nsm,
    /// Field by field.
    #[n(1)] Dsm,
    /// Field by field within runs of records.
    #[n(2)] Csm,
}

#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Shape {
    #[n(0)] format: u8,
    #[n(1)] pub layout: Layout,
    #[n(2)] pub rows: usize,
    #[n(3)] tile_rows: usize,
    #[n(4)] pub salt: u32,
    #[n(5)] pub fields: Vec<Encoding>,
    /// The length of each variable field's heap, tile by tile.
    #[n(6)] heaps: Vec<u32>,
}

pub struct Tile {
    pub rows: Range<usize>,
    /// For NSM, where the records start and the length of each.
    pub records: Option<(usize, usize)>,
    pub places: Vec<Place>,
}

/// Where one field lies in a tile. For NSM, `values` and `valid` count from the start of a record.
pub struct Place {
    pub values: usize,
    pub valid: usize,
    pub heap: Range<usize>,
}

fn cell_len(encoding: &Encoding) -> usize {
    encoding.width as usize + usize::from(encoding.nullable)
}

impl Shape {
    /// Lays out columns of at least one row. The caller must set the salt.
    pub fn new(layout: Layout, columns: &[Column]) -> Self {
        let rows = columns[0].rows;
        let fields: Vec<_> = columns.iter().map(|column| column.encoding).collect();
        let variable: Vec<_> =
            columns.iter().filter(|c| c.encoding.kind == Kind::Variable).collect();
        let tiles = (HEAPS_MAX / variable.len().max(1)).min(PLACES_MAX / fields.len());
        let least = rows.div_ceil(tiles.clamp(1, TILES_MAX));
        let tile_rows = match layout {
            Layout::Csm => least.next_multiple_of(CSM_TILE_ROWS),
            Layout::Nsm if !variable.is_empty() => {
                let bytes: usize = columns.iter().map(|c| c.values.len() + c.heap.len()).sum();
                least.max(rows.div_ceil(bytes.div_ceil(NSM_TILE_BYTES)))
            }
            Layout::Nsm | Layout::Dsm => rows,
        };
        let mut heaps = Vec::new();
        for first in (0..rows).step_by(tile_rows) {
            let end = rows.min(first + tile_rows);
            heaps.extend(variable.iter().map(|c| (c.start(end) - c.start(first)) as u32));
        }
        let tile_rows = tile_rows.min(rows);
        Self { format: SHAPE_FORMAT, layout, rows, tile_rows, salt: 0, fields, heaps }
    }

    /// Reads a shape, and checks that no sum over it can overflow or grow past a row group's limit.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let shape: Self = decode(bytes, "row group's shape")?;
        let variable = shape.fields.iter().filter(|field| field.kind == Kind::Variable).count();
        let sound = shape.format == SHAPE_FORMAT
            && (1..=ROWS_MAX).contains(&shape.rows)
            && (shape.rows.div_ceil(TILES_MAX)..=shape.rows).contains(&shape.tile_rows)
            && (1..=FIELDS_MAX).contains(&shape.fields.len())
            && shape.fields.len() * shape.rows.div_ceil(shape.tile_rows) <= PLACES_MAX
            && shape.fields.iter().all(Encoding::is_known)
            && shape.heaps.len() == variable * shape.rows.div_ceil(shape.tile_rows)
            && shape.widened_len() <= ROW_GROUP_MAX_BYTES
            && shape.stored_len() <= ROW_GROUP_MAX_BYTES;
        well_formed(sound, "row group's shape").map(|()| shape)
    }

    /// About the length of the values in Arrow's form.
    fn widened_len(&self) -> usize {
        let record: usize = self.fields.iter().map(|field| field.kind.len()).sum();
        self.rows * record + self.heaps.iter().map(|len| *len as usize).sum::<usize>()
    }

    pub fn stored_len(&self) -> usize {
        let ends = self.tiles().flat_map(|tile| tile.places).map(|place| place.heap.end);
        stored_len(ends.last().unwrap_or(0))
    }

    pub fn tiles(&self) -> impl Iterator<Item = Tile> {
        let mut at = 0_usize;
        let mut heaps = self.heaps.iter();
        (0..self.rows).step_by(self.tile_rows).map(move |first| {
            let rows = first..self.rows.min(first + self.tile_rows);
            let record = self.fields.iter().map(cell_len).sum::<usize>();
            let records = (self.layout == Layout::Nsm).then_some((at, record));
            at += records.map_or(0, |_| record * rows.len());
            let mut in_record = 0;
            let places = self.fields.iter().map(|field| {
                let width = field.width as usize;
                let heap = (field.kind == Kind::Variable).then(|| heaps.next()).flatten();
                let heap = heap.map_or(0, |len| *len as usize);
                let (values, valid);
                if records.is_some() {
                    values = in_record;
                    valid = in_record + width;
                    in_record += cell_len(field);
                } else {
                    let lanes = cell_len(field) * rows.len();
                    if lanes + heap >= CONTENT_BYTES {
                        at = at.next_multiple_of(CONTENT_BYTES);
                    }
                    values = at;
                    valid = at + width * rows.len();
                    at += lanes;
                }
                at += heap;
                Place { values, valid, heap: at - heap..at }
            });
            Tile { places: places.collect(), rows, records }
        })
    }
}

impl Tile {
    /// Those of a row group's rows that are in this tile, counted from its start.
    pub fn own(&self, rows: &Range<usize>) -> Range<usize> {
        let within = |row: usize| row.clamp(self.rows.start, self.rows.end) - self.rows.start;
        within(rows.start)..within(rows.end)
    }

    /// The contents that hold a lane of `width` bytes for these rows of the tile.
    pub fn lane(&self, at: usize, width: usize, rows: &Range<usize>) -> Range<usize> {
        let (start, step) = self.records.unwrap_or((at, width));
        start + rows.start * step..start + rows.end * step
    }
}
