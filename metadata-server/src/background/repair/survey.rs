//! One look through every record, for the pieces that need work.

use std::collections::BTreeMap;

use berth_metadata_state::record::{DiskState, OwnedPiece, Walk};
use berth_metadata_state::repair::walk;
use berth_types::Result;
use berth_types::health::RepairStatus;
use berth_types::id::{DiskId, PieceId};

use super::fleet::{Fleet, FleetWatch, Presence, rules};
use super::plan::Job;
use crate::replicated::ReplicatedState;

/// The most jobs that are kept, the most urgent first. The next survey finds the rest.
const JOBS_MAX: usize = 100_000;

#[derive(Default)]
pub struct Survey {
    pub found: RepairStatus,
    pub jobs: Vec<Job>,
    /// Marks of damage on copies that no record counts on.
    pub idle_marks: Vec<(DiskId, PieceId)>,
    /// New disks that have their share, as no piece wants to move to them.
    pub filled: Vec<DiskId>,
}

pub async fn take(replicated: &ReplicatedState, fleet_watch: &FleetWatch) -> Result<Survey> {
    let mut fleet = replicated.read_stale(|state| fleet_watch.fleet(state))?;
    let lockers = replicated.all_lockers().await?;
    let rules = replicated.read_stale(|state| rules(state, lockers))?;
    let filling = fleet
        .disks
        .iter()
        .filter(|(_, disk)| disk.state == DiskState::Filling && disk.presence == Presence::Up);
    let mut survey = Survey { filled: filling.map(|(id, _)| *id).collect(), ..Survey::default() };
    if !survey.filled.is_empty() {
        count_used_bytes(replicated, &mut fleet).await?;
    }
    let mut idle_marks = fleet.damaged.clone();
    let visit = |owned: OwnedPiece| {
        let Some(rule) = rules.get(&owned.locker) else { return };
        for disk in &owned.piece.disks {
            idle_marks.remove(&(*disk, owned.piece.id));
        }
        let verdict = fleet.judge(&owned.piece, rule);
        let short = verdict.copies < rule.replicas;
        survey.add(Job { owned, verdict, short });
    };
    each_piece(replicated, visit).await?;
    keep_urgent(&mut survey.jobs);
    survey.idle_marks = idle_marks.into_iter().collect();
    Ok(survey)
}

impl Survey {
    /// Counts one piece, and keeps its job if that has anything to do.
    fn add(&mut self, job: Job) {
        let Job { verdict, short, .. } = &job;
        self.found.short_pieces += u64::from(*short);
        self.found.unreadable_pieces += u64::from(verdict.copies == 0);
        self.found.blocked_pieces += u64::from(verdict.blocked);
        // A short piece cannot be moved, so the new disks are not filled until it is whole again.
        self.filled.retain(|disk| !short && !verdict.targets.contains(disk));
        if verdict.targets.is_empty() && verdict.surplus.is_empty() {
            return;
        }
        self.found.remaining_pieces += 1;
        self.found.remaining_bytes += job.bytes();
        self.jobs.push(job);
        if self.jobs.len() >= 2 * JOBS_MAX {
            keep_urgent(&mut self.jobs);
        }
    }
}

async fn each_piece(replicated: &ReplicatedState, mut visit: impl FnMut(OwnedPiece)) -> Result<()> {
    let mut walk = Walk::default();
    while !walk.ended {
        replicated.require_lead()?;
        replicated
            .read_stale(|state| walk::next_page(state.lockers(), &mut walk))?
            .into_iter()
            .for_each(&mut visit);
        tokio::task::yield_now().await;
    }
    Ok(())
}

/// Sets each disk's used bytes from the records. The disks' own figures also count pieces that have
/// been moved off and are not yet freed.
async fn count_used_bytes(replicated: &ReplicatedState, fleet: &mut Fleet) -> Result<()> {
    let mut bytes: BTreeMap<DiskId, u64> = BTreeMap::new();
    let add = |OwnedPiece { piece, .. }| {
        for disk in &piece.disks {
            *bytes.entry(*disk).or_default() += u64::from(piece.stored().len);
        }
    };
    each_piece(replicated, add).await?;
    for (disk, holder) in &mut fleet.disks {
        holder.used_bytes = bytes.get(disk).copied().unwrap_or(0);
    }
    Ok(())
}

/// Keeps the jobs with the fewest copies, in that order. Those with no good copy come last, as they
/// are likely to fail again.
fn keep_urgent(jobs: &mut Vec<Job>) {
    jobs.sort_by_key(|job| (job.verdict.copies == 0, !job.short, job.verdict.copies));
    jobs.truncate(JOBS_MAX);
}
