//! Huge pages, cut into buffers that are too small for one of their own.
//!
//! Direct I/O pins each page of a buffer, and hands it to the device as a segment of its own.

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

pub const HUGE_PAGE_BYTES: usize = 2 << 20;

const SMALLEST_BYTES: usize = 8 << 10;
/// For each power of two from the smallest, the most pages that are cut to it. None is given back.
const PAGES_MAX: [usize; 8] = [1, 1, 1, 1, 2, 2, 2, 4];

static SIZES: [Mutex<Size>; PAGES_MAX.len()] =
    [const { Mutex::new(Size { pages: 0, free: Vec::new() }) }; _];

struct Size {
    pages: usize,
    free: Vec<&'static mut [u8]>,
}

/// A part of a huge page, which is free again when this is dropped.
pub struct Cut(pub &'static mut [u8]);

impl Cut {
    /// At least `len` bytes, unless that size is not cut or all of it is in use.
    pub fn take(len: usize) -> Option<Self> {
        let index = index(len)?;
        let mut size = SIZES[index].lock();
        if size.free.is_empty() && size.pages < PAGES_MAX[index] {
            let page = Box::leak(Box::new(map(HUGE_PAGE_BYTES)?));
            size.free.extend(page.chunks_mut(SMALLEST_BYTES << index));
            size.pages += 1;
        }
        size.free.pop().map(Self)
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        if let Some(index) = index(self.0.len()) {
            SIZES[index].lock().free.push(std::mem::take(&mut self.0));
        }
    }
}

fn index(len: usize) -> Option<usize> {
    let index = (len.next_power_of_two() / SMALLEST_BYTES).checked_ilog2()? as usize;
    (index < PAGES_MAX.len()).then_some(index)
}

/// Fresh memory, in huge pages as far as the kernel grants them.
pub fn map(len: usize) -> Option<MmapMut> {
    let mapping = MmapMut::map_anon(len).ok()?;
    _ = mapping.advise(Advice::HugePage);
    Some(mapping)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_ends_at_its_cap_with_no_byte_shared_and_comes_back_when_dropped() {
        // No other test takes this size.
        let mut cuts: Vec<_> = std::iter::from_fn(|| Cut::take(300 << 10)).collect();
        assert_eq!(cuts.len(), 2 * HUGE_PAGE_BYTES / (512 << 10));
        cuts.iter_mut().zip(0..).for_each(|(cut, mark)| cut.0.fill(mark));
        assert!(cuts.iter().zip(0..).all(|(cut, mark)| *cut.0 == [mark; 512 << 10]));
        cuts.pop();
        assert!(Cut::take(512 << 10).is_some());
    }
}
