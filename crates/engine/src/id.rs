//! The names of pieces, of their places and of disks.

use std::fmt;

use crate::ondisk::geometry::{Extent, PAGE_BYTES};

/// The longest piece that an engine stores.
pub const PIECE_MAX_BYTES: u32 = 1 << LEN_BITS;

const LEN_BITS: u32 = 24;
const FRAGMENTED_BIT: u32 = 24;
const CLASS_SHIFT: u32 = 25;
const PAGE_SHIFT: u32 = 27;

/// The largest disk that an onode id can address: 512 TiB.
pub(crate) const DISK_MAX_BYTES: u64 = (1 << (u64::BITS - PAGE_SHIFT)) * PAGE_BYTES;

/// The caller's name for a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PieceId(pub u64);

impl fmt::Display for PieceId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// Whose disk this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    /// The cluster that the disk belongs to.
    pub cluster: u128,
    /// The disk's id in that cluster.
    pub disk: u64,
}

/// A piece's place and size, which is all that a read of a piece in one extent needs.
///
/// From the top: 37 bits of first page, 2 of block size class, 1 for "fragmented", and 24 of
/// length less one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OnodeId(pub u64);

impl OnodeId {
    pub(crate) fn new(page: u64, class: usize, fragmented: bool, len_bytes: u32) -> Self {
        Self(
            page << PAGE_SHIFT
                | (class as u64) << CLASS_SHIFT
                | u64::from(fragmented) << FRAGMENTED_BIT
                | u64::from(len_bytes - 1),
        )
    }

    /// Where the piece starts on the device.
    pub fn offset_bytes(self) -> u64 {
        (self.0 >> PAGE_SHIFT) * PAGE_BYTES
    }

    /// The piece's length.
    pub fn len_bytes(self) -> u32 {
        self.0 as u32 % PIECE_MAX_BYTES + 1
    }

    /// Whether the piece lies in more than one extent.
    pub fn is_fragmented(self) -> bool {
        self.0 >> FRAGMENTED_BIT & 1 == 1
    }

    /// Which block size, from 0 for the smallest, the piece's region had when it was written.
    pub fn class(self) -> usize {
        (self.0 >> CLASS_SHIFT & 3) as usize
    }

    /// The extent of an unfragmented piece that takes `pages`.
    pub(crate) fn extent(self, pages: u32) -> Extent {
        Extent { start: self.0 >> PAGE_SHIFT, pages }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_onode_id_holds_every_field_at_its_limits() {
        for offset in [0, 256 << 40, DISK_MAX_BYTES - PAGE_BYTES] {
            for (class, fragmented, len) in [(0, true, 1), (2, false, PIECE_MAX_BYTES)] {
                let id = OnodeId::new(offset / PAGE_BYTES, class, fragmented, len);
                assert_eq!(
                    (id.offset_bytes(), id.class(), id.is_fragmented(), id.len_bytes()),
                    (offset, class, fragmented, len)
                );
            }
        }
    }
}
