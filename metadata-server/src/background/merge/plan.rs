//! Which extents are worth rewriting as one piece.

use berth_metadata_state::record::Extent;

/// An extent this long is read about as fast as a whole stripe, and is left alone.
pub const SMALL_BYTES: u32 = 256 << 10;
pub const SOURCES_MAX: usize = 1024;
const RUN_MIN: usize = 8;
/// An extent is rewritten only with neighbours of at least this fraction of its length, which
/// bounds how often an appended byte is copied.
const GROWTH: u64 = 4;

/// The runs to merge among `extents`, which are in order. Each is contiguous, of one chain, and
/// fits a stripe. A shared piece is left alone, as its other holders would keep it anyway.
pub fn runs(extents: &[Extent], stripe_bytes: u32) -> Vec<&[Extent]> {
    let small = |extent: &Extent| {
        extent.len < SMALL_BYTES.min(stripe_bytes / 4) && !extent.piece.is_shared()
    };
    let mut runs = Vec::new();
    let joins = |a: &Extent, b: &Extent| {
        small(a)
            && small(b)
            && a.end() == b.offset
            && a.piece.chain() == b.piece.chain()
            && a.piece.is_encrypted() == b.piece.is_encrypted()
    };
    for mut rest in extents.chunk_by(joins) {
        while let Some(first) = rest.first() {
            let fits = |extent: &Extent| extent.end() - first.offset <= stripe_bytes.into();
            let count = rest.partition_point(fits).min(SOURCES_MAX);
            let others = rest[..count].last().map_or(0, |last| last.end() - first.end());
            let worthwhile = count >= RUN_MIN && others * GROWTH >= first.len.into();
            let (run, after) = rest.split_at(if worthwhile { count } else { 1 });
            if worthwhile || (count > 0 && is_remnant(first) && is_alone(first, extents)) {
                runs.push(run);
            }
            rest = after;
        }
    }
    runs
}

/// Whether the extent is a small part of a large piece, all of whose space it keeps in use.
fn is_remnant(extent: &Extent) -> bool {
    !extent.piece.is_shared() && extent.piece.len > 16 << 10 && extent.len < extent.piece.len / 4
}

/// Whether the extent's piece is mostly unused, counting all of `extents` that share it.
fn is_alone(extent: &Extent, extents: &[Extent]) -> bool {
    let sharers = extents.iter().filter(|other| other.piece.id == extent.piece.id);
    sharers.map(|other| other.len).sum::<u32>() < extent.piece.len / 4
}

#[cfg(test)]
mod tests {
    use berth_metadata_state::record::Piece;
    use berth_types::id::PieceId;

    use super::*;

    /// Extents of these lengths end to end, with a hole for each 0.
    fn extents(lens: &[u32]) -> Vec<Extent> {
        let mut offset = 0;
        let extents = lens.iter().filter_map(|&len| {
            let id = PieceId(offset);
            let piece = Piece {
                id,
                len,
                crc: 0,
                disks: vec![],
                absent: vec![],
                dropped: None,
                writable_until: Default::default(),
                encoded: None,
                row_group: None,
                reference: None,
                encrypted_crc: None,
                tier: None,
                shards: None,
                loose_shards: None,
            };
            let extent = Extent { offset, len, piece_offset: 0, piece };
            offset += u64::from(len.max(1));
            (len > 0).then_some(extent)
        });
        extents.collect()
    }

    fn lengths(extents: &[Extent], stripe_bytes: u32) -> Vec<usize> {
        runs(extents, stripe_bytes).iter().map(|run| run.len()).collect()
    }

    #[test]
    fn a_run_ends_at_a_hole_a_large_extent_and_a_stripe() {
        let lens = [&[100; 9][..], &[0], &[100; 7], &[1 << 20], &[4096; 40]].concat();
        assert_eq!(lengths(&extents(&lens), 64 << 10), [9, 16, 16, 8]);
    }

    #[test]
    fn a_shared_piece_ends_a_run_and_is_no_remnant() {
        let mut all = extents(&[100; 20]);
        all[9].piece.reference = Some(0);
        assert_eq!(lengths(&all, 64 << 10), [9, 10]);

        let mut head = extents(&[4 << 20])[0].within(0..10).unwrap();
        head.piece.reference = Some(0);
        assert!(lengths(&[head], 4 << 20).is_empty());
    }

    #[test]
    fn a_few_small_appends_do_not_rewrite_a_longer_neighbour() {
        let lens = [&[200_000][..], &[100; 8]].concat();
        assert_eq!(lengths(&extents(&lens), 4 << 20), [8]);
    }

    #[test]
    fn the_remnant_of_a_large_piece_is_rewritten_unless_the_rest_is_in_use() {
        let whole = &extents(&[4 << 20])[0];
        let head = whole.within(0..10).unwrap();
        let tail = whole.within(20..4 << 20).unwrap();
        assert_eq!(lengths(std::slice::from_ref(&head), 4 << 20), [1]);
        assert!(lengths(&[head, tail], 4 << 20).is_empty());
    }
}
