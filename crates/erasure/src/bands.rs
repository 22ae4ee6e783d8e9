//! Which bytes of which shards a range of a piece lies in.

use std::ops::Range;

use berth_types::erasure::{Erasure, shard_bytes};

/// The same bytes of some consecutive data shards. If any of those is lost, the same bytes of any K
/// shards give it back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Band {
    /// The bytes of each shard.
    pub window: Range<u32>,
    /// The shards' positions.
    pub positions: Range<usize>,
}

/// The one to three bands that make up `range` of a piece of `piece_len` bytes.
///
/// A range of several shards that ends with the piece takes in the zeros after it, so that a whole
/// piece is one band.
pub fn bands(scheme: Erasure, piece_len: u32, range: Range<u32>) -> Vec<Band> {
    let shard_len = shard_bytes(scheme.data(), piece_len);
    let takes_padding = range.end == piece_len && range.len() >= shard_len as usize;
    let start = range.start;
    let end = if takes_padding { piece_len.next_multiple_of(shard_len) } else { range.end };

    let mut cuts = vec![0, start % shard_len, end % shard_len, shard_len];
    cuts.sort_unstable();
    cuts.dedup();
    let band = |cut: &[u32]| {
        // These are the shards whose byte at the start of the window is within the range.
        let position_from =
            |offset: u32| offset.saturating_sub(cut[0]).div_ceil(shard_len) as usize;
        Band { window: cut[0]..cut[1], positions: position_from(start)..position_from(end) }
    };
    cuts.windows(2).map(band).filter(|band| !band.positions.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u32 = 1 << 20;

    fn of(piece_len: u32, range: Range<u32>) -> Vec<(Range<u32>, Range<usize>)> {
        let bands = bands(Erasure::new(4, 2).unwrap(), piece_len, range);
        bands.into_iter().map(|band| (band.window, band.positions)).collect()
    }

    #[test]
    fn a_whole_piece_is_one_band() {
        assert_eq!(of(4 * MIB, 0..4 * MIB), [(0..MIB, 0..4)]);
        assert_eq!(of(4 * MIB - 9, 0..4 * MIB - 9), [(0..MIB, 0..4)]);
    }

    #[test]
    fn a_small_range_needs_no_byte_beside_it() {
        assert_eq!(of(4 * MIB, 2 * MIB + 5..2 * MIB + 9), [(5..9, 2..3)]);
        assert_eq!(of(4 * MIB, MIB - 2..MIB + 3), [(0..3, 1..2), (MIB - 2..MIB, 0..1)]);
        assert_eq!(of(4 * MIB - 9, 4 * MIB - 10..4 * MIB - 9), [(MIB - 10..MIB - 9, 3..4)]);
    }

    #[test]
    fn a_long_range_has_a_band_for_each_set_of_shards() {
        assert_eq!(of(4 * MIB, 7..2 * MIB + 9), [(0..7, 1..3), (7..9, 0..3), (9..MIB, 0..2)]);
    }
}
