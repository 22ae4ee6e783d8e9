//! Rebuilding memory from the onode table, and undoing what a crash left half done.

use std::sync::Arc;

use crate::contents::{self, Contents, Head};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::geometry::Geometry;
use crate::index::Index;
use crate::onode::{Chain, SLOTS_PER_PAGE};
use crate::read::read_pieces;
use crate::slot_map::SlotMap;
use crate::space::Space;
use crate::store::Store;
use crate::superblock::{BACKUP_OFFSET, PRIMARY_OFFSET, Superblock};
use crate::table::{EMPTY_SLOT, Table};

/// How much of the table is in memory at a time.
const WINDOW_PAGES: u32 = 256;

pub struct Recovered {
    pub store: Store,
    pub index: Index,
    pub discarded_slots: u64,
}

pub fn recover(disk: Arc<Disk>) -> Result<Recovered> {
    let superblock = load_superblock(&disk)?;
    let mut scan = Scan::new(&superblock);
    for first in (0..superblock.table_pages).step_by(WINDOW_PAGES as usize) {
        scan.read_window(&disk, first)?;
    }
    if scan.last_commit > superblock.settled_commit {
        scan.drop_torn_pieces(&disk);
    }
    let discarded_slots = scan.clear_debris(&disk)?;

    let last_commit = scan.last_commit.max(superblock.settled_commit);
    let fragmented = scan.index.iter_from(0).filter(|piece| piece.onode.is_fragmented()).count();
    let store =
        Store::new(disk, superblock, scan.space, scan.slots, last_commit, fragmented as u64);
    Ok(Recovered { store, index: scan.index, discarded_slots })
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
    let (had, has) = (superblock.geometry.size_bytes, disk.profile.size_bytes);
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
    /// The slots of the onodes that were accepted.
    slots: SlotMap,
    /// The slots that are not zero.
    written: SlotMap,
    last_commit: u64,
    /// The onodes of `last_commit`.
    latest: Vec<Chain>,
}

impl Scan {
    fn new(superblock: &Superblock) -> Self {
        let (mut slots, mut written) = (SlotMap::default(), SlotMap::default());
        slots.extend_to(superblock.table_pages);
        written.extend_to(superblock.table_pages);
        Self {
            geometry: superblock.geometry.clone(),
            index: Index::default(),
            space: Space::new(superblock.geometry.clone()),
            slots,
            written,
            last_commit: 0,
            latest: Vec::new(),
        }
    }

    fn read_window(&mut self, disk: &Disk, first: u32) -> Result<()> {
        let end = self.slots.pages().min(first + WINDOW_PAGES);
        let mut table = Table::new(self.slots.pages());
        table.fetch(disk, first..end)?;
        let written: Vec<u32> = (first * SLOTS_PER_PAGE..end * SLOTS_PER_PAGE)
            .filter(|&slot| table.slot(slot) != Ok(&EMPTY_SLOT))
            .collect();
        written.iter().for_each(|&slot| self.written.set(slot, true));
        table.chains(disk, &written)?.into_iter().flatten().for_each(|chain| self.accept(chain));
        Ok(())
    }

    /// Takes in an onode, unless it contradicts the geometry or an earlier one.
    fn accept(&mut self, chain: Chain) {
        let onode = &chain.onode;
        let pages = self.geometry.pages_for(onode.id.len_bytes());
        let extents = onode.extents(pages);
        let sane = extents.iter().map(|extent| u64::from(extent.pages)).sum::<u64>()
            == u64::from(pages)
            && self.index.get(onode.piece.0).is_none();
        if !sane || !self.space.reserve(&extents, onode.id.class()) {
            return;
        }
        self.index.insert(chain.entry());
        chain.slots.iter().for_each(|&slot| self.slots.set(slot, true));
        if onode.commit > self.last_commit {
            self.last_commit = onode.commit;
            self.latest.clear();
        }
        if onode.commit == self.last_commit {
            self.latest.push(chain);
        }
    }

    /// A group commit starts only once the one before is durable, so only the last can have
    /// left an onode without its data. A piece that cannot be read just now may have been
    /// answered, and is kept.
    fn drop_torn_pieces(&mut self, disk: &Disk) {
        let whole = |chain: &Chain| (chain.entry(), 0..chain.onode.id.len_bytes());
        let wanted: Vec<_> = self.latest.iter().map(whole).collect();
        for (chain, read) in self.latest.iter().zip(read_pieces(disk, &self.geometry, &wanted)) {
            if let Err(Error::Corrupt { piece }) = read {
                let pages = self.geometry.pages_for(chain.onode.id.len_bytes());
                self.index.remove(piece.0);
                self.space.release(&chain.onode.extents(pages));
                chain.slots.iter().for_each(|&slot| self.slots.set(slot, false));
            }
        }
    }

    /// Zeroes each slot that is part of no accepted onode, and counts them.
    fn clear_debris(&self, disk: &Disk) -> Result<u64> {
        let debris = |page| self.written.page(page) & !self.slots.page(page);
        let pages: Vec<u32> = (0..self.slots.pages()).filter(|&page| debris(page) != 0).collect();
        for window in pages.chunks(WINDOW_PAGES as usize) {
            let mut table = Table::new(self.slots.pages());
            table.fetch(disk, window.iter().copied())?;
            for &page in window {
                for bit in (0..SLOTS_PER_PAGE).filter(|bit| debris(page) >> bit & 1 == 1) {
                    table.set(page * SLOTS_PER_PAGE + bit, EMPTY_SLOT);
                }
            }
            disk.write(table.take_changes())?;
        }
        if !pages.is_empty() {
            disk.flush()?;
        }
        Ok(pages.into_iter().map(|page| u64::from(debris(page).count_ones())).sum())
    }
}
