//! What the leader remembers of the recent writes that it could not mend.

use super::super::progress::{Progress, REMEMBERED_JOBS_MAX};
use super::*;

/// Jobs for pieces that lack a copy, and have a disk to get one.
fn short_jobs(ids: std::ops::Range<u64>) -> Vec<Job> {
    let short = |id| Piece { id: PieceId(id), ..piece(&[0, 1]) };
    ids.map(|id| judge(&mut fleet(&[Up; 3]), &short(id), &rule(3, 3))).collect()
}

fn remembered(progress: &Progress) -> Vec<u64> {
    progress.left_from(PieceId(0)).iter().map(|job| job.owned.piece.id.0).collect()
}

#[test]
fn a_failed_copy_calls_for_a_survey_only_if_there_is_no_room_to_remember_it() {
    let progress = Progress::default();
    let room = REMEMBERED_JOBS_MAX as u64;
    progress.note_left(short_jobs(0..room));
    progress.note_left(short_jobs(0..1));
    assert!(progress.unmended().is_empty());
    progress.note_left(short_jobs(room..room + 1));
    assert_eq!(progress.unmended().remaining_pieces, 1);
}

#[test]
fn a_piece_is_remembered_until_it_is_mended_or_a_survey_takes_it_over() {
    let progress = Progress::default();
    progress.note_left(short_jobs(0..3));
    progress.note_retried(&[PieceId(0), PieceId(1)], short_jobs(1..2));
    assert_eq!(remembered(&progress), [1, 2]);

    progress.note_survey_begins();
    progress.note_retried(&[PieceId(1)], short_jobs(1..2));
    assert!(remembered(&progress).is_empty());
    assert_eq!(progress.unmended().short_pieces, 2);
}
