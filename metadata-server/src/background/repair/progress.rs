//! How far repair has got, for the cluster's status and for a scrub that waits on it.

use berth_types::health::RepairStatus;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::fleet::RepairInputs;
use super::plan::Job;

#[derive(Default)]
pub struct Progress(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The inputs of the last survey.
    surveyed: Option<RepairInputs>,
    status: RepairStatus,
    /// When repair last stopped being idle.
    began: Option<Instant>,
    /// The last repair generation in which nothing more could be done.
    settled_generation: u64,
}

impl Inner {
    fn has_surveyed_in(&self, term: Option<u64>) -> bool {
        self.surveyed.as_ref().is_some_and(|surveyed| surveyed.term == term)
    }
}

impl Progress {
    /// The last survey's findings less the work done since. They are stale if its inputs were not
    /// the `current` ones.
    pub(super) fn status(&self, current: &RepairInputs) -> RepairStatus {
        let inner = self.0.lock();
        let this_term = inner.has_surveyed_in(current.term);
        let mut status = if this_term { inner.status.clone() } else { RepairStatus::default() };
        status.stale = inner.surveyed.as_ref() != Some(current);
        let began = inner.began.filter(|_| status.copied_bytes > 0);
        let left = status.remaining_bytes as f64 / status.copied_bytes as f64;
        status.seconds_left =
            began.map(|began| (began.elapsed().as_secs_f64() * left).ceil() as u64);
        status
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

    pub(super) fn note_survey(&self, inputs: &RepairInputs, found: &RepairStatus) {
        let inner = &mut *self.0.lock();
        let has_work = found.remaining_pieces > 0;
        let copied_bytes = if has_work { inner.status.copied_bytes } else { 0 };
        inner.began = has_work.then(|| inner.began.unwrap_or_else(Instant::now));
        inner.surveyed = Some(inputs.clone());
        inner.status = found.clone();
        inner.status.copied_bytes = copied_bytes;
    }

    pub(super) fn note_done(&self, job: &Job) {
        let status = &mut self.0.lock().status;
        status.copied_bytes += job.bytes();
        status.remaining_bytes -= job.bytes();
        status.remaining_pieces -= 1;
        // The count stops at one, so that only a survey can call the data safe.
        if job.short && !job.verdict.blocked && status.short_pieces > 1 {
            status.short_pieces -= 1;
        }
    }

    pub(super) fn note_settled(&self, generation: u64) {
        self.0.lock().settled_generation = generation;
    }
}
