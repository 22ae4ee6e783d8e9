//! The work that a survey has found, the most urgent first.
//!
//! Each urgency has a queue of bounded length. A queue that fills up remembers where the survey
//! was, and its walk resumes there when its jobs are done. So however many pieces need work, each
//! record is read at most once more for each urgency.

use std::collections::{BTreeMap, VecDeque};

use berth_metadata_state::State;
use berth_metadata_state::record::{OwnedPiece, Walk};
use berth_metadata_state::repair::walk;
use berth_types::Result;

use super::fleet::Fleet;
use super::job::Job;
use super::rules::Rules;

/// A queue takes no further page once it has this many jobs.
pub const QUEUE_JOBS: usize = 16_384;
pub const BATCH_PIECES: usize = 256;
const BATCH_BYTES: u64 = 128 << 20;

/// The order of the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    /// With this many good copies.
    Short(usize),
    PoorlySpread,
    Misplaced,
    /// These come last, as they are likely to fail again.
    Unreadable,
}

impl Urgency {
    fn of(job: &Job) -> Self {
        match job.verdict.copies {
            0 => Self::Unreadable,
            copies if job.short => Self::Short(copies),
            _ if job.verdict.poorly_spread => Self::PoorlySpread,
            _ => Self::Misplaced,
        }
    }
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// Where the pieces start that it had no room for.
    rest: Option<Walk>,
}

pub struct Backlog {
    /// Its figures count the jobs that have been queued, and no others.
    fleet: Fleet,
    rules: Rules,
    queues: BTreeMap<Urgency, Queue>,
    queue_jobs: usize,
    /// Whether any queue has been full.
    pub has_overflowed: bool,
    /// Whether one of short or unreadable pieces has.
    pub has_overflowed_with_short: bool,
}

impl Backlog {
    pub fn new(fleet: Fleet, rules: Rules, queue_jobs: usize) -> Self {
        Self {
            fleet,
            rules,
            queues: BTreeMap::new(),
            queue_jobs,
            has_overflowed: false,
            has_overflowed_with_short: false,
        }
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// The next page of a walk. The rules of its pieces are known from then on.
    pub fn read_survey_page(
        &mut self,
        state: &State,
        position: &mut Walk,
    ) -> Result<Vec<OwnedPiece>> {
        read_with_rules(state, position, &mut self.rules)
    }

    /// Takes the jobs of the survey's page that ended at `position`, where their queues have room.
    pub fn add_surveyed(&mut self, jobs: Vec<Job>, position: &Walk) {
        for job in jobs {
            let queue = self.queues.entry(Urgency::of(&job)).or_default();
            if queue.rest.is_none() {
                self.fleet.count_planned(&job);
                queue.jobs.push_back(job);
            }
        }
        for (urgency, queue) in &mut self.queues {
            if queue.rest.is_none() && queue.jobs.len() >= self.queue_jobs && !position.ended {
                queue.rest = Some(position.clone());
                self.has_overflowed = true;
                self.has_overflowed_with_short |=
                    matches!(urgency, Urgency::Short(_) | Urgency::Unreadable);
            }
        }
    }

    /// The most urgent jobs. There are none if all are done, or if their queue must be refilled.
    pub fn next_batch(&mut self) -> Option<Vec<Job>> {
        take_batch(&mut std::iter::from_fn(|| self.next_job()))
    }

    fn next_job(&mut self) -> Option<Job> {
        loop {
            let mut first = self.queues.first_entry()?;
            if !first.get().jobs.is_empty() || first.get().rest.is_some() {
                return first.get_mut().jobs.pop_front();
            }
            first.remove();
        }
    }

    pub fn is_done(&self) -> bool {
        self.queues.values().all(|queue| queue.jobs.is_empty() && queue.rest.is_none())
    }

    /// Has further jobs planned on what the disks have reported since the survey.
    pub fn refresh(&mut self, fleet: Fleet) {
        self.fleet.refresh(fleet);
    }

    /// The next page for the most urgent queue, unless that is full or its walk has ended. Give it
    /// to [`refill`](Self::refill).
    pub fn read_page(&mut self, state: &State) -> Result<Option<Vec<OwnedPiece>>> {
        let Some(queue) = self.queues.values_mut().next() else { return Ok(None) };
        queue.rest.take_if(|rest| rest.ended);
        let has_room = queue.jobs.len() < self.queue_jobs;
        let rest = queue.rest.as_mut().filter(|_| has_room);
        rest.map(|rest| read_with_rules(state, rest, &mut self.rules)).transpose()
    }

    pub fn refill(&mut self, page: Vec<OwnedPiece>) {
        let Some((urgency, queue)) = self.queues.iter_mut().next() else { return };
        for owned in page {
            let Some(rule) = self.rules.of(&owned) else { continue };
            let job = self.fleet.plan(owned, rule);
            if job.has_work() && Urgency::of(&job) == *urgency {
                self.fleet.count_planned(&job);
                queue.jobs.push_back(job);
            }
        }
    }
}

fn read_with_rules(
    state: &State,
    position: &mut Walk,
    rules: &mut Rules,
) -> Result<Vec<OwnedPiece>> {
    let page = walk::next_page(state.lockers(), position)?;
    rules.read_for(state, &page)?;
    Ok(page)
}

/// As many jobs as are carried out together.
pub fn take_batch(jobs: &mut impl Iterator<Item = Job>) -> Option<Vec<Job>> {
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
