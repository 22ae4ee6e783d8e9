//! Turns Arrow arrays into columns, and back.

use std::ops::Deref;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, make_array};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, Buffer};
use arrow_data::ArrayData;
use arrow_schema::DataType;

use super::wide::Wide;
use super::{Column, Encoding, with_distances};
use crate::error::well_formed;
use crate::schema::types::Kind;
use crate::{Error, Result};

/// The column of an array that has a stored type.
pub fn to_column(array: &dyn Array) -> Column {
    let kind = Kind::of(array.data_type());
    let rows = array.len();
    let data = array.to_data();
    let nulls = array.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    let width = kind.len() as u32;
    let nullable = nulls.is_some();
    let mut column = Column::new(Encoding { kind, width, base: Wide(0), nullable });
    column.rows = rows;
    column.valid = nulls.iter().flatten().map(u8::from).collect();
    match kind {
        Kind::Null => {}
        Kind::Bool => {
            let bits: Vec<u8> = array.as_boolean().values().iter().map(u8::from).collect();
            narrow(&mut column, &bits);
        }
        Kind::Signed(1) => narrow::<i8>(&mut column, data.buffer(0)),
        Kind::Signed(2) => narrow::<i16>(&mut column, data.buffer(0)),
        Kind::Signed(4) => narrow::<i32>(&mut column, data.buffer(0)),
        Kind::Signed(8) => narrow::<i64>(&mut column, data.buffer(0)),
        Kind::Signed(_) => narrow::<i128>(&mut column, data.buffer(0)),
        Kind::Unsigned(1) => narrow::<u8>(&mut column, data.buffer(0)),
        Kind::Unsigned(2) => narrow::<u16>(&mut column, data.buffer(0)),
        Kind::Unsigned(4) => narrow::<u32>(&mut column, data.buffer(0)),
        Kind::Unsigned(_) => narrow::<u64>(&mut column, data.buffer(0)),
        Kind::Float(_) | Kind::Fixed(_) => {
            let len = kind.len();
            column.values = data.buffers()[0][data.offset() * len..][..rows * len].to_vec();
            // What lies under a null is the caller's own, and is not stored.
            let cells = column.values.chunks_mut(len).zip(&column.valid);
            cells.filter(|(_, valid)| **valid == 0).for_each(|(cell, _)| cell.fill(0));
        }
        Kind::Variable => {
            let offsets = &data.buffer::<i32>(0)[..=rows];
            let heap = &data.buffers()[1];
            column.heap.reserve((offsets[rows] - offsets[0]) as usize);
            for (row, ends) in offsets.windows(2).enumerate() {
                if column.is_valid(row) {
                    column.heap.extend_from_slice(&heap[ends[0] as usize..ends[1] as usize]);
                }
                column.values.extend((column.heap.len() as u32).to_le_bytes());
            }
        }
    }
    column
}

/// Writes integers as distances from their least, in as few bytes as hold the greatest.
fn narrow<T: Copy + Ord + Into<i128>>(column: &mut Column, values: &[T]) {
    let values = &values[..column.rows];
    let mut present = values.iter().enumerate().filter(|(row, _)| column.is_valid(*row));
    let (least, greatest) = present.next().map_or((0, 0), |(_, first)| {
        let ends = present.fold((*first, *first), |ends, (_, v)| (ends.0.min(*v), ends.1.max(*v)));
        (ends.0.into(), ends.1.into())
    });
    let width = match (128 - greatest.abs_diff(least).leading_zeros()).div_ceil(8) {
        0 => 0,
        bytes => bytes.next_power_of_two(),
    };
    let distances = values.iter().enumerate().map(|(row, value)| {
        if column.is_valid(row) { (*value).into().wrapping_sub(least) } else { 0 }
    });
    column.values = match width {
        0 => Vec::new(),
        1 => distances.map(|distance| distance as u8).collect(),
        2 => distances.flat_map(|distance| (distance as u16).to_le_bytes()).collect(),
        4 => distances.flat_map(|distance| (distance as u32).to_le_bytes()).collect(),
        8 => distances.flat_map(|distance| (distance as u64).to_le_bytes()).collect(),
        _ => distances.flat_map(i128::to_le_bytes).collect(),
    };
    column.encoding.width = width;
    column.encoding.base = Wide(least);
}

/// Arrow's buffers for a column: the bits that mark nulls, and the others.
pub fn buffers<B: Deref<Target = [u8]>>(column: &Column<B>) -> (Option<Buffer>, Vec<Buffer>) {
    let bits = |bit: &dyn Fn(usize) -> bool| BooleanBuffer::collect_bool(column.rows, bit);
    macro_rules! widen {
        ($type:ty) => {{
            let base = column.encoding.base.0 as $type;
            Buffer::from_vec::<$type>(with_distances!(column, distances: Native => {
                distances.map(|distance| base.wrapping_add(distance as $type)).collect()
            }))
        }};
    }
    let buffers = match column.encoding.kind {
        Kind::Null => return (None, Vec::new()),
        Kind::Bool => vec![bits(&|row| column.key(row) != 0).into_inner()],
        Kind::Signed(1) | Kind::Unsigned(1) => vec![widen!(i8)],
        Kind::Signed(2) | Kind::Unsigned(2) => vec![widen!(i16)],
        Kind::Signed(4) | Kind::Unsigned(4) => vec![widen!(i32)],
        Kind::Signed(8) | Kind::Unsigned(8) => vec![widen!(i64)],
        Kind::Signed(_) | Kind::Unsigned(_) => vec![widen!(i128)],
        Kind::Float(4) => vec![copy(&column.values, None, u32::from_le_bytes)],
        Kind::Float(_) => vec![copy(&column.values, None, u64::from_le_bytes)],
        Kind::Fixed(_) => vec![Buffer::from_vec(column.values.to_vec())],
        Kind::Variable => vec![
            copy(&column.values, Some(0), u32::from_le_bytes),
            Buffer::from_vec(column.heap.to_vec()),
        ],
    };
    let nulls = column.encoding.nullable.then(|| bits(&|row| column.is_valid(row)).into_inner());
    (nulls, buffers)
}

fn copy<T: ArrowNativeType, const N: usize>(
    lane: &[u8],
    first: Option<T>,
    read: impl Fn([u8; N]) -> T,
) -> Buffer {
    let cells = lane.as_chunks().0.iter().map(|cell| read(*cell));
    Buffer::from_vec(first.into_iter().chain(cells).collect())
}

/// The Arrow array for a column. It checks the column, which may have come from a disk or a node.
pub fn to_array<B: Deref<Target = [u8]>>(column: &Column<B>, of: &DataType) -> Result<ArrayRef> {
    well_formed(column.encoding.kind == Kind::of(of), "row group")?;
    let (nulls, buffers) = buffers(column);
    let data = ArrayData::try_new(of.clone(), column.rows, nulls, 0, buffers, Vec::new());
    data.map(make_array).map_err(|_| Error::Malformed("row group"))
}
