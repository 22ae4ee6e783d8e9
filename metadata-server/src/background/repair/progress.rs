//! How far repair has got, for the cluster's status and for a scrub that waits on it.

use std::collections::BTreeMap;

use berth_types::health::Margin;
use berth_types::health::RepairStatus;
use berth_types::id::LockerId;
use berth_types::id::PieceId;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::backlog::BATCH_PIECES;
use super::findings::Findings;
use super::fleet::RepairInputs;
use super::job::Job;
use super::mend::Mended;
use super::survey::Survey;

/// The most jobs of recent writes that are kept for another try.
pub const REMEMBERED_JOBS_MAX: usize = 16_384;

#[derive(Default)]
pub struct Progress(Mutex<Inner>);

/// How many pieces' records this member has read in search of work.
#[derive(Clone, Copy, Default)]
pub struct Examined {
    pub by_surveys: u64,
    pub by_notes: u64,
}

#[derive(Default)]
struct Inner {
    /// The inputs of the last survey.
    surveyed: Option<RepairInputs>,
    /// What that survey found, less what has been mended since.
    found: Findings,
    /// The counts stop at these, where only a further survey can call the data safe.
    floor: Findings,
    /// What the coded pieces survive that nothing was wrong with.
    coded_margin: Option<Margin>,
    /// The pieces of recent writes that are being mended.
    in_hand: Findings,
    /// Those that could not be, since the last survey began.
    left: BTreeMap<PieceId, Job>,
    /// Those of them that there was no room to remember. Only a survey finds them again.
    left_to_survey: Findings,
    /// When repair last stopped being idle, and the bytes that it has copied since.
    began: Option<Instant>,
    copied_bytes: u64,
    /// The last repair generation in which nothing more could be done.
    settled_generation: u64,
    examined: Examined,
}

impl Inner {
    fn has_surveyed_in(&self, term: Option<u64>) -> bool {
        self.surveyed.as_ref().is_some_and(|surveyed| surveyed.term == term)
    }

    fn all_left(&self) -> Findings {
        self.left.values().sum::<Findings>() + self.left_to_survey
    }

    fn become_idle(&mut self) {
        self.began = None;
        self.copied_bytes = 0;
    }
}

impl Progress {
    /// The last survey's findings less the work done since, and those of recent writes. They are
    /// stale if the survey's inputs were not the `current` ones. The margin leaves out whole
    /// pieces that are replicated, or newer than the survey.
    pub(super) fn status(&self, current: &RepairInputs) -> RepairStatus {
        let inner = self.0.lock();
        let mut status = RepairStatus::default();
        status.stale = inner.surveyed.as_ref() != Some(current);
        if !inner.has_surveyed_in(current.term) {
            return status;
        }
        let all = inner.found.combine(inner.floor, u64::max) + inner.all_left() + inner.in_hand;
        status.short_pieces = all.short_pieces;
        status.unreadable_pieces = all.unreadable_pieces;
        status.poorly_spread_pieces = all.poorly_spread_pieces;
        status.blocked_pieces = all.blocked_pieces;
        status.remaining_pieces = all.remaining_pieces;
        status.remaining_bytes = all.remaining_bytes;
        status.copied_bytes = inner.copied_bytes;
        status.converting_bytes = all.converting_bytes;
        let knows_the_disks = inner.surveyed.as_ref().is_some_and(|it| current.keeps_plans(it));
        let margin = inner.coded_margin.into_iter().fold(all.margin(), Margin::least);
        status.may_fail = knows_the_disks.then_some(margin);
        let began = inner.began.filter(|_| status.copied_bytes > 0);
        let left = status.remaining_bytes as f64 / status.copied_bytes as f64;
        status.seconds_left =
            began.map(|began| (began.elapsed().as_secs_f64() * left).ceil() as u64);
        status
    }

    /// What the next survey has to look into, though nothing else may change.
    pub(super) fn unmended(&self) -> Findings {
        let inner = self.0.lock();
        inner.found + inner.left_to_survey
    }

    pub fn examined(&self) -> Examined {
        self.0.lock().examined
    }

    pub(super) fn has_surveyed(&self, inputs: &RepairInputs) -> bool {
        self.0.lock().surveyed.as_ref() == Some(inputs)
    }

    /// Whether the leader of `term` has looked through the records yet.
    pub fn has_surveyed_in(&self, term: Option<u64>) -> bool {
        self.0.lock().has_surveyed_in(term)
    }

    /// Whether repair has done what it can about all that was known in this repair generation.
    pub fn has_settled(&self, generation: u64) -> bool {
        self.0.lock().settled_generation >= generation
    }

    /// Makes repair take another survey, though its inputs have not changed.
    pub fn forget_survey(&self) {
        self.0.lock().surveyed = None;
    }

    /// The survey will meet the pieces that recent writes have left so far, so its findings are to
    /// take the place of those too.
    pub(super) fn note_survey_begins(&self) {
        let inner = &mut *self.0.lock();
        inner.found = inner.found + inner.all_left();
        inner.left.clear();
        inner.left_to_survey = Findings::default();
    }

    pub(super) fn note_survey(&self, inputs: &RepairInputs, survey: &Survey) {
        let inner = &mut *self.0.lock();
        let found = survey.found;
        if found.remaining_pieces > 0 {
            inner.began.get_or_insert_with(Instant::now);
        } else {
            inner.become_idle();
        }
        inner.surveyed = Some(inputs.clone());
        inner.found = found;
        inner.coded_margin = survey.coded_margin;
        inner.floor = Findings::default();
        // A resumed walk also mends pieces that the survey did not count, which lowers the counts
        // too far.
        if survey.backlog.has_overflowed {
            inner.floor.poorly_spread_pieces = found.poorly_spread_pieces.min(1);
            inner.floor.remaining_pieces = 1;
            inner.floor.converting_bytes = found.converting_bytes.min(1);
        }
        if survey.backlog.has_overflowed_with_short {
            inner.floor.short_pieces = found.short_pieces.min(1);
            inner.floor.by_disks_survived = found.by_disks_survived;
            inner.floor.by_nodes_survived = found.by_nodes_survived;
        }
    }

    /// Notes what came of a batch of the survey's jobs, whose findings were `before`.
    pub(super) fn note_mended(&self, before: Findings, mended: &Mended) {
        let inner = &mut *self.0.lock();
        let after: Findings = mended.left.iter().chain(&mended.lost_sight_of).sum();
        inner.found = inner.found - before + after;
        inner.copied_bytes += mended.copied_bytes;
        if inner.found.remaining_pieces + inner.floor.remaining_pieces == 0 {
            inner.become_idle();
        }
    }

    pub(super) fn note_in_hand(&self, findings: Findings) {
        self.0.lock().in_hand = findings;
    }

    /// Notes that of the pieces in hand, these could not be mended.
    pub(super) fn note_left(&self, jobs: Vec<Job>) {
        let inner = &mut *self.0.lock();
        inner.in_hand = Findings::default();
        for job in jobs {
            let piece = job.owned.piece.id;
            if inner.left.len() < REMEMBERED_JOBS_MAX || inner.left.contains_key(&piece) {
                inner.left.insert(piece, job);
            } else {
                inner.left_to_survey = inner.left_to_survey + Findings::of(&job);
            }
        }
    }

    /// For each locker, the bytes of those pieces that are yet to be converted.
    pub(super) fn left_to_convert(&self) -> BTreeMap<LockerId, u64> {
        let mut by_locker = BTreeMap::new();
        for job in self.0.lock().left.values().filter(|job| job.is_converting) {
            *by_locker.entry(job.owned.locker).or_default() += u64::from(job.owned.piece.len);
        }
        by_locker
    }

    pub(super) fn has_left(&self) -> bool {
        !self.0.lock().left.is_empty()
    }

    /// A batch of the remembered jobs, in the order of their pieces' ids.
    pub(super) fn left_from(&self, first: PieceId) -> Vec<Job> {
        self.0.lock().left.range(first..).take(BATCH_PIECES).map(|(_, job)| job.clone()).collect()
    }

    /// Notes that of the `tried` pieces, only those of `still_left` are in trouble. One that a
    /// survey has taken over meanwhile stays with that survey.
    pub(super) fn note_retried(&self, tried: &[PieceId], still_left: Vec<Job>) {
        let mut still_left: BTreeMap<_, _> =
            still_left.into_iter().map(|job| (job.owned.piece.id, job)).collect();
        let left = &mut self.0.lock().left;
        for piece in tried {
            if left.remove(piece).is_some() {
                left.extend(still_left.remove_entry(piece));
            }
        }
    }

    pub(super) fn note_settled(&self, generation: u64) {
        self.0.lock().settled_generation = generation;
    }

    pub(super) fn count_surveyed(&self, pieces: usize) {
        self.0.lock().examined.by_surveys += pieces as u64;
    }

    pub(super) fn count_noted(&self, pieces: usize) {
        self.0.lock().examined.by_notes += pieces as u64;
    }
}
