//! One look through every record, which counts what is wrong and starts the backlog.

use std::collections::{BTreeMap, BTreeSet};

use berth_metadata_state::State;
use berth_metadata_state::record::{OwnedPiece, Walk};
use berth_metadata_state::repair::walk;
use berth_protocol::overhead::padded_bytes;
use berth_types::Result;
use berth_types::health::Margin;
use berth_types::id::LockerId;
use berth_types::id::{DiskId, PieceId};

use super::Repair;
use super::backlog::{Backlog, QUEUE_JOBS};
use super::findings::Findings;
use super::fleet::Fleet;
use super::rules::Rules;
use crate::accounting::Footprint;

pub struct Survey {
    /// Its figures count all the work that has been found.
    fleet: Fleet,
    pub found: Findings,
    pub backlog: Backlog,
    /// Marks of damage on copies that no record counts on.
    pub idle_marks: BTreeSet<(DiskId, PieceId)>,
    /// New disks that have their share, as no piece wants to move to them.
    pub filled: Vec<DiskId>,
    /// What the pieces of each locker, and of each parts namespace, take on the disks.
    pub footprints: BTreeMap<LockerId, Footprint>,
    /// The least that a whole coded piece survives. The settings that led to that may be gone.
    pub coded_margin: Option<Margin>,
    /// How many new disks there are, filled or not.
    new_disks: usize,
}

impl Survey {
    pub fn new(fleet: Fleet, rules: Rules, queue_jobs: usize) -> Self {
        let filled = fleet.filling();
        Self {
            found: Findings::default(),
            backlog: Backlog::new(fleet.clone(), rules, queue_jobs),
            idle_marks: fleet.damaged.clone(),
            footprints: BTreeMap::new(),
            coded_margin: None,
            new_disks: filled.len(),
            filled,
            fleet,
        }
    }

    /// Counts the page that ended at `position`, and hands its jobs to the backlog.
    pub fn add(&mut self, page: Vec<OwnedPiece>, position: &Walk) {
        let mut jobs = Vec::new();
        for owned in page {
            let Some(rule) = self.backlog.rules().of(&owned) else { continue };
            let job = self.fleet.plan(owned, rule);
            let piece = &job.owned.piece;
            let footprint = self.footprints.entry(job.owned.locker).or_default();
            footprint.bytes += u64::from(piece.len);
            footprint.converting_bytes += if job.is_converting { piece.len.into() } else { 0 };
            for held in piece.holdings() {
                self.idle_marks.remove(&(held.disk, held.role.id_of(piece.id)));
                footprint.raw_bytes += padded_bytes(job.len_of(held));
            }
            if !job.is_troubled() {
                if piece.shards.is_some() {
                    let margin = self.fleet.margin(piece);
                    self.coded_margin = Some(margin.least(self.coded_margin.unwrap_or(margin)));
                }
                continue;
            }
            self.found = self.found + Findings::of(&job);
            // A short piece cannot be moved, so no new disk is filled until it is whole again.
            self.filled.retain(|disk| !job.short && job.targets().all(|it| it.disk != *disk));
            if job.has_work() {
                self.fleet.count_planned(&job);
                jobs.push(job);
            }
        }
        self.backlog.add_surveyed(jobs, position);
    }

    /// Whether only a further survey can tell that the work of this one is complete.
    pub fn needs_confirming(&self) -> bool {
        let fills_a_disk = self.filled.len() < self.new_disks && self.found.remaining_pieces > 0;
        fills_a_disk || self.backlog.has_overflowed
    }
}

impl Repair {
    pub(super) async fn survey(&self) -> Result<Survey> {
        let mut fleet = self.replicated.read_stale(|state| self.fleet_watch.fleet(state))?;
        if !fleet.filling().is_empty() {
            self.count_used_bytes(&mut fleet).await?;
        }
        let mut survey = Survey::new(fleet, Rules::default(), QUEUE_JOBS);
        let mut position = Walk::default();
        while !position.ended {
            let read = |state: &State| survey.backlog.read_survey_page(state, &mut position);
            let page = self.next_page(read).await?;
            survey.add(page, &position);
        }
        Ok(survey)
    }

    /// Resumes the walk of the backlog's most urgent queue, until that is full again.
    pub(super) async fn resume_survey(&self, backlog: &mut Backlog) -> Result<()> {
        backlog.refresh(self.replicated.read_stale(|state| self.fleet_watch.fleet(state))?);
        while let Some(page) = self.replicated.read_stale(|state| backlog.read_page(state))? {
            self.progress.count_surveyed(page.len());
            backlog.refill(page);
            tokio::task::yield_now().await;
            self.replicated.require_lead()?;
        }
        Ok(())
    }

    async fn next_page(
        &self,
        read: impl FnOnce(&State) -> Result<Vec<OwnedPiece>>,
    ) -> Result<Vec<OwnedPiece>> {
        tokio::task::yield_now().await;
        self.replicated.require_lead()?;
        let page = self.replicated.read_stale(read)?;
        self.progress.count_surveyed(page.len());
        Ok(page)
    }

    /// Sets each disk's used bytes from the records. The disks' own figures also count pieces that
    /// have been moved off and are not yet freed.
    async fn count_used_bytes(&self, fleet: &mut Fleet) -> Result<()> {
        let mut bytes: BTreeMap<DiskId, u64> = BTreeMap::new();
        let mut position = Walk::default();
        while !position.ended {
            let read = |state: &State| walk::next_page(state.lockers(), &mut position);
            for OwnedPiece { piece, .. } in self.next_page(read).await? {
                for held in piece.holdings() {
                    *bytes.entry(held.disk).or_default() +=
                        u64::from(piece.stored_as(held.role).len);
                }
            }
        }
        for (disk, holder) in &mut fleet.disks {
            holder.used_bytes = bytes.get(disk).copied().unwrap_or(0);
        }
        Ok(())
    }
}
