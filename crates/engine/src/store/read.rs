//! Reading ranges of pieces, and verifying them.

use std::ops::Range;

use berth_buffer::{Checked, crc32c};
use bytes::Bytes;

use crate::device::Span;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::index::Piece;
use crate::ondisk::geometry::{Extent, Geometry, PAGE_BYTES};
use crate::ondisk::onode::{CHUNK_BYTES, LinkedOnode};
use crate::ondisk::onode_pages::OnodePages;

/// Reads ranges, which lie within their pieces, side by side.
pub fn read_pieces(
    disk: &Disk,
    geometry: &Geometry,
    wanted: &[(Piece, Range<u32>)],
) -> Vec<Result<Checked>> {
    let heads: Vec<u32> = (wanted.iter())
        .filter(|(piece, range)| needs_onode(piece, range))
        .map(|(piece, _)| piece.cell)
        .collect();
    let mut linked_onodes =
        OnodePages::new(geometry.array_max_pages).linked_onodes(disk, &heads).map(Vec::into_iter);

    let mut spans = Vec::new();
    let mut plan = |(piece, range): &(Piece, Range<u32>)| {
        let linked = match &mut linked_onodes {
            _ if !needs_onode(piece, range) => None,
            Ok(linked_onodes) => {
                linked_onodes.next().flatten().filter(|linked| linked.entry() == *piece)
            }
            Err(error) if piece.onode.is_fragmented() => return Err(error.clone()),
            Err(_) => None,
        };
        Plan::new(geometry, *piece, range.clone(), linked, &mut spans)
    };
    let plans: Vec<Result<Plan>> = wanted.iter().map(&mut plan).collect();

    let mut results = disk.read(&spans);
    let finish = |plan: Result<Plan>| {
        let plan = plan?;
        // Collected first, so that an error does not leave its neighbours to the next plan.
        let parts: Vec<Result<Bytes>> = results.by_ref().take(plan.spans).collect();
        plan.verify(parts.into_iter().collect::<Result<_>>()?)
    };
    plans.into_iter().map(finish).collect()
}

fn needs_onode(piece: &Piece, range: &Range<u32>) -> bool {
    piece.onode.is_fragmented() || chunks_around(piece, range) != (0..piece.onode.len_bytes())
}

fn chunks_around(piece: &Piece, range: &Range<u32>) -> Range<u32> {
    let end = range.end.next_multiple_of(CHUNK_BYTES).min(piece.onode.len_bytes());
    range.start / CHUNK_BYTES * CHUNK_BYTES..end
}

/// Where the bytes `window` of a piece lie on the device, in order and in whole pages.
pub fn locate(extents: &[Extent], window: Range<u32>) -> impl Iterator<Item = Span> {
    let start = u64::from(window.start);
    let end = u64::from(window.end).next_multiple_of(PAGE_BYTES);
    let mut position = 0;
    extents.iter().filter_map(move |extent| {
        let first = position;
        position += u64::from(extent.pages) * PAGE_BYTES;
        let from = start.max(first);
        let to = end.min(position);
        (from < to).then(|| Span {
            offset: extent.start * PAGE_BYTES + from - first,
            len: (to - from) as usize,
        })
    })
}

struct Plan {
    piece: Piece,
    range: Range<u32>,
    /// The part of the piece that is read: all of it, or whole chunks.
    window: Range<u32>,
    chunk_crcs: Vec<u32>,
    spans: usize,
}

impl Plan {
    fn new(
        geometry: &Geometry,
        piece: Piece,
        range: Range<u32>,
        linked: Option<LinkedOnode>,
        spans: &mut Vec<Span>,
    ) -> Result<Self> {
        let len_bytes = piece.onode.len_bytes();
        let pages = geometry.pages_for(len_bytes);
        let (extents, window, chunk_crcs) = match linked {
            Some(LinkedOnode { onode, .. }) => {
                (onode.extents(pages), chunks_around(&piece, &range), onode.chunk_crcs)
            }
            None if piece.onode.is_fragmented() => return Err(Error::Corrupt { piece: piece.id }),
            // Memory holds enough to read and verify the whole, even if the onode is damaged.
            None => (vec![piece.onode.extent(pages)], 0..len_bytes, Vec::new()),
        };
        let before = spans.len();
        spans.extend(locate(&extents, window.clone()));
        Ok(Self { piece, range, window, chunk_crcs, spans: spans.len() - before })
    }

    fn verify(self, mut parts: Vec<Bytes>) -> Result<Checked> {
        let corrupt = || Error::Corrupt { piece: self.piece.id };
        let mut bytes = if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() };
        bytes.truncate(self.window.len());
        if bytes.len() != self.window.len() {
            return Err(corrupt());
        }
        if self.window == (0..self.piece.onode.len_bytes()) {
            let whole = Checked::verify(bytes, self.piece.crc).map_err(|_| corrupt())?;
            if self.range == self.window {
                return Ok(whole);
            }
            bytes = whole.into_bytes();
        } else {
            let expected = &self.chunk_crcs[(self.window.start / CHUNK_BYTES) as usize..];
            let found = bytes.chunks(CHUNK_BYTES as usize).map(crc32c);
            if !found.zip(expected).all(|(found, &expected)| found == expected) {
                return Err(corrupt());
            }
        }
        let skip = (self.range.start - self.window.start) as usize;
        Ok(Checked::new(bytes.slice(skip..skip + self.range.len())))
    }
}
