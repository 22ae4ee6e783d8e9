//! Brings every piece to the copies that its locker asks for, on the disks where it belongs.
//!
//! The leader surveys the records whenever something may have changed, and works through what it
//! finds. The bytes go from disk to disk as background work, so reservations hold.

mod copy;
mod fleet;
mod plan;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use berth_types::Result;
use berth_types::health::RepairStatus;
pub use copy::Job;
pub use fleet::{Fleet, Presence, Signature};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
pub use plan::Verdict;
use tokio::time::{Instant, sleep};

use crate::member::Member;
use berth_metadata_state::{Action, State};

const LOOK: Duration = Duration::from_millis(250);
const BATCH_PIECES: usize = 256;
const BATCH_BYTES: u64 = 128 << 20;
/// So that the disks stay busy while a batch is committed.
const BATCHES_AT_ONCE: usize = 2;
/// Work that failed, or has nowhere to go, is tried again after these times, doubling between them.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];
/// With nothing to suggest any need.
const IDLE_SURVEY: Duration = Duration::from_secs(3600);
/// Surveys take at most one part in this many of the leader's time.
const SURVEY_SHARE: u32 = 5;
/// A rest grows with the work before it, which seems long if the process was paused in it.
pub const REST_MAX: Duration = Duration::from_secs(60);
/// How long old plans are followed while newer damage may be more urgent.
const PLAN_LIFE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Progress(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    surveyed: Option<Signature>,
    status: RepairStatus,
    /// When repair last stopped being idle.
    began: Option<Instant>,
    /// The last review after which nothing more could be done.
    exhausted: u64,
}

impl Progress {
    /// Whether repair has done what it can about all that was known at `review`.
    pub fn has_settled(&self, review: u64) -> bool {
        self.0.lock().exhausted >= review
    }

    pub fn look_again(&self) {
        self.0.lock().surveyed = None;
    }

    fn found(&self, signature: &Signature, found: &RepairStatus) {
        let inner = &mut *self.0.lock();
        let copied_bytes = if found.remaining_pieces > 0 { inner.status.copied_bytes } else { 0 };
        inner.began =
            (found.remaining_pieces > 0).then(|| inner.began.unwrap_or_else(Instant::now));
        (inner.surveyed, inner.status) = (Some(signature.clone()), found.clone());
        inner.status.copied_bytes = copied_bytes;
    }

    fn did(&self, job: &Job) {
        let status = &mut self.0.lock().status;
        status.copied_bytes += job.bytes();
        status.remaining_bytes -= job.bytes();
        status.remaining_pieces -= 1;
        // The last is left for the next survey to clear, so that only a survey calls the data safe.
        status.short_pieces -=
            u64::from(job.short && !job.verdict.blocked && status.short_pieces > 1);
    }
}

impl Member {
    pub fn repair_status(&self, state: &State) -> Result<RepairStatus> {
        let (signature, inner) = (self.signature(state)?, self.repair.0.lock());
        let this_term =
            inner.surveyed.as_ref().is_some_and(|surveyed| surveyed.term == signature.term);
        let mut status = if this_term { inner.status.clone() } else { RepairStatus::default() };
        status.stale = inner.surveyed != Some(signature)
            || state.globals.wanted_scrub.is_some()
            || state.globals.now < state.globals.drains_settle;
        let began = inner.began.filter(|_| status.copied_bytes > 0);
        let left = status.remaining_bytes as f64 / status.copied_bytes as f64;
        status.seconds_left =
            began.map(|began| (began.elapsed().as_secs_f64() * left).ceil() as u64);
        Ok(status)
    }

    /// Whether this leader has looked through the records yet.
    pub fn has_surveyed(&self) -> bool {
        self.repair
            .0
            .lock()
            .surveyed
            .as_ref()
            .is_some_and(|surveyed| surveyed.term == self.consensus.leader_term())
    }

    /// The signature, on a leader that has had time to hear from the disks.
    pub fn ready_to_repair(&self) -> Option<Signature> {
        let new = self.sightings.is_new_leader(self.consensus.leader_term()?);
        let signature = self.peek(|state| self.signature(state)).ok()?;
        (!new || !signature.presences.contains(&Presence::Away)).then_some(signature)
    }

    /// One survey and its work. Gives the survey's time, and whether any work was done and is left.
    async fn pass(&self, signature: &Signature) -> Result<(Duration, bool, bool)> {
        // Whatever an earlier leader committed is applied first.
        self.read(|_| Ok(())).await?;
        let began = Instant::now();
        let survey = self.survey().await?;
        let took = began.elapsed();
        self.repair.found(signature, &survey.found);
        for marks in survey.idle_marks.chunks(4 * BATCH_PIECES) {
            self.propose::<()>(Action::ForgetDamage(marks.to_vec())).await?;
        }
        if !survey.filled.is_empty() {
            self.propose::<()>(Action::Filled(survey.filled)).await?;
        }
        let holds = |now: Signature| {
            now == *signature
                || (now.keeps_plans(signature) && began.elapsed() < PLAN_LIFE + took * SURVEY_SHARE)
        };
        let mut jobs = survey.jobs.into_iter();
        let batches = std::iter::from_fn(|| {
            self.ready_to_repair().is_some_and(holds).then(|| batch(&mut jobs)).flatten()
        });
        let mut batches = stream::iter(batches)
            .map(|jobs| self.carry_out(jobs))
            .buffer_unordered(BATCHES_AT_ONCE);
        let mut progressed = false;
        while let Some(done) = batches.next().await.transpose()? {
            done.iter().for_each(|job| self.repair.did(job));
            progressed |= !done.is_empty();
        }
        Ok((took, progressed, survey.found.remaining_pieces + survey.found.blocked_pieces > 0))
    }
}

fn batch(jobs: &mut impl Iterator<Item = Job>) -> Option<Vec<Job>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_PIECES
        && bytes < BATCH_BYTES
        && let Some(job) = jobs.next()
    {
        bytes += u64::from(job.held.piece.len).max(job.bytes());
        batch.push(job);
    }
    (!batch.is_empty()).then_some(batch)
}

pub async fn run(member: Arc<Member>) {
    let (mut due, mut retry) = (Instant::now(), RETRY[0]);
    loop {
        sleep(LOOK).await;
        let Some(signature) = member.ready_to_repair() else { continue };
        let unchanged = member.repair.0.lock().surveyed.as_ref() == Some(&signature);
        if unchanged && Instant::now() < due {
            continue;
        }
        let began = Instant::now();
        let (took, progressed, left) = match member.pass(&signature).await {
            Ok(outcome) => outcome,
            Err(error) => {
                tracing::debug!(%error, "repair was put off");
                due = Instant::now();
                sleep(RETRY[0]).await;
                continue;
            }
        };
        retry = if progressed || !unchanged { RETRY[0] } else { (retry * 2).min(RETRY[1]) };
        due = Instant::now()
            + if progressed {
                Duration::ZERO
            } else if left {
                retry
            } else {
                IDLE_SURVEY
            };
        if !progressed && member.ready_to_repair().is_some_and(|now| now.keeps_plans(&signature)) {
            member.repair.0.lock().exhausted = signature.review;
        }
        tokio::time::sleep_until(began + (took * SURVEY_SHARE).min(took + REST_MAX)).await;
    }
}
