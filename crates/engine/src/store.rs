//! Changing what is on the disk: one group commit at a time, each with one flush.

use std::sync::Arc;

use berth_buffer::{ALIGNMENT, Checked};
use bytes::Bytes;

use crate::device::{Span, Write};
use crate::disk::{Disk, padded, zeros};
use crate::error::{Error, Result};
use crate::geometry::{Extent, Geometry, PAGE_BYTES};
use crate::id::PieceId;
use crate::index::Piece;
use crate::onode::{Onode, SLOTS_PER_PAGE, chunk_crcs};
use crate::read::locate;
use crate::slot_map::SlotMap;
use crate::space::Space;
use crate::superblock::Superblock;
use crate::table::{self, EMPTY_SLOT, Table};

/// The table doubles, but by no more than this.
pub const TABLE_STEP_MAX_PAGES: u32 = 256;
/// Bounds the table pages in memory during a long delete.
const ERASED_AT_ONCE: usize = 512;

/// How full a disk is, and how it has fared since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The room for pieces: the disk less its head and onode table.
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
    slots: Vec<u32>,
}

pub struct Store {
    disk: Arc<Disk>,
    superblock: Superblock,
    space: Space,
    slots: SlotMap,
    table: Table,
    last_commit: u64,
    fragmented_pieces: u64,
}

impl Store {
    pub fn new(
        disk: Arc<Disk>,
        superblock: Superblock,
        space: Space,
        slots: SlotMap,
        last_commit: u64,
        fragmented_pieces: u64,
    ) -> Self {
        let table = Table::new(superblock.geometry.table_max_pages);
        Self { disk, superblock, space, slots, table, last_commit, fragmented_pieces }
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
        self.grow_table(onodes.iter().flatten().map(Onode::slots).sum())?;
        let freed = self.erase(deletes)?;

        let mut writes = Vec::new();
        let mut chains = Vec::new();
        let mut record = |(onode, (_, data)): (Result<Onode>, &(PieceId, &Checked))| {
            let onode = onode?;
            let slots = self.take_slots(&onode)?;
            self.add_data_writes(&onode, data.bytes(), &mut writes);
            self.fragmented_pieces += u64::from(onode.id.is_fragmented());
            chains.extend(slots.iter().copied().zip(onode.encode(&slots)));
            Ok(onode.entry(slots[0]))
        };
        let outcomes = onodes.into_iter().zip(puts).map(&mut record).collect();
        self.table.fetch(&self.disk, chains.iter().map(|(slot, _)| slot / SLOTS_PER_PAGE))?;
        chains.into_iter().for_each(|(slot, contents)| self.table.set(slot, contents));
        writes.extend(self.table.take_changes());

        self.disk.write(writes)?;
        self.disk.flush()?;

        self.last_commit = commit;
        self.space.release(&freed.extents);
        freed.slots.into_iter().for_each(|slot| self.slots.set(slot, false));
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
    fn grow_table(&mut self, slots: usize) -> Result<()> {
        let max_pages = self.geometry().table_max_pages;
        while self.slots.is_crowded(slots) && self.slots.pages() < max_pages {
            let old = self.slots.pages();
            let new = max_pages.min(old + old.min(TABLE_STEP_MAX_PAGES));
            self.disk.write_durably(zeros(table::span(old..new)))?;
            self.superblock.table_pages = new;
            self.superblock.store(&self.disk)?;
            self.slots.extend_to(new);
        }
        Ok(())
    }

    fn take_slots(&mut self, onode: &Onode) -> Result<Vec<u32>> {
        if !self.slots.has_room(onode.slots()) {
            self.space.release(&self.extents(onode));
            return Err(self.full(onode.id.len_bytes()));
        }
        let take = |_| {
            let (slot, page_was_empty) = self.slots.take();
            if page_was_empty {
                self.table.assume_empty(slot / SLOTS_PER_PAGE);
            }
            slot
        };
        Ok((0..onode.slots()).map(take).collect())
    }

    /// Zeroes the onodes of `pieces` in place, which takes no free space.
    fn erase(&mut self, pieces: &[Piece]) -> Result<Freed> {
        let mut freed = Freed::default();
        let mut pieces = pieces.to_vec();
        pieces.sort_unstable_by_key(|piece| piece.slot);
        for group in pieces.chunks(ERASED_AT_ONCE) {
            self.disk.write(self.table.take_changes())?;
            let heads: Vec<u32> = group.iter().map(|piece| piece.slot).collect();
            for (piece, chain) in group.iter().zip(self.table.chains(&self.disk, &heads)?) {
                let pages = self.geometry().pages_for(piece.onode.len_bytes());
                // What only a damaged onode could name comes back at the next start.
                let (slots, extents) = match chain.filter(|chain| chain.entry() == *piece) {
                    Some(chain) => (chain.slots, chain.onode.extents(pages)),
                    None if piece.onode.is_fragmented() => (vec![piece.slot], Vec::new()),
                    None => (vec![piece.slot], vec![piece.onode.extent(pages)]),
                };
                slots.iter().for_each(|&slot| self.table.set(slot, EMPTY_SLOT));
                freed.slots.extend(slots);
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
