//! Steps over Parquet's encoded numbers without decoding them. `None` means that they are damaged.

use std::ops::RangeInclusive;

/// Far above what writers use, and low enough that no length overflows.
const DELTA_BLOCK_MAX_VALUES: usize = 1 << 20;

pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    /// The bytes that follow their own length.
    pub fn prefixed(&mut self) -> Option<Self> {
        let len = u32::from_le_bytes(self.take(4)?.try_into().ok()?);
        self.take(len as usize).map(Self)
    }

    fn varint(&mut self) -> Option<u64> {
        let len = self.0.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
        Some(self.take(len)?.iter().rfold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
    }

    fn size(&mut self) -> Option<usize> {
        Some(u32::try_from(self.varint()?).ok()? as usize)
    }

    /// Visits each run of values of this many bits, with its length, its bytes and whether it is
    /// one value repeated.
    pub fn runs(mut self, bits: u8, mut visit: impl FnMut(usize, &[u8], bool)) -> Option<()> {
        // Some writers pad the end with zeros, and some cut the last run short.
        while self.0.first().is_some_and(|byte| *byte != 0) {
            let header = self.size()?;
            let len = header >> 1;
            match header & 1 {
                0 => visit(len, self.take(bits.div_ceil(8).into())?, true),
                _ => visit(len * 8, self.take(self.0.len().min(len * usize::from(bits)))?, false),
            }
        }
        Some(())
    }

    /// How many of the first `rows` levels say that there is a value.
    pub fn count_present(self, mut rows: usize) -> Option<usize> {
        let mut present = 0;
        self.runs(1, |len, bytes, is_repeat| {
            let len = len.min(rows);
            rows -= len;
            present += if is_repeat { len * usize::from(bytes != [0]) } else { ones(bytes, len) };
        })?;
        (rows == 0).then_some(present)
    }

    /// Steps over one sequence of deltas, whose count of values must be in this range.
    pub fn deltas(&mut self, counts: RangeInclusive<usize>) -> Option<()> {
        let block_values = self.size().filter(|len| *len <= DELTA_BLOCK_MAX_VALUES)?;
        let parts = self.size()?;
        let part_values = block_values.checked_div(parts).filter(|len| *len > 0)?;
        // The first value is in the header.
        let mut left = self.size().filter(|count| counts.contains(count))?.saturating_sub(1);
        self.varint()?;
        while left > 0 {
            self.varint()?;
            for bits in self.take(parts)?.iter().take(left.div_ceil(part_values)) {
                self.take(usize::from(*bits) * part_values / 8)?;
            }
            left = left.saturating_sub(block_values);
        }
        Some(())
    }
}

/// The ones among the first `len` bits.
pub fn ones(bytes: &[u8], len: usize) -> usize {
    let whole: u32 = bytes.iter().take(len / 8).map(|byte| byte.count_ones()).sum();
    let part = bytes.get(len / 8).map_or(0, |byte| (byte & ((1 << (len % 8)) - 1)).count_ones());
    (whole + part) as usize
}
