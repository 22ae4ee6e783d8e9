use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;
use parking_lot::Mutex;

use crate::slab::{self, Cut, HUGE_PAGE_BYTES};

/// The alignment of every [`AlignedBuf`], which satisfies direct I/O on any device we support.
pub const ALIGNMENT: usize = 4096;

/// Larger buffers are mapped, so that freeing one returns its memory to the kernel.
const HEAP_MAX_BYTES: usize = 64 << 10;
const POOL_MAX_BYTES: usize = 32 << 20;

/// Mappings kept for reuse, oldest first. Faulting in a fresh one costs more than filling it.
static POOL: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// A buffer that starts on an [`ALIGNMENT`] boundary.
pub struct AlignedBuf {
    memory: Memory,
    len: usize,
}

enum Memory {
    Heap { bytes: Vec<u8>, start: usize },
    Cut(Cut),
    Mapped(MmapMut),
}

impl AlignedBuf {
    /// A buffer of `len` bytes. It may hold what an earlier user left: fill it before sending it.
    pub fn new(len: usize) -> Self {
        let mapped = || (len > HEAP_MAX_BYTES).then(|| mapping(len))?.map(Memory::Mapped);
        let memory = Cut::take(len).map(Memory::Cut).or_else(mapped).unwrap_or_else(|| {
            let bytes = vec![0; len + ALIGNMENT];
            let start = bytes.as_ptr().addr().wrapping_neg() % ALIGNMENT;
            Memory::Heap { bytes, start }
        });
        Self { memory, len }
    }

    /// Shares the buffer without copying it.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

fn mapping(len: usize) -> Option<MmapMut> {
    let capacity = match len.next_power_of_two() {
        HUGE_PAGE_BYTES => HUGE_PAGE_BYTES,
        // Four sizes between powers of two: reuse is likely, and at most a quarter is wasted.
        power => len.next_multiple_of(power / 8),
    };
    let mut pool = POOL.lock();
    if let Some(found) = pool.iter().rposition(|mapping| mapping.len() == capacity) {
        return Some(pool.remove(found));
    }
    drop(pool);
    slab::map(capacity)
}

impl Drop for AlignedBuf {
    fn drop(&mut self) {
        let empty = Memory::Heap { bytes: Vec::new(), start: 0 };
        if let Memory::Mapped(mapping) = std::mem::replace(&mut self.memory, empty) {
            let mut pool = POOL.lock();
            pool.push(mapping);
            let mut pooled_bytes: usize = pool.iter().map(|mapping| mapping.len()).sum();
            while pooled_bytes > POOL_MAX_BYTES {
                pooled_bytes -= pool.remove(0).len();
            }
        }
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap { bytes, start } => &bytes[*start..][..self.len],
            Memory::Cut(cut) => &cut.0[..self.len],
            Memory::Mapped(mapping) => &mapping[..self.len],
        }
    }
}

impl DerefMut for AlignedBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            Memory::Cut(cut) => &mut cut.0[..self.len],
            Memory::Mapped(mapping) => &mut mapping[..self.len],
        }
    }
}

impl AsRef<[u8]> for AlignedBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_is_aligned_and_keeps_its_bytes_when_frozen() {
        let edges = [0, 4096, HEAP_MAX_BYTES, 1 << 20].map(|edge| [edge, edge + 1]).concat();
        for len in edges.into_iter().chain([(4 << 20) + 5]) {
            let mut buffer = AlignedBuf::new(len);
            buffer.fill(7);
            let bytes = buffer.freeze();
            assert_eq!(bytes.as_ptr().addr() % ALIGNMENT, 0);
            assert_eq!(bytes, vec![7; len]);
        }
    }

    #[test]
    fn the_pool_stays_within_its_cap() {
        drop((0..20).map(|_| AlignedBuf::new(4 << 20)).collect::<Vec<_>>());
        assert!(POOL.lock().iter().map(|mapping| mapping.len()).sum::<usize>() <= POOL_MAX_BYTES);
    }
}
