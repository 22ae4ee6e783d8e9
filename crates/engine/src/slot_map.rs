//! Which slots of the onode table are taken.

use crate::onode::SLOTS_PER_PAGE;

/// A page with fewer free slots is passed over while there are better, so that the onodes of a
/// group commit share a page or two.
const WORTHWHILE_SLOTS: u64 = SLOTS_PER_PAGE as u64 / 4;

#[derive(Default)]
pub struct SlotMap {
    /// A word for each page, with a bit set for each slot that is taken.
    taken: Vec<u64>,
    free: u64,
    cursor: usize,
}

impl SlotMap {
    pub fn pages(&self) -> u32 {
        self.taken.len() as u32
    }

    pub fn extend_to(&mut self, pages: u32) {
        self.free += u64::from(pages - self.pages()) * u64::from(SLOTS_PER_PAGE);
        self.taken.resize(pages as usize, 0);
    }

    /// Whether taking `slots` would leave the average page not worth writing to.
    pub fn is_crowded(&self, slots: usize) -> bool {
        self.free < slots as u64 + u64::from(self.pages()) * WORTHWHILE_SLOTS
    }

    pub fn has_room(&self, slots: usize) -> bool {
        self.free >= slots as u64
    }

    /// The taken slots of a page, as bits.
    pub fn page(&self, page: u32) -> u64 {
        self.taken[page as usize]
    }

    /// Takes a slot, for which there must be room, and says whether its page was empty.
    pub fn take(&mut self) -> (u32, bool) {
        assert!(self.free > 0, "the caller checks for room");
        if self.taken[self.cursor] == u64::MAX {
            // Some page is at least as free as the average, so the search ends.
            let wanted = (self.free / u64::from(self.pages())).clamp(1, WORTHWHILE_SLOTS);
            while u64::from(self.taken[self.cursor].count_zeros()) < wanted {
                self.cursor = (self.cursor + 1) % self.taken.len();
            }
        }
        let word = self.taken[self.cursor];
        let slot = self.cursor as u32 * SLOTS_PER_PAGE + word.trailing_ones();
        self.set(slot, true);
        (slot, word == 0)
    }

    pub fn set(&mut self, slot: u32, taken: bool) {
        let word = &mut self.taken[(slot / SLOTS_PER_PAGE) as usize];
        let bit = 1 << (slot % SLOTS_PER_PAGE);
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
        let mut map = SlotMap::default();
        map.extend_to(3);
        (0..128).filter(|&slot| slot != 70).for_each(|slot| map.set(slot, true));
        assert_eq!(map.take(), (128, true));
        assert!((129..192).all(|slot| map.take() == (slot, false)));
        assert_eq!(map.take(), (70, false));
        assert!(!map.has_room(1));
    }
}
