//! Answers a query for one row group: first which blocks to read, then what they give.

mod arithmetic;
mod filter;
mod reader;
mod summary;

use std::ops::Range;

use bytes::Bytes;

use self::reader::Reader;
use self::summary::Summary;
use crate::Result;
use crate::column::Column;
use crate::error::{encode, refuse, well_formed};
use crate::row_group::block::{self, Blocks};
use crate::row_group::shape::{Layout, RUN_ROWS, Shape, Tile};
use crate::wire::plan::{Header, Plan, TOTALS_MAX};

/// A single record is fetched by one read, if that is no longer than this.
const FETCH_MAX_BYTES: usize = 1 << 20;

/// Stored bytes may be in memory this many times: as blocks, in the run that is worked on, in the
/// answer's columns with as much room again, and in the answer.
const COPIES_MAX: usize = 5;
/// What the most groups with the most totals take, with their encoded form.
const GROUPS_BYTES: usize = 32 << 20;

/// A query for some records of a row group, before its blocks are read.
pub struct Scan {
    shape: Shape,
    plan: Plan,
    rows: Range<usize>,
    tiles: Vec<Tile>,
    /// The fields that the filter reads.
    tested: Vec<usize>,
    /// The fields that are needed only for the records that pass.
    others: Vec<usize>,
    spans: Vec<Range<usize>>,
}

impl Scan {
    /// Takes a [`RowGroup::shape`](crate::RowGroup::shape) and a
    /// [`Query::plan`](crate::Query::plan).
    pub fn new(shape: &[u8], plan: &[u8], rows: Range<u32>) -> Result<Self> {
        let rows = rows.start as usize..rows.end as usize;
        Self::checked(Shape::parse(shape)?, Plan::parse(plan)?, rows)
    }

    fn checked(shape: Shape, plan: Plan, rows: Range<usize>) -> Result<Self> {
        if rows.start > rows.end || rows.end > shape.rows {
            refuse!("the row group has {} records, and so no {rows:?}", shape.rows);
        }
        let (tested, others) = plan.fields_read();
        let fields = || tested.iter().chain(&others);
        well_formed(fields().all(|field| *field < shape.fields.len()), "query")?;
        let tiles: Vec<_> = shape.tiles().filter(|tile| !tile.own(&rows).is_empty()).collect();
        let mut contents = Vec::new();
        for tile in &tiles {
            let of = |field: &usize| reader::contents(tile, *field, &shape, tile.own(&rows));
            contents.extend(fields().flat_map(of));
        }
        let mut spans = block::spans(contents);
        if let (1, Layout::Nsm | Layout::Csm, [first, .., last]) =
            (rows.len(), shape.layout, &spans[..])
            && last.end - first.start <= FETCH_MAX_BYTES
        {
            spans = Vec::from([first.start..last.end; 1]);
        }
        Ok(Self { shape, plan, rows, tiles, tested, others, spans })
    }

    /// Every column of a row group.
    pub(crate) fn whole(shape: &[u8], stored: Bytes) -> Result<Vec<Column>> {
        let shape = Shape::parse(shape)?;
        well_formed(shape.stored_len() == stored.len(), "row group")?;
        let plan = Plan { fields: (0..shape.fields.len()).collect(), ..Plan::default() };
        let rows = 0..shape.rows;
        let scan = Self::checked(shape, plan, rows)?;
        let parts = scan.spans.iter().map(|span| stored.slice(span.clone())).collect();
        let mut running = scan.start(parts)?;
        while running.step()? {}
        Ok(running.sent)
    }

    /// The stored bytes to read: whole blocks, in order.
    pub fn spans(&self) -> &[Range<usize>] {
        &self.spans
    }

    /// About the most memory that it takes, with its blocks and its answer.
    pub fn memory_bytes(&self) -> usize {
        let stored_bytes = self.spans.iter().map(Range::len).sum::<usize>();
        let groups_bytes = match &self.plan.totals {
            Some(totals) if !self.plan.fields.is_empty() => {
                (GROUPS_BYTES / TOTALS_MAX * totals.len()).max(GROUPS_BYTES / 8)
            }
            _ => 0,
        };
        COPIES_MAX * stored_bytes + groups_bytes
    }

    /// Whether it only copies a few values, and so takes no longer than a plain read.
    pub fn is_light(&self) -> bool {
        (self.plan.filter.is_empty() && self.plan.totals.is_none())
            && self.rows.len() * self.plan.fields.len() <= RUN_ROWS
            && self.spans.iter().map(Range::len).sum::<usize>() <= FETCH_MAX_BYTES
    }

    /// Verifies the bytes of each span.
    pub fn start(self, parts: Vec<Bytes>) -> Result<Running> {
        let reader = Reader::new(Blocks::verify(&self.spans, parts, self.shape.salt)?);
        let column = |field: usize| Column::new(self.shape.fields[field]);
        let mut sent = Vec::new();
        if self.plan.totals.is_none() {
            sent.extend(self.plan.fields.iter().map(|field| column(*field)));
        }
        if self.plan.filter.is_empty() {
            for column in &mut sent {
                column.values.reserve_exact(self.rows.len() * column.encoding.width as usize);
            }
        }
        let run = (0..self.shape.fields.len()).map(column).collect();
        let summary = Summary::default();
        Ok(Running { scan: self, reader, tile: 0, run, sent, sent_rows: 0, summary })
    }
}

/// A scan that has its blocks.
pub struct Running {
    scan: Scan,
    reader: Reader,
    tile: usize,
    /// The run of records that is being worked on, as a column for each field.
    run: Vec<Column>,
    sent: Vec<Column>,
    sent_rows: usize,
    summary: Summary,
}

impl Running {
    /// Goes through a few thousand records. Returns false once none are left.
    pub fn step(&mut self) -> Result<bool> {
        let Scan { plan, rows, tiles, tested, others, .. } = &mut self.scan;
        let Some(tile) = tiles.get(self.tile) else { return Ok(false) };
        let mut own = tile.own(rows);
        own.end = own.end.min(own.start + RUN_ROWS);
        rows.start += own.len();
        self.tile += usize::from(tile.own(rows).is_empty());

        if plan.filter.is_empty() && plan.totals.is_none() {
            for (field, column) in plan.fields.iter().zip(&mut self.sent) {
                self.reader.append(tile, *field, &own, column)?;
            }
            self.sent_rows += own.len();
            return Ok(true);
        }
        let mut load = |fields: &[usize], run: &mut [Column]| {
            fields.iter().try_for_each(|field| {
                run[*field].clear();
                self.reader.append(tile, *field, &own, &mut run[*field])
            })
        };
        load(tested, &mut self.run)?;
        let chosen = filter::choose(&plan.filter, &self.run, own.len())?;
        if chosen.is_empty() {
            return Ok(true);
        }
        load(others, &mut self.run)?;
        if let Some(totals) = &plan.totals {
            self.summary.add(&plan.fields, totals, &self.run, &chosen)?;
        }
        for (field, column) in plan.fields.iter().zip(&mut self.sent) {
            column.take(&self.run[*field], &chosen);
        }
        self.sent_rows += chosen.len();
        Ok(true)
    }

    /// The answer, for [`Query::records`](crate::Query::records) or
    /// [`Totals::add`](crate::Totals::add).
    pub fn finish(self) -> Bytes {
        if self.scan.plan.totals.is_some() {
            return encode(&self.summary.by_key).into();
        }
        let columns = self.sent.iter().map(|column| (column.encoding, column.heap.len())).collect();
        let header = encode(&Header { rows: self.sent_rows, columns });
        let lanes =
            self.sent.iter().flat_map(|column| [&column.valid, &column.values, &column.heap]);
        [&header].into_iter().chain(lanes).map(Vec::as_slice).collect::<Vec<_>>().concat().into()
    }
}
