//! Where things lie on a disk: the head, the onode array, then the regions.

use crate::error::{Error, Result};
use crate::id::{DISK_MAX_BYTES, PIECE_MAX_BYTES};
use crate::ondisk::onode::CELLS_PER_PAGE;
use crate::options::Options;

/// The unit of every read, write and address.
pub const PAGE_BYTES: u64 = berth_buffer::ALIGNMENT as u64;
/// The start of the disk, which holds the two superblocks and otherwise zeros.
pub const HEAD_BYTES: u64 = 128 << 10;
pub const CLASSES_MAX: usize = 3;

const DISK_MIN_BYTES: u64 = 2 << 20;
const DATA_ALIGNMENT_BYTES: u64 = 1 << 20;
const REGION_MAX_BYTES: u64 = 32 << 30;
const REGIONS_MAX: u64 = 1 << 22;
/// With fewer regions than this, the block sizes would crowd each other out.
const REGIONS_WANTED: u64 = 16;

/// A run of pages on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub pages: u32,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.start + u64::from(self.pages)
    }

    /// As one word that sorts by start.
    pub fn pack(self) -> u64 {
        self.start << 24 | u64::from(self.pages)
    }

    pub fn unpack(word: u64) -> Self {
        Self { start: word >> 24, pages: word as u32 & 0xff_ffff }
    }
}

/// A layout that has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub size_bytes: u64,
    pub block_sizes: Vec<u32>,
    pub region_bytes: u64,
    /// Room for one onode cell for each of the smallest blocks.
    pub array_max_pages: u32,
    pub data_start: u64,
    pub data_pages: u64,
}

impl Geometry {
    /// The layout for a new disk.
    pub fn choose(size_bytes: u64, options: &Options) -> Result<Self> {
        let asked = Self::new(size_bytes, options.block_sizes.clone(), options.region_bytes)?;
        let share = 1 << (size_bytes / REGIONS_WANTED).ilog2();
        let region_bytes = asked.region_bytes.min(u64::from(PIECE_MAX_BYTES).max(share));
        Ok(Self { region_bytes, ..asked })
    }

    pub fn new(size_bytes: u64, block_sizes: Vec<u32>, region_bytes: u64) -> Result<Self> {
        let allowed = |size: &u32| {
            size.is_power_of_two() && (PAGE_BYTES as u32..=PIECE_MAX_BYTES).contains(size)
        };
        if !(1..=CLASSES_MAX).contains(&block_sizes.len())
            || !block_sizes.iter().all(allowed)
            || !block_sizes.is_sorted_by(|a, b| a < b)
        {
            return Err(Error::invalid(format!(
                "the block sizes {block_sizes:?} are not allowed; give one to three powers of two \
                 from 4 KiB to 16 MiB, in rising order"
            )));
        }
        let smallest = u64::from(block_sizes[0]);
        let largest = u64::from(block_sizes[block_sizes.len() - 1]);
        let min_bytes = DISK_MIN_BYTES.max(2 * smallest);
        if !(min_bytes..=DISK_MAX_BYTES).contains(&size_bytes) {
            return Err(Error::invalid(format!(
                "a disk of {size_bytes} bytes is not allowed; give from {} MiB to 512 TiB",
                min_bytes >> 20
            )));
        }
        let region_min_bytes = largest.max(size_bytes.div_ceil(REGIONS_MAX));
        if !(region_min_bytes..=REGION_MAX_BYTES).contains(&region_bytes)
            || !region_bytes.is_multiple_of(largest)
        {
            return Err(Error::invalid(format!(
                "a region of {region_bytes} bytes is not allowed; give a multiple of the largest \
                 block size ({largest}), from {region_min_bytes} bytes to 32 GiB"
            )));
        }
        let array_max_pages = (size_bytes / smallest)
            .div_ceil(CELLS_PER_PAGE.into())
            .min((u32::MAX / CELLS_PER_PAGE).into());
        let data_offset =
            (HEAD_BYTES + array_max_pages * PAGE_BYTES).next_multiple_of(DATA_ALIGNMENT_BYTES);
        Ok(Self {
            size_bytes,
            block_sizes,
            region_bytes,
            array_max_pages: array_max_pages as u32,
            data_start: data_offset / PAGE_BYTES,
            data_pages: (size_bytes - data_offset) / smallest * smallest / PAGE_BYTES,
        })
    }

    /// The pages that a piece takes: a whole number of the smallest blocks.
    pub fn pages_for(&self, len_bytes: u32) -> u32 {
        len_bytes.next_multiple_of(self.block_sizes[0]) / PAGE_BYTES as u32
    }

    /// The block size that wastes least on a piece; the larger, where two waste the same.
    pub fn class_for(&self, len_bytes: u32) -> usize {
        let least = len_bytes.next_multiple_of(self.block_sizes[0]);
        self.block_sizes.iter().rposition(|&size| least.is_multiple_of(size)).unwrap_or(0)
    }

    pub fn regions(&self) -> usize {
        self.data_pages.div_ceil(self.region_pages()) as usize
    }

    /// The pages of a region. The last one may be short.
    pub fn region(&self, region: usize) -> Extent {
        let before = region as u64 * self.region_pages();
        let pages = self.region_pages().min(self.data_pages - before);
        Extent { start: self.data_start + before, pages: pages as u32 }
    }

    /// The region of a page in the data area.
    pub fn region_of(&self, page: u64) -> usize {
        ((page - self.data_start) / self.region_pages()) as usize
    }

    fn region_pages(&self) -> u64 {
        self.region_bytes / PAGE_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_waste_wins_and_a_tie_goes_to_the_larger_block() {
        let geometry = Geometry::new(1 << 30, vec![4 << 10, 512 << 10], 256 << 20).unwrap();
        let classes = [1, 508 << 10, (508 << 10) + 1, 512 << 10, (512 << 10) + 1, 4 << 20]
            .map(|len| geometry.class_for(len));
        assert_eq!(classes, [0, 0, 1, 1, 0, 1]);
    }

    #[test]
    fn a_small_disk_gets_smaller_regions_that_still_hold_the_longest_piece() {
        let region_mib = [64 << 20, 2 << 30, 4 << 30, 1 << 40]
            .map(|size| Geometry::choose(size, &Options::default()).unwrap().region_bytes >> 20);
        assert_eq!(region_mib, [16, 128, 256, 256]);
    }
}
