//! The stored description of a piece, as a linked list of 64-byte cells.

use berth_buffer::crc32c;
use bytes::{Buf, BufMut};

use crate::id::{OnodeId, PieceId};
use crate::index::Piece;
use crate::ondisk::geometry::{Extent, PAGE_BYTES};

pub const CELL_BYTES: usize = 64;
pub const CELLS_PER_PAGE: u32 = PAGE_BYTES as u32 / CELL_BYTES as u32;
/// A longer piece has a checksum for each run of this many bytes.
pub const CHUNK_BYTES: u32 = 64 << 10;

/// What is left of a cell after its checksum and its link.
const PAYLOAD_BYTES: usize = CELL_BYTES - 8;
const FIXED_BYTES: usize = 32;
const NO_CELL: u32 = u32::MAX;

pub type Cell = [u8; CELL_BYTES];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Onode {
    pub piece: PieceId,
    pub id: OnodeId,
    /// The number of the group commit that wrote it.
    pub commit: u64,
    pub crc: u32,
    /// The extents of a fragmented piece. Any other has its extent in its id.
    pub fragments: Vec<Extent>,
    /// Empty for a piece of one chunk.
    pub chunk_crcs: Vec<u32>,
}

/// An onode and the cells that it was found in.
#[derive(Debug, PartialEq, Eq)]
pub struct LinkedOnode {
    pub onode: Onode,
    pub cells: Vec<u32>,
}

/// Why an onode could not be followed to its end.
#[derive(Debug, PartialEq, Eq)]
pub enum Break {
    /// This cell's page has not been read yet.
    Unread(u32),
    /// No whole onode starts at the cell.
    Invalid,
}

pub fn chunk_crcs(bytes: &[u8]) -> Vec<u32> {
    let chunks = bytes.chunks(CHUNK_BYTES as usize);
    if chunks.len() > 1 { chunks.map(crc32c).collect() } else { Vec::new() }
}

impl Onode {
    pub fn cells(&self) -> usize {
        encoded_bytes(self.fragments.len(), self.chunk_crcs.len()).div_ceil(PAYLOAD_BYTES)
    }

    /// The extents of the piece, which takes `pages` in all.
    pub fn extents(&self, pages: u32) -> Vec<Extent> {
        if self.id.is_fragmented() { self.fragments.clone() } else { vec![self.id.extent(pages)] }
    }

    /// The index entry of this onode when it starts at `cell`.
    pub fn entry(&self, cell: u32) -> Piece {
        Piece { id: self.piece, onode: self.id, crc: self.crc, cell }
    }

    /// The contents of `cells`, of which there are [`Self::cells`].
    pub fn encode(&self, cells: &[u32]) -> Vec<Cell> {
        let mut body = Vec::with_capacity(cells.len() * PAYLOAD_BYTES);
        body.put_u64_le(self.piece.0);
        body.put_u64_le(self.id.0);
        body.put_u64_le(self.commit);
        body.put_u32_le(self.crc);
        body.put_u32_le(self.fragments.len() as u32);
        self.fragments.iter().for_each(|extent| body.put_u64_le(extent.pack()));
        self.chunk_crcs.iter().for_each(|&crc| body.put_u32_le(crc));
        let encode_cell = |(position, payload): (usize, &[u8])| {
            let mut cell = [0; CELL_BYTES];
            let mut rest = &mut cell[4..];
            rest.put_u32_le(cells.get(position + 1).copied().unwrap_or(NO_CELL));
            rest.put_slice(payload);
            let check = checksum(&cell, cells[position], cells[0]);
            cell[..4].copy_from_slice(&check.to_le_bytes());
            cell
        };
        body.chunks(PAYLOAD_BYTES).enumerate().map(encode_cell).collect()
    }
}

impl LinkedOnode {
    /// Follows the cells that start at `head`.
    pub fn decode<'a>(
        head: u32,
        read: impl Fn(u32) -> Result<&'a Cell, Break>,
    ) -> Result<Self, Break> {
        let mut body = Vec::new();
        let mut cells = Vec::new();
        let mut next = head;
        let mut follow = |body: &mut Vec<u8>| {
            let cell = read(next)?;
            let mut rest = &cell[..];
            if rest.get_u32_le() != checksum(cell, next, head) {
                return Err(Break::Invalid);
            }
            cells.push(std::mem::replace(&mut next, rest.get_u32_le()));
            body.extend_from_slice(rest);
            Ok(())
        };
        follow(&mut body)?;

        let mut fixed = &body[..];
        let piece = PieceId(fixed.get_u64_le());
        let id = OnodeId(fixed.get_u64_le());
        let commit = fixed.get_u64_le();
        let crc = fixed.get_u32_le();
        let fragments = fixed.get_u32_le();
        if fragments > id.len_bytes().div_ceil(PAGE_BYTES as u32)
            || id.is_fragmented() != (fragments > 0)
        {
            return Err(Break::Invalid);
        }
        let chunks = Some(id.len_bytes().div_ceil(CHUNK_BYTES)).filter(|&n| n > 1).unwrap_or(0);
        while body.len() < encoded_bytes(fragments as usize, chunks as usize) {
            follow(&mut body)?;
        }

        let mut rest = &body[FIXED_BYTES..];
        let fragments = (0..fragments).map(|_| Extent::unpack(rest.get_u64_le())).collect();
        let chunk_crcs = (0..chunks).map(|_| rest.get_u32_le()).collect();
        Ok(Self { onode: Onode { piece, id, commit, crc, fragments, chunk_crcs }, cells })
    }

    pub fn entry(&self) -> Piece {
        self.onode.entry(self.cells[0])
    }
}

fn encoded_bytes(fragments: usize, chunks: usize) -> usize {
    FIXED_BYTES + 8 * fragments + 4 * chunks
}

/// Covers the cell's own number and its onode's first, so that a cell is valid in one place and
/// one onode only, and a later cell never passes for a first.
fn checksum(cell: &Cell, number: u32, head: u32) -> u32 {
    let mut covered = [0; CELL_BYTES + 4];
    covered[..4].copy_from_slice(&number.to_le_bytes());
    covered[4..8].copy_from_slice(&head.to_le_bytes());
    covered[8..].copy_from_slice(&cell[4..]);
    crc32c(&covered)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CELLS: [u32; 3] = [7, 900, 3];

    fn onode() -> Onode {
        Onode {
            piece: PieceId(u64::MAX),
            id: OnodeId::new(500, 0, true, 1 << 20),
            commit: 9,
            crc: 77,
            fragments: (0..4).map(|n| Extent { start: 500 + 100 * n, pages: 64 }).collect(),
            chunk_crcs: (0..16).collect(),
        }
    }

    fn decode(head: u32, stored: &[Cell]) -> Result<LinkedOnode, Break> {
        LinkedOnode::decode(head, |cell| {
            CELLS.iter().position(|&n| n == cell).map(|at| &stored[at]).ok_or(Break::Invalid)
        })
    }

    #[test]
    fn an_onode_reads_back_from_its_first_cell_only() {
        let stored = onode().encode(&CELLS);
        assert_eq!(decode(7, &stored), Ok(LinkedOnode { onode: onode(), cells: CELLS.to_vec() }));
        assert_eq!(decode(900, &stored), Err(Break::Invalid));
    }

    #[test]
    fn any_flipped_bit_breaks_the_onode() {
        for bit in 0..CELLS.len() * CELL_BYTES * 8 {
            let mut stored = onode().encode(&CELLS);
            stored.as_flattened_mut()[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(7, &stored), Err(Break::Invalid));
        }
    }
}
