//! Brings every piece to the copies that its locker asks for, on the disks where it belongs.
//!
//! Whenever something may have changed, the leader takes a `survey` of the records. `plan` judges
//! each piece against the `fleet` of disks, and `copy` carries out the jobs that result. The bytes
//! go from disk to disk as background work, so reservations hold.

mod copy;
mod fleet;
mod plan;
mod progress;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::record::Action;
use berth_types::Result;
use berth_types::health::RepairStatus;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until};

pub use self::copy::{CheckDepth, Copier};
use self::fleet::RepairInputs;
pub use self::fleet::{Fleet, FleetWatch, Presence};
pub use self::plan::{Job, Verdict};
use self::progress::Progress;
use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(250);
const BATCH_PIECES: usize = 256;
const BATCH_BYTES: u64 = 128 << 20;
/// With a second batch under way, the disks stay busy while the first is committed.
const BATCHES_AT_ONCE: usize = 2;
/// Work that failed, or has nowhere to go, is tried again after a time that doubles between these.
const RETRY_MIN: Duration = Duration::from_secs(1);
const RETRY_MAX: Duration = Duration::from_secs(60);
/// The time between surveys while nothing suggests a need for one.
const IDLE_SURVEY: Duration = Duration::from_secs(3600);
/// Surveys take at most one part in this many of the leader's time.
const SURVEY_SHARE: u32 = 5;
/// The longest rest after some work. A rest grows with the time that the work took, and that seems
/// long if the process was paused in it.
pub const REST_MAX: Duration = Duration::from_secs(60);
/// How long old plans are followed while newer damage may be more urgent.
const PLAN_LIFE: Duration = Duration::from_secs(30);

pub struct Repair {
    replicated: Arc<ReplicatedState>,
    /// A scrub shares these three, as it mends through repair.
    pub(super) fleet_watch: FleetWatch,
    pub(super) copier: Copier,
    pub(super) progress: Progress,
}

/// What came of one survey and its jobs.
struct Pass {
    survey_time: Duration,
    outcome: PassOutcome,
}

#[derive(PartialEq)]
enum PassOutcome {
    /// At least one job was done, so another survey follows at once.
    Progressed,
    /// Pieces need work, and none of it could be done.
    Stuck,
    NothingToDo,
}

impl Repair {
    pub fn new(replicated: Arc<ReplicatedState>, fleet_watch: FleetWatch, copier: Copier) -> Self {
        Self { replicated, fleet_watch, copier, progress: Progress::default() }
    }

    pub fn status(&self, state: &State) -> Result<RepairStatus> {
        let mut status = self.progress.status(&self.fleet_watch.inputs(state)?);
        status.stale |= state.globals().wanted_scrub.is_some()
            || state.globals().now < state.globals().drains_settle;
        Ok(status)
    }

    pub async fn run(self: Arc<Self>) {
        let mut due = Instant::now();
        let mut retry = RETRY_MIN;
        loop {
            sleep(POLL).await;
            let Some(inputs) = self.fleet_watch.inputs_if_ready() else { continue };
            let unchanged = self.progress.has_surveyed(&inputs);
            if unchanged && Instant::now() < due {
                continue;
            }
            let began = Instant::now();
            let Pass { survey_time, outcome } = match self.pass(&inputs).await {
                Ok(pass) => pass,
                Err(error) => {
                    tracing::debug!(%error, "repair was put off");
                    due = Instant::now();
                    sleep(RETRY_MIN).await;
                    continue;
                }
            };
            let progressed = outcome == PassOutcome::Progressed;
            retry = if progressed || !unchanged { RETRY_MIN } else { (retry * 2).min(RETRY_MAX) };
            let wait = match outcome {
                PassOutcome::Progressed => Duration::ZERO,
                PassOutcome::Stuck => retry,
                PassOutcome::NothingToDo => IDLE_SURVEY,
            };
            due = Instant::now() + wait;
            let plans_held = |now: RepairInputs| now.keeps_plans(&inputs);
            if !progressed && self.fleet_watch.inputs_if_ready().is_some_and(plans_held) {
                self.progress.note_settled(inputs.repair_generation);
            }
            sleep_until(began + (survey_time * SURVEY_SHARE).min(survey_time + REST_MAX)).await;
        }
    }

    /// Takes one survey, and works through its jobs for as long as their plans hold.
    async fn pass(&self, inputs: &RepairInputs) -> Result<Pass> {
        // Whatever an earlier leader committed is applied first.
        self.replicated.catch_up().await?;
        let began = Instant::now();
        let survey = survey::take(&self.replicated, &self.fleet_watch).await?;
        let survey_time = began.elapsed();
        self.progress.note_survey(inputs, &survey.found);
        for marks in survey.idle_marks.chunks(4 * BATCH_PIECES) {
            self.replicated.propose::<()>(Action::ForgetDamage(marks.to_vec())).await?;
        }
        if !survey.filled.is_empty() {
            self.replicated.propose::<()>(Action::Filled(survey.filled)).await?;
        }

        let plan_life = PLAN_LIFE + survey_time * SURVEY_SHARE;
        let plans_hold = |now: RepairInputs| {
            now == *inputs || (now.keeps_plans(inputs) && began.elapsed() < plan_life)
        };
        let mut jobs = survey.jobs.into_iter();
        let batches = std::iter::from_fn(|| {
            let go_on = self.fleet_watch.inputs_if_ready().is_some_and(plans_hold);
            if go_on { next_batch(&mut jobs) } else { None }
        });
        let mut batches = stream::iter(batches)
            .map(|jobs| self.copier.carry_out(jobs))
            .buffer_unordered(BATCHES_AT_ONCE);
        let needs_work = survey.found.remaining_pieces + survey.found.blocked_pieces > 0;
        let mut outcome = if needs_work { PassOutcome::Stuck } else { PassOutcome::NothingToDo };
        while let Some(done) = batches.next().await.transpose()? {
            for job in &done {
                self.progress.note_done(job);
                outcome = PassOutcome::Progressed;
            }
        }
        Ok(Pass { survey_time, outcome })
    }
}

fn next_batch(jobs: &mut impl Iterator<Item = Job>) -> Option<Vec<Job>> {
    let mut batch = Vec::new();
    let mut bytes = 0;
    while batch.len() < BATCH_PIECES
        && bytes < BATCH_BYTES
        && let Some(job) = jobs.next()
    {
        bytes += u64::from(job.owned.piece.len).max(job.bytes());
        batch.push(job);
    }
    (!batch.is_empty()).then_some(batch)
}
