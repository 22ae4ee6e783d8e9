//! Which cells of the onode array are taken.

use crate::ondisk::onode::CELLS_PER_PAGE;

/// A page with fewer free cells is passed over while there are better, so that the onodes of a
/// group commit share a page or two.
const WORTHWHILE_CELLS: u64 = CELLS_PER_PAGE as u64 / 4;

#[derive(Default)]
pub struct CellMap {
    /// A word for each page, with a bit set for each cell that is taken.
    taken: Vec<u64>,
    free: u64,
    cursor: usize,
}

impl CellMap {
    pub fn pages(&self) -> u32 {
        self.taken.len() as u32
    }

    pub fn extend_to(&mut self, pages: u32) {
        self.free += u64::from(pages - self.pages()) * u64::from(CELLS_PER_PAGE);
        self.taken.resize(pages as usize, 0);
    }

    /// Whether taking `cells` would leave the average page not worth writing to.
    pub fn is_crowded(&self, cells: usize) -> bool {
        self.free < cells as u64 + u64::from(self.pages()) * WORTHWHILE_CELLS
    }

    pub fn has_room(&self, cells: usize) -> bool {
        self.free >= cells as u64
    }

    /// The taken cells of a page, as bits.
    pub fn page(&self, page: u32) -> u64 {
        self.taken[page as usize]
    }

    /// Takes a cell, for which there must be room, and says whether its page was empty.
    pub fn take(&mut self) -> (u32, bool) {
        assert!(self.free > 0, "the caller checks for room");
        if self.taken[self.cursor] == u64::MAX {
            // Some page is at least as free as the average, so the search ends.
            let wanted = (self.free / u64::from(self.pages())).clamp(1, WORTHWHILE_CELLS);
            while u64::from(self.taken[self.cursor].count_zeros()) < wanted {
                self.cursor = (self.cursor + 1) % self.taken.len();
            }
        }
        let word = self.taken[self.cursor];
        let cell = self.cursor as u32 * CELLS_PER_PAGE + word.trailing_ones();
        self.set(cell, true);
        (cell, word == 0)
    }

    pub fn set(&mut self, cell: u32, taken: bool) {
        let word = &mut self.taken[(cell / CELLS_PER_PAGE) as usize];
        let bit = 1 << (cell % CELLS_PER_PAGE);
        self.free -= u64::from(word.count_zeros());
        *word = if taken { *word | bit } else { *word & !bit };
        self.free += u64::from(word.count_zeros());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nearly_full_page_is_used_last() {
        let mut map = CellMap::default();
        map.extend_to(3);
        (0..128).filter(|&cell| cell != 70).for_each(|cell| map.set(cell, true));
        assert_eq!(map.take(), (128, true));
        assert!((129..192).all(|cell| map.take() == (cell, false)));
        assert_eq!(map.take(), (70, false));
        assert!(!map.has_room(1));
    }
}
