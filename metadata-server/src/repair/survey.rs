//! One look through every record, for the pieces that need work.

use std::collections::BTreeMap;

use berth_metadata_state::{Duty, Held, Walk};
use berth_types::Result;
use berth_types::health::RepairStatus;
use berth_types::id::{DiskId, PieceId};

use super::copy::Job;
use super::fleet::{Fleet, Presence, rules};
use crate::member::Member;

/// The most jobs that are kept, the most urgent first. The next survey finds the rest.
const JOBS_MAX: usize = 100_000;

#[derive(Default)]
pub struct Survey {
    pub found: RepairStatus,
    pub jobs: Vec<Job>,
    /// Marks of damage on copies that no record counts on.
    pub idle_marks: Vec<(DiskId, PieceId)>,
    /// New disks that no piece wants to move to.
    pub filled: Vec<DiskId>,
}

impl Member {
    pub async fn each_piece(&self, mut visit: impl FnMut(Held)) -> Result<()> {
        let mut walk = Walk::default();
        while !walk.ended {
            self.require_lead()?;
            self.peek(|state| state.walk(&mut walk))?.into_iter().for_each(&mut visit);
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// The disks' own figures count pieces that have been moved off and are not yet freed.
    async fn weigh(&self, fleet: &mut Fleet) -> Result<()> {
        let mut bytes: BTreeMap<DiskId, u64> = BTreeMap::new();
        let add = |Held { piece, .. }| {
            piece
                .disks
                .iter()
                .for_each(|disk| *bytes.entry(*disk).or_default() += u64::from(piece.stored().len))
        };
        self.each_piece(add).await?;
        fleet
            .disks
            .iter_mut()
            .for_each(|(disk, holder)| holder.used_bytes = bytes.get(disk).copied().unwrap_or(0));
        Ok(())
    }

    pub(super) async fn survey(&self) -> Result<Survey> {
        let (mut fleet, rules) = self.peek(|state| Ok((self.fleet(state)?, rules(state)?)))?;
        let new = fleet
            .disks
            .iter()
            .filter(|(_, disk)| disk.duty == Duty::Filling && disk.presence == Presence::Up);
        let mut survey = Survey { filled: new.map(|(id, _)| *id).collect(), ..Survey::default() };
        if !survey.filled.is_empty() {
            self.weigh(&mut fleet).await?;
        }
        let mut marks = fleet.damaged.clone();
        let visit = |held: Held| {
            let Some(rule) = rules.get(&held.locker) else { return };
            held.piece.disks.iter().for_each(|disk| _ = marks.remove(&(*disk, held.piece.id)));
            let verdict = fleet.judge(&held.piece, rule);
            let (found, short) = (&mut survey.found, verdict.copies < rule.replicas);
            found.short_pieces += u64::from(short);
            found.unreadable_pieces += u64::from(verdict.copies == 0);
            found.blocked_pieces += u64::from(verdict.blocked);
            // While a disk is away, its pieces cannot be moved, and a new disk goes on waiting for them.
            survey.filled.retain(|disk| !short && !verdict.targets.contains(disk));
            if !verdict.targets.is_empty() || !verdict.surplus.is_empty() {
                let job = survey.jobs.push_mut(Job { held, verdict, short });
                (found.remaining_pieces, found.remaining_bytes) =
                    (found.remaining_pieces + 1, found.remaining_bytes + job.bytes());
                if survey.jobs.len() >= 2 * JOBS_MAX {
                    keep_urgent(&mut survey.jobs);
                }
            }
        };
        self.each_piece(visit).await?;
        keep_urgent(&mut survey.jobs);
        survey.idle_marks = marks.into_iter().collect();
        Ok(survey)
    }
}

/// Fewest copies first. Those with no good copy come last, as they are likely to fail again.
fn keep_urgent(jobs: &mut Vec<Job>) {
    jobs.sort_by_key(|job| (job.verdict.copies == 0, !job.short, job.verdict.copies));
    jobs.truncate(JOBS_MAX);
}
