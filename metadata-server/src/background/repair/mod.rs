//! Brings every piece to the copies or shards that its locker asks for, on the disks where it belongs.
//!
//! Whenever a disk or a locker has changed, the leader takes a `survey` of the records. `plan`
//! judges each piece against the `fleet` of disks, and the jobs that result wait in the `backlog`.
//! A write that needs repair causes no survey: its `notes` say where to look, and `retries` goes on
//! with what fails. Either way, `mend` has `copy` and `recode` carry out the jobs, and checks what
//! came of them. The bytes go from disk to disk as background work, so reservations hold.

mod backlog;
mod copy;
mod findings;
mod fleet;
mod job;
mod mend;
mod notes;
mod plan;
mod progress;
mod recode;
mod retries;
mod rules;
mod survey;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::record::Action;
use berth_types::Result;
use berth_types::health::RepairStatus;
use berth_types::id::LockerId;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until};

use self::backlog::{BATCH_PIECES, Backlog};
pub use self::copy::{CheckDepth, Copier};
use self::findings::Findings;
use self::fleet::RepairInputs;
pub use self::fleet::{Fleet, FleetWatch, Presence};
pub use self::job::{Job, Recode, Verdict};
pub use self::progress::Examined;
use self::progress::Progress;
use crate::accounting::Footprints;
use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(250);
/// With a second batch under way, the disks stay busy while the first is committed.
const BATCHES_AT_ONCE: usize = 2;
/// Work that failed, or that a disk cannot take yet, is tried again after a time that doubles
/// between these.
const RETRY_MIN: Duration = Duration::from_secs(1);
const RETRY_MAX: Duration = Duration::from_secs(60);
/// The time between surveys while nothing suggests a need for one.
const IDLE_SURVEY: Duration = Duration::from_secs(3600);
/// Surveys take at most one part in this many of the leader's time.
const SURVEY_SHARE: u32 = 5;
/// Pieces that nothing can be done about are counted again now and then, as they may have been
/// deleted. That takes at most one part in this many of the leader's time.
const RECOUNT_SHARE: u32 = 100;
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
    footprints: Arc<Footprints>,
}

/// What came of one survey and its jobs.
struct Pass {
    survey_time: Duration,
    ended: Instant,
    /// Whether only a further survey can tell that the work is complete.
    needs_confirming: bool,
    /// Whether at least one job was done.
    has_progressed: bool,
}

impl Pass {
    fn goes_on_at_once(&self) -> bool {
        self.needs_confirming && self.has_progressed
    }

    /// When the next survey is due, if no disk or locker changes.
    fn next_due(&self, unmended: Findings, retry: Duration) -> Instant {
        let wait = if self.goes_on_at_once() {
            Duration::ZERO
        } else if self.needs_confirming || unmended.is_worth_retrying() {
            retry
        } else if unmended.is_empty() {
            IDLE_SURVEY
        } else {
            (self.survey_time * RECOUNT_SHARE).clamp(RETRY_MAX, IDLE_SURVEY)
        };
        self.ended + wait
    }
}

impl Repair {
    pub fn new(
        replicated: Arc<ReplicatedState>,
        fleet_watch: FleetWatch,
        copier: Copier,
        footprints: Arc<Footprints>,
    ) -> Self {
        Self { replicated, fleet_watch, copier, progress: Progress::default(), footprints }
    }

    pub fn status(&self, state: &State) -> Result<RepairStatus> {
        let globals = state.globals();
        let mut status = self.progress.status(&self.fleet_watch.inputs(state)?);
        status.stale |= globals.wanted_scrub.is_some()
            || globals.has_repair_notes()
            || globals.now < globals.drains_settle;
        Ok(status)
    }

    pub fn examined(&self) -> Examined {
        self.progress.examined()
    }

    pub async fn run(self: Arc<Self>) {
        let mut last_pass: Option<Pass> = None;
        let mut retry = RETRY_MIN;
        loop {
            sleep(POLL).await;
            let Some(inputs) = self.fleet_watch.inputs_if_ready() else { continue };
            let unchanged = self.progress.has_surveyed(&inputs);
            let due = last_pass.as_ref().map(|pass| pass.next_due(self.progress.unmended(), retry));
            if unchanged && due.is_some_and(|due| Instant::now() < due) {
                continue;
            }
            let began = Instant::now();
            let pass = match self.pass(&inputs).await {
                Ok(pass) => pass,
                Err(error) => {
                    tracing::debug!(%error, "repair was put off");
                    last_pass = None;
                    sleep(RETRY_MIN).await;
                    continue;
                }
            };
            let is_stuck = unchanged
                && (self.progress.unmended().is_worth_retrying() || pass.needs_confirming);
            retry = if is_stuck { (retry * 2).min(RETRY_MAX) } else { RETRY_MIN };
            let plans_held = |now: RepairInputs| now.keeps_plans(&inputs);
            if !pass.goes_on_at_once() && self.fleet_watch.inputs_if_ready().is_some_and(plans_held)
            {
                self.progress.note_settled(inputs.repair_generation);
            }
            let survey_time = pass.survey_time;
            last_pass = Some(pass);
            sleep_until(began + (survey_time * SURVEY_SHARE).min(survey_time + REST_MAX)).await;
        }
    }

    /// Takes one survey, and works through its backlog for as long as the plans hold.
    async fn pass(&self, inputs: &RepairInputs) -> Result<Pass> {
        // Whatever an earlier leader committed is applied first.
        self.replicated.catch_up().await?;
        let began = Instant::now();
        self.progress.note_survey_begins();
        self.footprints.note_survey_begins();
        let mut survey = self.survey().await?;
        let survey_time = began.elapsed();
        self.progress.note_survey(inputs, &survey);
        self.footprints.note_survey(inputs.placement_epoch, std::mem::take(&mut survey.footprints));
        self.footprints.note_recent(self.progress.left_to_convert());
        let idle_marks = Vec::from_iter(std::mem::take(&mut survey.idle_marks));
        for marks in idle_marks.chunks(4 * BATCH_PIECES) {
            self.replicated.propose::<()>(Action::ForgetDamage(marks.to_vec())).await?;
        }
        if !survey.filled.is_empty() {
            self.replicated.propose::<()>(Action::Filled(survey.filled.clone())).await?;
        }

        let plans_end = began + PLAN_LIFE + survey_time * SURVEY_SHARE;
        let has_progressed = self.work_through(&mut survey.backlog, inputs, plans_end).await?;
        Ok(Pass {
            survey_time,
            ended: Instant::now(),
            needs_confirming: survey.needs_confirming() || !survey.backlog.is_done(),
            has_progressed,
        })
    }

    /// Says whether any job was done. After `plans_end`, any change at all stops the work.
    async fn work_through(
        &self,
        backlog: &mut Backlog,
        inputs: &RepairInputs,
        plans_end: Instant,
    ) -> Result<bool> {
        let hold = |now: RepairInputs| {
            now == *inputs || (now.keeps_plans(inputs) && Instant::now() < plans_end)
        };
        let plans_hold = || self.fleet_watch.inputs_if_ready().is_some_and(hold);
        let mut has_progressed = false;
        let mut batches = FuturesUnordered::new();
        loop {
            while batches.len() < BATCHES_AT_ONCE
                && plans_hold()
                && let Some(jobs) = backlog.next_batch()
            {
                batches.push(self.mend_surveyed(jobs));
            }
            match batches.next().await {
                Some(done_jobs) => has_progressed |= done_jobs? > 0,
                None if backlog.is_done() || !plans_hold() => return Ok(has_progressed),
                None => self.resume_survey(backlog).await?,
            }
        }
    }

    /// Gives how many jobs were done.
    async fn mend_surveyed(&self, jobs: Vec<Job>) -> Result<usize> {
        let before = jobs.iter().sum();
        let converting = converting_bytes(&jobs);
        let mended = self.mend(jobs).await?;
        let still_converting = converting_bytes(mended.left.iter().chain(&mended.lost_sight_of));
        self.footprints.note_converted(converting, still_converting);
        self.progress.note_mended(before, &mended);
        Ok(mended.done_jobs)
    }
}

/// For each piece that is yet to be converted, its locker and its bytes.
fn converting_bytes<'a>(jobs: impl IntoIterator<Item = &'a Job>) -> Vec<(LockerId, u64)> {
    let converting = jobs.into_iter().filter(|job| job.is_converting);
    converting.map(|job| (job.owned.locker, job.owned.piece.len.into())).collect()
}
