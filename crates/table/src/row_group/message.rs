//! A row group as one message of an Arrow IPC stream.
//!
//! The metadata holds the checksum of each message, so these bytes must never change. That is why
//! the header is laid out here, and not by a library that is free to lay it out otherwise.

use arrow_buffer::Buffer;

use crate::column::{Column, array};
use crate::schema::types::Kind;

const ALIGN_BYTES: usize = 16;

/// A record batch message, padded to at least `least_len`.
pub fn message(columns: &[Column], least_len: usize) -> Vec<u8> {
    let mut nodes = Vec::new();
    let mut buffers = Vec::<Buffer>::new();
    for column in columns {
        nodes.push([column.rows, column.valid.iter().filter(|valid| **valid == 0).count()]);
        if column.encoding.kind != Kind::Null {
            let (nulls, others) = array::buffers(column);
            buffers.push(nulls.unwrap_or_default());
            buffers.extend(others);
        }
    }
    let mut body_len = 0;
    let places = buffers.iter().map(|buffer| {
        let at = body_len;
        body_len += buffer.len().next_multiple_of(ALIGN_BYTES);
        [at, buffer.len()]
    });
    let places: Vec<_> = places.collect();
    let header_len = 80 + 16 * (nodes.len() + places.len());
    let len = least_len.max(8 + header_len + body_len);

    let mut out = Vec::with_capacity(len);
    let mut put = |width: usize, values: &[usize]| {
        values.iter().for_each(|value| out.extend(&(*value as u64).to_le_bytes()[..width]));
    };
    put(4, &[0xffff_ffff, header_len]);
    // The flatbuffer: its root, then `Message` and `RecordBatch`, each behind its vtable.
    put(4, &[16]);
    put(2, &[12, 20, 16, 18, 4, 8]);
    put(4, &[12, 28]);
    put(8, &[len - 8 - header_len]);
    // Metadata version 5, and a header that is a record batch.
    put(2, &[4, 3]);
    put(2, &[10, 20, 8, 4, 16, 0]);
    put(4, &[12, 16]);
    put(8, &[columns[0].rows]);
    put(4, &[12 + 16 * nodes.len(), nodes.len()]);
    put(8, nodes.as_flattened());
    put(4, &[0, places.len()]);
    put(8, places.as_flattened());
    for ([at, _], buffer) in places.iter().zip(&buffers) {
        out.resize(8 + header_len + at, 0);
        out.extend_from_slice(buffer);
    }
    out.resize(len, 0);
    out
}
