//! Carries out a batch of jobs, and reads each piece's record again to see what came of it.

use std::collections::BTreeSet;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{damage, lockers};
use berth_metadata_state::record::Holding;
use berth_metadata_state::record::OwnedPiece;
use berth_metadata_state::repair::walk;
use berth_protocol::overhead::padded_bytes;
use berth_types::Result;
use berth_types::id::PieceId;

use super::Repair;
use super::job::Job;
use super::rules::Rules;

/// A job may lead to another, as when a copy is mended in place and then moves to another zone.
const ROUNDS_MAX: usize = 3;

#[derive(Default)]
pub struct Mended {
    pub done_jobs: usize,
    pub copied_bytes: u64,
    /// The pieces that something is still wrong with, as they are now.
    pub left: Vec<Job>,
    /// The jobs of parts that no longer have their pieces. A completion may have moved those to an
    /// object before they were mended.
    pub lost_sight_of: Vec<Job>,
}

impl Repair {
    pub(super) async fn mend(&self, mut jobs: Vec<Job>) -> Result<Mended> {
        let mut mended = Mended::default();
        for _ in 0..ROUNDS_MAX {
            if jobs.is_empty() {
                break;
            }
            let done = self.copier.carry_out(jobs.clone()).await?;
            mended.done_jobs += done.len();
            mended.copied_bytes += done.iter().map(Job::bytes).sum::<u64>();
            for job in &done {
                let bytes = |held: Holding| padded_bytes(job.len_of(held));
                let gained = job.gains().map(bytes).sum();
                self.footprints.note_moved(job.owned.locker, gained, job.losses().map(bytes).sum());
            }
            let done: BTreeSet<PieceId> = done.iter().map(|job| job.owned.piece.id).collect();

            let look = |state: &State| self.plan_again(state, jobs, &mut mended.lost_sight_of);
            let troubled = self.replicated.read_stale(look)?;
            let goes_on = |job: &Job| job.has_work() && done.contains(&job.owned.piece.id);
            let (next, left): (Vec<_>, Vec<_>) = troubled.into_iter().partition(goes_on);
            mended.left.extend(left);
            jobs = next;
        }
        mended.left.extend(jobs);
        Ok(mended)
    }

    /// Judges the jobs' pieces as they are now, and gives those that something is still wrong with.
    pub(super) fn plan_again(
        &self,
        state: &State,
        jobs: Vec<Job>,
        lost_sight_of: &mut Vec<Job>,
    ) -> Result<Vec<Job>> {
        let mut pieces = Vec::new();
        for job in jobs {
            if let Some(owned) = walk::find_again(state.lockers(), &job.owned)? {
                pieces.push(owned);
                continue;
            }
            let locker = lockers::by_id(state.cluster(), job.owned.locker)?;
            if locker.is_some_and(|locker| locker.id.parts_namespace() == job.owned.locker) {
                lost_sight_of.push(job);
            }
        }
        self.plan_few(state, pieces)
    }

    /// Judges some pieces outside a survey, and gives those that something is wrong with. It reads
    /// only the records that are about them, and the disks'.
    pub(super) fn plan_few(&self, state: &State, pieces: Vec<OwnedPiece>) -> Result<Vec<Job>> {
        let mut fleet = self.fleet_watch.fleet_for_few(state)?;
        for OwnedPiece { piece, .. } in &pieces {
            for Holding { disk, role } in piece.holdings() {
                let id = role.id_of(piece.id);
                if damage::is_marked(state.cluster(), disk, id)? {
                    fleet.damaged.insert((disk, id));
                }
            }
        }
        let mut rules = Rules::default();
        rules.read_for(state, &pieces)?;
        let mut jobs = Vec::new();
        for owned in pieces {
            let Some(rule) = rules.of(&owned) else { continue };
            let job = fleet.plan(owned, rule);
            if job.is_troubled() {
                fleet.count_planned(&job);
                jobs.push(job);
            }
        }
        Ok(jobs)
    }
}
