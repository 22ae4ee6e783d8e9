//! Bytes that say where they came from, and a compact description of an object made of them.
//!
//! Each word holds the number of the write that made it, and its own index in that write. So a read
//! shows any byte that is stale, lost or shifted, however the object was spliced.

use std::ops::Range;

use berth_client::Bytes;

pub const WORD_BYTES: u64 = 8;
/// The number of no write. A hole reads as words of this write, all with index 0.
const HOLE: u32 = 0;

/// The bytes of one write.
#[derive(Clone, Copy, Debug)]
pub struct Payload {
    /// A number from 1 up that no other write has.
    pub write: u32,
    pub words: u32,
}

impl Payload {
    pub fn to_bytes(self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.words as usize * WORD_BYTES as usize);
        for index in 0..self.words {
            let word = u64::from(self.write) << 32 | u64::from(index);
            bytes.extend_from_slice(&word.to_be_bytes());
        }
        bytes.into()
    }
}

/// Consecutive words of one write, or a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Run {
    write: u32,
    /// The index in the write of the run's first word.
    first: u32,
    words: u32,
}

impl Run {
    /// The index that the word `words` after the first has.
    fn index_after(self, words: u32) -> u32 {
        if self.write == HOLE { self.first } else { self.first.wrapping_add(words) }
    }
}

/// An object's bytes. Runs that continue each other are joined, so equal bytes compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Content(Vec<Run>);

impl From<Payload> for Content {
    fn from(Payload { write, words }: Payload) -> Self {
        Self(vec![Run { write, first: 0, words }])
    }
}

impl Content {
    /// Describes bytes that were read. Gives `None` unless they are whole words.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (words, []) = bytes.as_chunks() else { return None };
        let mut content = Self::default();
        for word in words {
            let word = u64::from_be_bytes(*word);
            content.push(Run { write: (word >> 32) as u32, first: word as u32, words: 1 });
        }
        Some(content)
    }

    pub fn words(&self) -> u32 {
        self.0.iter().map(|run| run.words).sum()
    }

    /// The content after it is cut to `size`, or grown to that with a hole.
    pub fn resized(&self, size: u32) -> Self {
        let mut resized = Self::default();
        resized.copy_from(self, 0..size);
        resized.push(Run { write: HOLE, first: 0, words: size.saturating_sub(self.words()) });
        resized
    }

    /// The content after a write at `offset`.
    pub fn overwritten(&self, offset: u32, payload: Payload) -> Self {
        let mut overwritten = self.resized(offset);
        overwritten.copy_from(&payload.into(), 0..payload.words);
        overwritten.copy_from(self, offset + payload.words..u32::MAX);
        overwritten
    }

    /// Appends the words that `source` has within `range`.
    fn copy_from(&mut self, source: &Self, range: Range<u32>) {
        let mut offset = 0;
        for run in &source.0 {
            let start = range.start.max(offset);
            let end = range.end.min(offset + run.words);
            let first = run.index_after(start - offset);
            self.push(Run { write: run.write, first, words: end.saturating_sub(start) });
            offset += run.words;
        }
    }

    fn push(&mut self, run: Run) {
        match self.0.last_mut() {
            _ if run.words == 0 => {}
            Some(last) if last.write == run.write && last.index_after(last.words) == run.first => {
                last.words += run.words;
            }
            _ => self.0.push(run),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn overwriting_and_resizing_agree_with_a_vec_of_bytes() {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut content = Content::default();
        let mut bytes = Vec::new();
        for write in 1..500 {
            let offset = rng.random_range(0..40);
            let start = offset as usize * WORD_BYTES as usize;
            if rng.random_ratio(1, 4) {
                content = content.resized(offset);
                bytes.resize(start, 0);
            } else {
                let payload = Payload { write, words: rng.random_range(1..10) };
                content = content.overwritten(offset, payload);
                let new = payload.to_bytes();
                bytes.resize(bytes.len().max(start + new.len()), 0);
                bytes[start..][..new.len()].copy_from_slice(&new);
            }
            assert_eq!(Content::parse(&bytes).as_ref(), Some(&content));
        }
    }

    #[test]
    fn words_from_another_place_in_the_same_write_are_told_apart() {
        let bytes = Payload { write: 1, words: 3 }.to_bytes();
        assert_ne!(Content::parse(&bytes[..16]), Content::parse(&bytes[8..]));
    }
}
