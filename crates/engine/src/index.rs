//! What memory holds about each piece.

use crate::id::{OnodeId, PieceId};
use crate::packed_set::{Keyed, PackedSet};

/// The durable pieces, by id.
pub type Index = PackedSet<Piece>;

/// A piece that a disk holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Its name.
    pub id: PieceId,
    /// Its place and length.
    pub onode: OnodeId,
    /// The CRC32C of all its bytes.
    pub crc: u32,
    /// The first cell of its onode.
    pub(crate) cell: u32,
}

impl Keyed for Piece {
    fn key(&self) -> u64 {
        self.id.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ondisk::geometry::Extent;
    use crate::space::free_list::FreeList;

    #[test]
    fn a_piece_costs_at_most_48_bytes_even_with_a_hole_beside_each() {
        let mut index = Index::default();
        let mut free = FreeList::default();
        for id in 0..60_000 {
            index.insert(Piece { id: PieceId(id), onode: OnodeId(0), crc: 0, cell: 0 });
        }
        assert!(index.heap_bytes() <= 26 * index.len());
        for id in (0..60_000).step_by(2) {
            index.remove(id);
            free.insert(Extent { start: id, pages: 1 });
        }
        assert!(index.heap_bytes() + free.heap_bytes() <= 48 * index.len());
    }
}
