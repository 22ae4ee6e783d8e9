//! Row groups and queries, from records to answers.

mod damage;
mod filters;
mod layouts;
mod totals;

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, make_array};
use arrow_buffer::Buffer;
use arrow_data::ArrayData;
use arrow_select::concat::concat_batches;
use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::schema::types::Kind;
use crate::{Layout, Query, Result, RowGroup, RowGroupCutter, Scan, parse_type, stored_schema};

const LAYOUTS: [Layout; 3] = [Layout::Nsm, Layout::Dsm, Layout::Csm];
const TYPES: &str = "null bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 \
    string bytes bytes(3) date time(ms) time(ns) timestamp(us,UTC) decimal(38,4)";

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    let columns = columns.map(|(name, array)| (name, array, true));
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

/// A field of each type, named by it. The seed chooses each one's spread and share of nulls.
fn every_type(seed: u64, rows: usize) -> RecordBatch {
    let mut rng = SmallRng::seed_from_u64(seed);
    let columns = TYPES.split(' ').map(|name| {
        let data_type = parse_type(name).unwrap();
        let kind = Kind::of(&data_type);
        let nulls = [0.0, 0.0, 0.3, 1.0][rng.random_range(0..4)];
        let base = rng.random::<u128>();
        let spread = rng.random_range(0..=kind.len() * 8) as u32;
        let valid = (0..rows).map(|_| !rng.random_bool(nulls)).collect::<Buffer>();
        let buffers = match kind {
            Kind::Null => vec![],
            Kind::Bool => vec![(0..rows).map(|_| rng.random::<bool>()).collect()],
            Kind::Variable => {
                let mut ends = vec![0];
                (0..rows).for_each(|row| ends.push(ends[row] + rng.random_range(0..24)));
                let text = (0..ends[rows]).map(|_| rng.random_range(b'a'..b'd')).collect();
                vec![Buffer::from_vec::<i32>(ends), Buffer::from_vec::<u8>(text)]
            }
            _ => {
                let mut value = || base ^ rng.random::<u128>().unbounded_shr(128 - spread);
                let cells =
                    (0..rows).flat_map(|_| value().to_le_bytes().into_iter().take(kind.len()));
                vec![Buffer::from_slice_ref(cells.collect::<Vec<u8>>())]
            }
        };
        let valid = (kind != Kind::Null).then_some(valid);
        (
            name,
            make_array(ArrayData::try_new(data_type, rows, valid, 0, buffers, vec![]).unwrap()),
            true,
        )
    });
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

fn row_groups(records: &RecordBatch, layout: Layout, max_bytes: u32) -> Vec<RowGroup> {
    let mut cutter =
        RowGroupCutter::new(stored_schema(&records.schema()).unwrap(), layout, max_bytes);
    for first in (0..records.num_rows()).step_by(3001) {
        cutter.push(&records.slice(first, 3001.min(records.num_rows() - first))).unwrap();
    }
    std::iter::from_fn(|| cutter.cut().unwrap()).collect()
}

/// As a node does it.
fn answer(row_group: &RowGroup, plan: &[u8], rows: Range<u32>) -> Result<Bytes> {
    let scan = Scan::new(&row_group.shape, plan, rows)?;
    let part =
        |span: &Range<usize>| row_group.stored.get(span.clone()).unwrap_or_default().to_vec();
    let parts = scan.spans().iter().map(|span| part(span).into()).collect();
    let mut running = scan.start(parts)?;
    while running.step()? {}
    Ok(running.finish())
}

/// As a client does it.
fn select(row_groups: &[RowGroup], query: &Query) -> RecordBatch {
    let answers = row_groups.iter().filter(|row_group| query.may_match(&row_group.bounds));
    let answers =
        answers.map(|row_group| answer(row_group, query.plan(), 0..row_group.rows).unwrap());
    let batches: Vec<_> = answers.map(|answer| query.records(&answer).unwrap()).collect();
    concat_batches(query.output(), &batches).unwrap()
}

fn array(values: impl arrow_array::Array + 'static) -> ArrayRef {
    Arc::new(values)
}
