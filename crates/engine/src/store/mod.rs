//! Changing what is on the disk: one group commit at a time, each with one flush.

pub mod blocks;
pub mod format;
pub mod read;
pub mod recovery;

use std::sync::Arc;

use berth_buffer::{ALIGNMENT, Checked};
use bytes::Bytes;

use crate::device::{Span, Write};
use crate::disk::{Disk, padded, zeros};
use crate::error::{Error, Result};
use crate::id::PieceId;
use crate::index::Piece;
use crate::ondisk::geometry::{Extent, Geometry, PAGE_BYTES};
use crate::ondisk::onode::{CELLS_PER_PAGE, Onode, chunk_crcs};
use crate::ondisk::onode_pages::{self, EMPTY_CELL, OnodePages};
use crate::ondisk::superblock::Superblock;
use crate::space::Space;
use crate::space::cell_map::CellMap;
use crate::store::read::locate;

/// The array doubles, but by no more than this.
pub const ARRAY_STEP_MAX_PAGES: u32 = 256;
/// Bounds the array pages in memory during a long delete.
const ERASED_AT_ONCE: usize = 512;

/// How full a disk is, and how it has fared since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The room for pieces: the disk less its head and onode array.
    pub capacity_bytes: u64,
    /// The blocks that pieces take.
    pub used_bytes: u64,
    /// The rest of the capacity.
    pub free_bytes: u64,
    /// The durable pieces.
    pub pieces: u64,
    /// Those of them that lie in more than one extent.
    pub fragmented_pieces: u64,
    /// The flushes sent to the device.
    pub flushes: u64,
    /// Whether a write or flush has failed, after which every request does.
    pub failed: bool,
}

/// What a commit's deletes give back once it is durable.
#[derive(Default)]
struct Freed {
    extents: Vec<Extent>,
    cells: Vec<u32>,
}

pub struct PieceStore {
    disk: Arc<Disk>,
    superblock: Superblock,
    space: Space,
    cells: CellMap,
    array: OnodePages,
    last_commit: u64,
    fragmented_pieces: u64,
}

impl PieceStore {
    pub fn new(
        disk: Arc<Disk>,
        superblock: Superblock,
        space: Space,
        cells: CellMap,
        last_commit: u64,
        fragmented_pieces: u64,
    ) -> Self {
        let array = OnodePages::new(superblock.geometry.array_max_pages);
        Self { disk, superblock, space, cells, array, last_commit, fragmented_pieces }
    }

    pub fn disk(&self) -> &Arc<Disk> {
        &self.disk
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    pub fn geometry(&self) -> &Geometry {
        &self.superblock.geometry
    }

    /// The figures that do not depend on the queue.
    pub fn stats(&self) -> Stats {
        let capacity_bytes = self.geometry().data_pages * PAGE_BYTES;
        Stats {
            capacity_bytes,
            used_bytes: capacity_bytes - self.space.free_bytes(),
            free_bytes: self.space.free_bytes(),
            fragmented_pieces: self.fragmented_pieces,
            flushes: self.disk.flushes(),
            ..Stats::default()
        }
    }

    /// Makes new pieces and the removal of others durable; returns the fate of each put.
    /// After an error of its own the store is in an unknown state, and must not be used.
    pub fn commit(
        &mut self,
        puts: &[(PieceId, &Checked)],
        deletes: &[Piece],
    ) -> Result<Vec<Result<Piece>>> {
        let commit = self.last_commit.saturating_add(1);
        let onodes: Vec<_> = puts.iter().map(|&(id, data)| self.place(id, data, commit)).collect();
        if deletes.is_empty() && onodes.iter().all(Result::is_err) {
            return Ok(onodes.into_iter().filter_map(Result::err).map(Err).collect());
        }
        self.grow_array(onodes.iter().flatten().map(Onode::cells).sum())?;
        let freed = self.erase(deletes)?;

        let mut writes = Vec::new();
        let mut linked_onodes = Vec::new();
        let mut record = |(onode, (_, data)): (Result<Onode>, &(PieceId, &Checked))| {
            let onode = onode?;
            let cells = self.take_cells(&onode)?;
            self.add_data_writes(&onode, data.bytes(), &mut writes);
            self.fragmented_pieces += u64::from(onode.id.is_fragmented());
            linked_onodes.extend(cells.iter().copied().zip(onode.encode(&cells)));
            Ok(onode.entry(cells[0]))
        };
        let outcomes = onodes.into_iter().zip(puts).map(&mut record).collect();
        self.array
            .fetch(&self.disk, linked_onodes.iter().map(|(cell, _)| cell / CELLS_PER_PAGE))?;
        linked_onodes.into_iter().for_each(|(cell, contents)| self.array.set(cell, contents));
        writes.extend(self.array.take_changes());

        self.disk.write(writes)?;
        self.disk.flush()?;

        self.last_commit = commit;
        self.space.release(&freed.extents);
        freed.cells.into_iter().for_each(|cell| self.cells.set(cell, false));
        Ok(outcomes)
    }

    /// Records that the last commit is whole, which spares the next start from checking it.
    pub fn settle(&mut self) -> Result<()> {
        if self.superblock.settled_commit == self.last_commit {
            return Ok(());
        }
        self.superblock.settled_commit = self.last_commit;
        self.superblock.store(&self.disk)
    }

    fn place(&mut self, piece: PieceId, data: &Checked, commit: u64) -> Result<Onode> {
        let len_bytes = data.bytes().len() as u32;
        let (id, extents) = self.space.allocate(len_bytes).ok_or_else(|| self.full(len_bytes))?;
        let fragments = if id.is_fragmented() { extents } else { Vec::new() };
        let chunk_crcs = chunk_crcs(data.bytes());
        Ok(Onode { piece, id, commit, crc: data.crc(), fragments, chunk_crcs })
    }

    fn full(&self, len_bytes: u32) -> Error {
        let needed_bytes = u64::from(self.geometry().pages_for(len_bytes)) * PAGE_BYTES;
        Error::NoSpace { needed_bytes, free_bytes: self.space.free_bytes() }
    }

    fn extents(&self, onode: &Onode) -> Vec<Extent> {
        onode.extents(self.geometry().pages_for(onode.id.len_bytes()))
    }

    /// Pages are durably zero before the superblock counts them, so nothing that an earlier
    /// use of the device left there is ever taken for an onode.
    fn grow_array(&mut self, cells: usize) -> Result<()> {
        let max_pages = self.geometry().array_max_pages;
        while self.cells.is_crowded(cells) && self.cells.pages() < max_pages {
            let old = self.cells.pages();
            let new = max_pages.min(old + old.min(ARRAY_STEP_MAX_PAGES));
            self.disk.write_durably(zeros(onode_pages::span(old..new)))?;
            self.superblock.array_pages = new;
            self.superblock.store(&self.disk)?;
            self.cells.extend_to(new);
        }
        Ok(())
    }

    fn take_cells(&mut self, onode: &Onode) -> Result<Vec<u32>> {
        if !self.cells.has_room(onode.cells()) {
            self.space.release(&self.extents(onode));
            return Err(self.full(onode.id.len_bytes()));
        }
        let take = |_| {
            let (cell, page_was_empty) = self.cells.take();
            if page_was_empty {
                self.array.assume_empty(cell / CELLS_PER_PAGE);
            }
            cell
        };
        Ok((0..onode.cells()).map(take).collect())
    }

    /// Zeroes the onodes of `pieces` in place, which takes no free space.
    fn erase(&mut self, pieces: &[Piece]) -> Result<Freed> {
        let mut freed = Freed::default();
        let mut pieces = pieces.to_vec();
        pieces.sort_unstable_by_key(|piece| piece.cell);
        for batch in pieces.chunks(ERASED_AT_ONCE) {
            self.disk.write(self.array.take_changes())?;
            let heads: Vec<u32> = batch.iter().map(|piece| piece.cell).collect();
            for (piece, linked) in batch.iter().zip(self.array.linked_onodes(&self.disk, &heads)?) {
                let pages = self.geometry().pages_for(piece.onode.len_bytes());
                // What only a damaged onode could name comes back at the next start.
                let (cells, extents) = match linked.filter(|linked| linked.entry() == *piece) {
                    Some(linked) => (linked.cells, linked.onode.extents(pages)),
                    None if piece.onode.is_fragmented() => (vec![piece.cell], Vec::new()),
                    None => (vec![piece.cell], vec![piece.onode.extent(pages)]),
                };
                cells.iter().for_each(|&cell| self.array.set(cell, EMPTY_CELL));
                freed.cells.extend(cells);
                freed.extents.extend(extents);
                self.fragmented_pieces -= u64::from(piece.onode.is_fragmented());
            }
        }
        Ok(freed)
    }

    fn add_data_writes(&mut self, onode: &Onode, bytes: &Bytes, writes: &mut Vec<Write>) {
        let mut rest = bytes.clone();
        for span in locate(&self.extents(onode), 0..onode.id.len_bytes()) {
            let parts = aligned_parts(rest.split_to(span.len.min(rest.len())));
            writes.push(Write { offset: span.offset, parts });
            if self.disk.profile.slow_first_write
                && let Some(ahead) = self.space.prime(span.offset / PAGE_BYTES)
            {
                let len = ahead.pages as usize * PAGE_BYTES as usize;
                writes.push(zeros(Span { offset: ahead.start * PAGE_BYTES, len }));
            }
        }
    }
}

/// `bytes` as whole, aligned pages. Of an aligned buffer, only a last partial page is copied.
fn aligned_parts(mut bytes: Bytes) -> Vec<Bytes> {
    let aligned = bytes.as_ptr().addr().is_multiple_of(ALIGNMENT);
    let in_place = bytes.split_to(if aligned { bytes.len() / ALIGNMENT * ALIGNMENT } else { 0 });
    let copied = (!bytes.is_empty()).then(|| padded(&bytes));
    Some(in_place).filter(|part| !part.is_empty()).into_iter().chain(copied).collect()
}
