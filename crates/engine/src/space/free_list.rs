//! The free extents of the regions that share a block size.

use crate::ondisk::geometry::Extent;
use crate::packed_set::PackedSet;

const START_BITS: u32 = 40;

#[derive(Default)]
pub struct FreeList {
    by_start: PackedSet<u64>,
    by_size: PackedSet<u64>,
}

impl FreeList {
    /// An extent of exactly `pages`, or else the smallest that is larger.
    pub fn best_fit(&self, pages: u32) -> Option<Extent> {
        self.by_size.iter_from(size_key(Extent { start: 0, pages })).next().map(from_size_key)
    }

    pub fn largest(&self) -> Option<Extent> {
        self.by_size.last_before(u64::MAX).map(from_size_key)
    }

    /// Takes `wanted` out of the list, if all of it is free.
    pub fn take(&mut self, wanted: Extent) -> bool {
        let around = self.last_before(wanted.start + 1).filter(|free| wanted.end() <= free.end());
        let Some(free) = around else { return false };
        self.remove(free);
        self.insert(Extent { start: free.start, pages: (wanted.start - free.start) as u32 });
        self.insert(Extent { start: wanted.end(), pages: (free.end() - wanted.end()) as u32 });
        true
    }

    /// Gives an extent back, merged with its free neighbours in `region`; returns the result.
    pub fn release(&mut self, mut extent: Extent, region: Extent) -> Extent {
        if let Some(before) = self.last_before(extent.start)
            && before.end() == extent.start
            && extent.start != region.start
        {
            self.remove(before);
            extent = Extent { start: before.start, pages: before.pages + extent.pages };
        }
        if let Some(after) = self.first_from(extent.end())
            && after.start == extent.end()
            && extent.end() != region.end()
        {
            self.remove(after);
            extent.pages += after.pages;
        }
        self.insert(extent);
        extent
    }

    pub fn first_from(&self, start: u64) -> Option<Extent> {
        self.by_start.iter_from(Extent { start, pages: 0 }.pack()).next().map(Extent::unpack)
    }

    fn last_before(&self, start: u64) -> Option<Extent> {
        self.by_start.last_before(Extent { start, pages: 0 }.pack()).map(Extent::unpack)
    }

    pub fn insert(&mut self, extent: Extent) {
        if extent.pages > 0 {
            self.by_start.insert(extent.pack());
            self.by_size.insert(size_key(extent));
        }
    }

    pub fn remove(&mut self, extent: Extent) {
        self.by_start.remove(extent.pack());
        self.by_size.remove(size_key(extent));
    }

    #[cfg(test)]
    pub fn heap_bytes(&self) -> usize {
        self.by_start.heap_bytes() + self.by_size.heap_bytes()
    }
}

fn size_key(extent: Extent) -> u64 {
    u64::from(extent.pages) << START_BITS | extent.start
}

fn from_size_key(key: u64) -> Extent {
    Extent { start: key % (1 << START_BITS), pages: (key >> START_BITS) as u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn extent(start: u64, pages: u32) -> Extent {
        Extent { start, pages }
    }

    #[test]
    fn an_exact_fit_comes_before_a_larger_one() {
        let mut list = FreeList::default();
        for free in [extent(0, 9), extent(20, 3), extent(30, 5)] {
            list.insert(free);
        }
        let fits = [3, 4, 10].map(|pages| list.best_fit(pages));
        assert_eq!(fits, [Some(extent(20, 3)), Some(extent(30, 5)), None]);
    }

    #[test]
    fn freed_neighbours_merge_but_not_across_regions() {
        let mut list = FreeList::default();
        for free in [extent(5, 5), extent(10, 4), extent(16, 4), extent(20, 5)] {
            list.insert(free);
        }
        assert_eq!(list.release(extent(14, 2), extent(10, 10)), extent(10, 10));
        assert!(list.take(extent(12, 3)));
        assert!(!list.take(extent(11, 2)));
    }
}
