//! Which blocks a piece gets.
//!
//! None of this is stored: opening a disk rebuilds it from the onodes.

pub mod cell_map;
pub mod free_list;

use crate::id::OnodeId;
use crate::ondisk::geometry::{Extent, Geometry, PAGE_BYTES};
use crate::packed_set::PackedSet;
use crate::space::free_list::FreeList;

/// A piece that fits nowhere whole is split in at most this many, if the holes allow.
const FRAGMENTS_WANTED: u32 = 16;
/// How far past a small write a region is filled with zeros.
const PRIME_PAGES: u64 = 256;
/// A write of this many pages pays for its own allocation.
const PRIME_BELOW_PAGES: u32 = 16;

#[derive(Clone, Copy, Default)]
struct Region {
    /// The block size, as an index, or `None` while the region is empty.
    class: Option<u8>,
    /// No page from this one on is in use, or known to have been written.
    frontier: u64,
    /// Whether a small write has just moved the frontier.
    wants_priming: bool,
}

pub struct Space {
    geometry: Geometry,
    regions: Vec<Region>,
    empty: PackedSet<u64>,
    free: Vec<FreeList>,
    free_pages: u64,
}

impl Space {
    pub fn new(geometry: Geometry) -> Self {
        let mut empty = PackedSet::default();
        for region in 0..geometry.regions() {
            empty.insert(region as u64);
        }
        Self {
            regions: vec![Region::default(); geometry.regions()],
            empty,
            free: geometry.block_sizes.iter().map(|_| FreeList::default()).collect(),
            free_pages: geometry.data_pages,
            geometry,
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_pages * PAGE_BYTES
    }

    /// Finds blocks for a piece. Fails only if too few are free.
    pub fn allocate(&mut self, len_bytes: u32) -> Option<(OnodeId, Vec<Extent>)> {
        let mut pages = self.geometry.pages_for(len_bytes);
        if u64::from(pages) > self.free_pages {
            return None;
        }
        let class = self.geometry.class_for(len_bytes);
        if let Some(free) = self.fit(pages, class) {
            let extent = Extent { start: free.start, pages };
            let class = self.take(extent, class)?;
            return Some((OnodeId::new(extent.start, class, false, len_bytes), vec![extent]));
        }
        // A piece that must be split takes modest holes, and leaves the large for whole pieces.
        let fragment_pages = pages.div_ceil(FRAGMENTS_WANTED);
        let mut extents = Vec::new();
        while pages > 0 {
            let wanted = pages.min(fragment_pages);
            let free = self.smallest_hole(wanted).or_else(|| self.largest())?;
            let extent = Extent { start: free.start, pages: pages.min(free.pages) };
            self.take(extent, 0)?;
            pages -= extent.pages;
            extents.push(extent);
        }
        Some((OnodeId::new(extents[0].start, 0, true, len_bytes), extents))
    }

    /// Marks a stored piece's extents as used, unless one is out of bounds or used already.
    pub fn reserve(&mut self, extents: &[Extent], class: usize) -> bool {
        let data = self.geometry.data_start..self.geometry.data_start + self.geometry.data_pages;
        for (done, &extent) in extents.iter().enumerate() {
            let sane = class < self.free.len()
                && extent.pages > 0
                && data.contains(&extent.start)
                && extent.end()
                    <= self.geometry.region(self.geometry.region_of(extent.start)).end();
            if !sane || self.take(extent, class).is_none() {
                self.release(&extents[..done]);
                return false;
            }
        }
        true
    }

    pub fn release(&mut self, extents: &[Extent]) {
        for &extent in extents {
            let region = self.geometry.region_of(extent.start);
            let bounds = self.geometry.region(region);
            let class = self.regions[region].class.expect("a region in use has a block size");
            let list = &mut self.free[usize::from(class)];
            if list.release(extent, bounds) == bounds {
                list.remove(bounds);
                self.regions[region].class = None;
                self.empty.insert(region as u64);
            }
            self.free_pages += u64::from(extent.pages);
        }
    }

    /// Free pages to fill with zeros, if a small write has just reached untouched pages in the
    /// region of `page`. A file system must log the first write to each preallocated block,
    /// which makes that flush slower; priming does it once for many small writes.
    pub fn prime(&mut self, page: u64) -> Option<Extent> {
        let index = self.geometry.region_of(page);
        let region = &mut self.regions[index];
        let start = region.frontier;
        if std::mem::take(&mut region.wants_priming) {
            region.frontier = self.geometry.region(index).end().min(start + PRIME_PAGES);
        }
        (region.frontier > start).then(|| Extent { start, pages: (region.frontier - start) as u32 })
    }

    /// A free extent of `pages` or more: in a region of the best block size, an empty region,
    /// one of smaller blocks, or last one of larger blocks.
    fn fit(&self, pages: u32, class: usize) -> Option<Extent> {
        let mut others = (0..class).rev().chain(class + 1..self.free.len());
        self.free[class]
            .best_fit(pages)
            .or_else(|| self.first_empty().filter(|region| region.pages >= pages))
            .or_else(|| others.find_map(|other| self.free[other].best_fit(pages)))
    }

    fn smallest_hole(&self, pages: u32) -> Option<Extent> {
        self.free.iter().filter_map(|list| list.best_fit(pages)).min_by_key(|hole| hole.pages)
    }

    fn largest(&self) -> Option<Extent> {
        let in_use = self.free.iter().filter_map(FreeList::largest);
        in_use.chain(self.first_empty()).max_by_key(|extent| extent.pages)
    }

    fn first_empty(&self) -> Option<Extent> {
        self.empty.iter_from(0).next().map(|region| self.geometry.region(region as usize))
    }

    /// Takes an extent of blocks of `class`, if it is free; returns its region's class.
    fn take(&mut self, extent: Extent, class: usize) -> Option<usize> {
        let index = self.geometry.region_of(extent.start);
        let class = self.narrow(index, class);
        self.free[class].take(extent).then_some(())?;
        self.free_pages -= u64::from(extent.pages);
        let region = &mut self.regions[index];
        if extent.end() > region.frontier {
            region.frontier = extent.end();
            region.wants_priming = extent.pages < PRIME_BELOW_PAGES;
        }
        Some(class)
    }

    /// Gives a region blocks no larger than those of `class`; returns its class. Each block size
    /// divides the next, so the pieces that the region holds stay where they are.
    fn narrow(&mut self, region: usize, class: usize) -> usize {
        let bounds = self.geometry.region(region);
        match self.regions[region].class.map(usize::from) {
            Some(current) if current <= class => return current,
            Some(current) => {
                while let Some(free) = self.free[current].first_from(bounds.start)
                    && free.start < bounds.end()
                {
                    self.free[current].remove(free);
                    self.free[class].insert(free);
                }
            }
            None => {
                self.empty.remove(region as u64);
                self.free[class].insert(bounds);
            }
        }
        self.regions[region].class = Some(class as u8);
        class
    }
}
