//! Overhead: all that a locker makes the cluster hold beside the bytes of its objects.

use std::ops::{Add, Sub};

use berth_protocol::overhead::padded_bytes;
use berth_types::id::{LockerId, PieceId};
use minicbor::{Decode, Encode};

use super::Extent;

/// What a record costs beside its key and its value.
pub const RECORD_BYTES: u64 = 32;
/// An extent with a record of its own counts as this, whichever disks it names, so that repair
/// never changes the count.
const EXTENT_BYTES: u64 = 128;
/// The record of where one part lies in a finished upload counts as this.
pub(crate) const PART_SPAN_BYTES: u64 = 128;

/// Some overhead, by kind. Bytes on the disks are counted before replication, as the quota's are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct Overhead {
    /// Records, which take room on the metadata volumes.
    #[n(0)] pub record_bytes: u64,
    /// Padding, the remnants of overwritten pieces, drafts, and replaced objects that reads hold.
    #[n(1)] pub disk_bytes: u64,
    /// Pieces that are freed as soon as the capabilities to read them have ended.
    #[n(2)] pub freeing_bytes: u64,
}

impl Overhead {
    pub(crate) fn of_records(record_bytes: u64) -> Self {
        Self { record_bytes, ..Self::default() }
    }

    pub(crate) fn on_disks(disk_bytes: u64) -> Self {
        Self { disk_bytes, ..Self::default() }
    }

    pub(crate) fn freeing(freeing_bytes: u64) -> Self {
        Self { freeing_bytes, ..Self::default() }
    }

    /// The part that a writer cannot simply wait out.
    pub fn lasting_bytes(self) -> u64 {
        self.record_bytes + self.disk_bytes
    }

    pub fn total_bytes(self) -> u64 {
        self.lasting_bytes() + self.freeing_bytes
    }
}

impl Add for Overhead {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            record_bytes: self.record_bytes + other.record_bytes,
            disk_bytes: self.disk_bytes + other.disk_bytes,
            freeing_bytes: self.freeing_bytes + other.freeing_bytes,
        }
    }
}

/// It stops at zero, so that a wrong count could never stop a member or lock a locker.
impl Sub for Overhead {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            record_bytes: self.record_bytes.saturating_sub(other.record_bytes),
            disk_bytes: self.disk_bytes.saturating_sub(other.disk_bytes),
            freeing_bytes: self.freeing_bytes.saturating_sub(other.freeing_bytes),
        }
    }
}

/// The overhead that one record adds to a locker for as long as it exists.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Charge {
    /// A locker, or its parts namespace.
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub overhead: Overhead,
}

impl Charge {
    /// For pieces that a read holds. It may do so for any time, so writers cannot wait for them.
    pub(crate) fn held_by_a_read(self) -> Self {
        Self { overhead: Overhead::on_disks(self.overhead.total_bytes()), ..self }
    }
}

/// The sums over a map whose extents have records of their own. The map's owner holds them, so
/// that its own record tells all that it costs.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct MapTotals {
    /// The records of its extents and of its parts' spans.
    #[n(0)] pub record_bytes: u64,
    /// Its pieces as a disk holds them: each once, whole and padded.
    #[n(1)] pub piece_bytes: u64,
    /// Set while a job is summing a map that format version 1 made.
    #[n(2)] pub partial: Option<PartialTotals>,
}

/// Which extents and pieces unfinished totals cover.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct PartialTotals {
    /// They cover the extents and the pieces that end by this offset.
    #[n(0)] pub end: u64,
    /// They also cover these pieces, each of which is given with the later offset where it ends.
    #[n(1)] pub straddling: Vec<(PieceId, u64)>,
}

impl Extent {
    /// What its record counts as, if it has one of its own.
    fn record_bytes(&self) -> u64 {
        let described = self.piece.row_group.as_ref().map(berth_types::codec::encode);
        EXTENT_BYTES + described.map_or(0, |bytes| bytes.len() as u64)
    }

    /// Where its piece would end in the object, if none of it had been overwritten.
    fn piece_end(&self) -> u64 {
        self.offset + u64::from(self.piece.len - self.piece_offset)
    }
}

impl MapTotals {
    /// The totals of a map of just these extents.
    pub(crate) fn of<'a>(extents: impl IntoIterator<Item = &'a Extent>) -> Self {
        let mut totals = Self::default();
        let mut pieces = Vec::new();
        for extent in extents {
            totals.record_bytes += extent.record_bytes();
            let piece = &extent.piece;
            // A piece's first reference is the same before and after the piece is shared.
            pieces.push((piece.id, piece.reference.unwrap_or(0), padded_bytes(piece.stored().len)));
        }
        pieces.sort_unstable();
        pieces.dedup();
        totals.piece_bytes = pieces.iter().map(|(_, _, bytes)| bytes).sum();
        totals
    }

    fn covers_extent(&self, extent: &Extent) -> bool {
        self.partial.as_ref().is_none_or(|partial| extent.end() <= partial.end)
    }

    fn covers_piece(&self, extent: &Extent) -> bool {
        self.partial.as_ref().is_none_or(|partial| {
            extent.piece_end() <= partial.end
                || partial.straddling.iter().any(|(id, _)| *id == extent.piece.id)
        })
    }

    /// Counts the piece of `extent`, which is new to the map.
    pub(crate) fn add_piece(&mut self, extent: &Extent) {
        if self.covers_piece(extent) {
            self.piece_bytes += padded_bytes(extent.piece.stored().len);
        }
    }

    /// Stops counting the piece of `extent`, which was its last.
    pub(crate) fn remove_piece(&mut self, extent: &Extent) {
        if self.covers_piece(extent) {
            let bytes = padded_bytes(extent.piece.stored().len);
            self.piece_bytes = self.piece_bytes.saturating_sub(bytes);
        }
    }

    pub(crate) fn add_extent(&mut self, extent: &Extent) {
        if self.covers_extent(extent) {
            self.take_in(extent);
        }
    }

    pub(crate) fn remove_extent(&mut self, extent: &Extent) {
        if self.covers_extent(extent) {
            self.record_bytes = self.record_bytes.saturating_sub(extent.record_bytes());
        }
    }

    /// Makes unfinished totals cover the next extents too.
    pub(crate) fn extend_over(&mut self, next: &[Extent]) {
        for extent in next {
            self.take_in(extent);
            if let Some(partial) = &mut self.partial {
                partial.end = extent.end();
                partial.straddling.retain(|(_, end)| *end > extent.end());
            }
        }
    }

    /// Counts an extent, and its piece unless that is covered already.
    fn take_in(&mut self, extent: &Extent) {
        self.record_bytes += extent.record_bytes();
        if !self.covers_piece(extent)
            && let Some(partial) = &mut self.partial
        {
            partial.straddling.push((extent.piece.id, extent.piece_end()));
            self.piece_bytes += padded_bytes(extent.piece.stored().len);
        }
    }
}
