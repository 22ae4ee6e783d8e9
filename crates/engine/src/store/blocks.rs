//! Reading some pages of a piece, for a caller whose pages carry checksums of their own.

use std::ops::Range;

use bytes::Bytes;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::index::Piece;
use crate::ondisk::geometry::{Geometry, PAGE_BYTES};
use crate::ondisk::onode_pages::OnodePages;
use crate::store::read::locate;

/// Bytes of a piece that the engine has not verified.
#[derive(Debug)]
#[non_exhaustive]
pub struct Unverified {
    /// One for each range.
    pub parts: Vec<Bytes>,
    /// The requests that went to the device.
    pub device_reads: u64,
    /// Their bytes.
    pub device_bytes: u64,
}

pub fn read(
    disk: &Disk,
    geometry: &Geometry,
    piece: Piece,
    ranges: &[Range<u32>],
) -> Result<Unverified> {
    let len_bytes = piece.onode.len_bytes();
    let is_pages = |range: &Range<u32>| {
        let aligned = |at: u32| u64::from(at) % PAGE_BYTES == 0;
        aligned(range.start)
            && aligned(range.end)
            && range.start < range.end
            && range.end <= len_bytes
    };
    if !ranges.iter().all(is_pages) || !ranges.is_sorted_by(|a, b| a.end <= b.start) {
        return Err(Error::invalid(format!("ask for whole pages of piece {}, in order", piece.id)));
    }
    let pages = geometry.pages_for(len_bytes);
    let fragmented = piece.onode.is_fragmented();
    let extents = if fragmented {
        let linked =
            OnodePages::new(geometry.array_max_pages).linked_onodes(disk, &[piece.cell])?.pop();
        let linked = linked.flatten().filter(|linked| linked.entry() == piece);
        linked.ok_or(Error::Corrupt { piece: piece.id })?.onode.extents(pages)
    } else {
        vec![piece.onode.extent(pages)]
    };
    let located: Vec<Vec<_>> =
        ranges.iter().map(|range| locate(&extents, range.clone()).collect()).collect();
    let spans = located.concat();
    let mut results = disk.read(&spans);
    let mut parts = Vec::with_capacity(ranges.len());
    for own in &located {
        let mut own: Vec<Bytes> = results.by_ref().take(own.len()).collect::<Result<_>>()?;
        parts.push(if own.len() == 1 { own.remove(0) } else { own.concat().into() });
    }
    // A fragmented piece costs a page of the array of onodes as well.
    let onode = u64::from(fragmented);
    let device_bytes = spans.iter().map(|span| span.len as u64).sum::<u64>() + onode * PAGE_BYTES;
    Ok(Unverified { parts, device_reads: spans.len() as u64 + onode, device_bytes })
}
