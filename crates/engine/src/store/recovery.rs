//! Rebuilding memory from the onode array, and undoing what a crash left half done.

use std::sync::Arc;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::index::Index;
use crate::ondisk::contents::{self, Contents, Head};
use crate::ondisk::geometry::Geometry;
use crate::ondisk::onode::{CELLS_PER_PAGE, LinkedOnode};
use crate::ondisk::onode_pages::{EMPTY_CELL, OnodePages};
use crate::ondisk::superblock::{BACKUP_OFFSET, PRIMARY_OFFSET, Superblock};
use crate::space::Space;
use crate::space::cell_map::CellMap;
use crate::store::PieceStore;
use crate::store::read::read_pieces;

/// How much of the array is in memory at a time.
const WINDOW_PAGES: u32 = 256;

pub struct Recovered {
    pub store: PieceStore,
    pub index: Index,
    pub discarded_cells: u64,
}

pub fn recover(disk: Arc<Disk>) -> Result<Recovered> {
    let superblock = load_superblock(&disk)?;
    let mut scan = Scan::new(&superblock);
    for first in (0..superblock.array_pages).step_by(WINDOW_PAGES as usize) {
        scan.read_window(&disk, first)?;
    }
    if scan.last_commit > superblock.settled_commit {
        scan.drop_torn_pieces(&disk);
    }
    let discarded_cells = scan.clear_debris(&disk)?;

    let last_commit = scan.last_commit.max(superblock.settled_commit);
    let fragmented = scan.index.iter_from(0).filter(|piece| piece.onode.is_fragmented()).count();
    let store =
        PieceStore::new(disk, superblock, scan.space, scan.cells, last_commit, fragmented as u64);
    Ok(Recovered { store, index: scan.index, discarded_cells })
}

/// Reads the superblock, and mends a copy that is behind or damaged.
fn load_superblock(disk: &Disk) -> Result<Superblock> {
    let head = Head::read(disk)?;
    let Some(superblock) = head.superblock(disk)? else {
        return Err(match contents::of_disk(disk)? {
            Contents::Foreign => Error::Foreign { disk: disk.name() },
            _ => Error::NotFormatted { disk: disk.name() },
        });
    };
    let had = superblock.geometry.size_bytes;
    let has = disk.profile.size_bytes;
    if has < had {
        let reason = format!("it had {had} bytes when formatted, and has {has}");
        return Err(Error::Damaged { disk: disk.name(), reason });
    }
    // A process that was killed may have left writes in the device's cache. What is read from
    // here on is served as durable, so it must be.
    disk.flush()?;
    for offset in [BACKUP_OFFSET, PRIMARY_OFFSET] {
        if head.sector(offset) != superblock.encode() {
            superblock.store_copy(disk, offset)?;
        }
    }
    Ok(superblock)
}

struct Scan {
    geometry: Geometry,
    index: Index,
    space: Space,
    /// The cells of the onodes that were accepted.
    cells: CellMap,
    /// The cells that are not zero.
    written: CellMap,
    last_commit: u64,
    /// The onodes of `last_commit`.
    latest: Vec<LinkedOnode>,
}

impl Scan {
    fn new(superblock: &Superblock) -> Self {
        let mut cells = CellMap::default();
        let mut written = CellMap::default();
        cells.extend_to(superblock.array_pages);
        written.extend_to(superblock.array_pages);
        Self {
            geometry: superblock.geometry.clone(),
            index: Index::default(),
            space: Space::new(superblock.geometry.clone()),
            cells,
            written,
            last_commit: 0,
            latest: Vec::new(),
        }
    }

    fn read_window(&mut self, disk: &Disk, first: u32) -> Result<()> {
        let end = self.cells.pages().min(first + WINDOW_PAGES);
        let mut array = OnodePages::new(self.cells.pages());
        array.fetch(disk, first..end)?;
        let written: Vec<u32> = (first * CELLS_PER_PAGE..end * CELLS_PER_PAGE)
            .filter(|&cell| array.cell(cell) != Ok(&EMPTY_CELL))
            .collect();
        written.iter().for_each(|&cell| self.written.set(cell, true));
        array
            .linked_onodes(disk, &written)?
            .into_iter()
            .flatten()
            .for_each(|linked| self.accept(linked));
        Ok(())
    }

    /// Takes in an onode, unless it contradicts the geometry or an earlier one.
    fn accept(&mut self, linked: LinkedOnode) {
        let onode = &linked.onode;
        let pages = self.geometry.pages_for(onode.id.len_bytes());
        let extents = onode.extents(pages);
        let sane = extents.iter().map(|extent| u64::from(extent.pages)).sum::<u64>()
            == u64::from(pages)
            && self.index.get(onode.piece.0).is_none();
        if !sane || !self.space.reserve(&extents, onode.id.class()) {
            return;
        }
        self.index.insert(linked.entry());
        linked.cells.iter().for_each(|&cell| self.cells.set(cell, true));
        if onode.commit > self.last_commit {
            self.last_commit = onode.commit;
            self.latest.clear();
        }
        if onode.commit == self.last_commit {
            self.latest.push(linked);
        }
    }

    /// A group commit starts only once the one before is durable, so only the last can have
    /// left an onode without its data. A piece that cannot be read just now may have been
    /// answered, and is kept.
    fn drop_torn_pieces(&mut self, disk: &Disk) {
        let whole = |linked: &LinkedOnode| (linked.entry(), 0..linked.onode.id.len_bytes());
        let wanted: Vec<_> = self.latest.iter().map(whole).collect();
        for (linked, read) in self.latest.iter().zip(read_pieces(disk, &self.geometry, &wanted)) {
            if let Err(Error::Corrupt { piece }) = read {
                let pages = self.geometry.pages_for(linked.onode.id.len_bytes());
                self.index.remove(piece.0);
                self.space.release(&linked.onode.extents(pages));
                linked.cells.iter().for_each(|&cell| self.cells.set(cell, false));
            }
        }
    }

    /// Zeroes each cell that is part of no accepted onode, and counts them.
    fn clear_debris(&self, disk: &Disk) -> Result<u64> {
        let debris = |page| self.written.page(page) & !self.cells.page(page);
        let pages: Vec<u32> = (0..self.cells.pages()).filter(|&page| debris(page) != 0).collect();
        for window in pages.chunks(WINDOW_PAGES as usize) {
            let mut array = OnodePages::new(self.cells.pages());
            array.fetch(disk, window.iter().copied())?;
            for &page in window {
                for bit in (0..CELLS_PER_PAGE).filter(|bit| debris(page) >> bit & 1 == 1) {
                    array.set(page * CELLS_PER_PAGE + bit, EMPTY_CELL);
                }
            }
            disk.write(array.take_changes())?;
        }
        if !pages.is_empty() {
            disk.flush()?;
        }
        Ok(pages.into_iter().map(|page| u64::from(debris(page).count_ones())).sum())
    }
}
