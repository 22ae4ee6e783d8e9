//! Mends the pieces of recent writes, by the notes that the state keeps of them.
//!
//! This runs beside the surveys, and reads only the noted objects. What it cannot mend is counted
//! in the status, and left to `retries`. So is a piece that only has to be coded.

use std::collections::BTreeMap;
use std::sync::Arc;

use berth_metadata_state::State;
use berth_metadata_state::cluster::repair_notes;
use berth_metadata_state::record::{Action, OwnedPiece};
use berth_metadata_state::repair::walk;
use berth_types::Result;
use berth_types::id::PieceId;
use tokio::time::sleep;

use super::backlog::{BATCH_PIECES, take_batch};
use super::findings::Findings;
use super::job::Job;
use super::{POLL, RETRY_MIN, Repair};

impl Repair {
    pub async fn follow_notes(self: Arc<Self>) {
        loop {
            sleep(POLL).await;
            if let Err(error) = self.take_all_notes().await {
                tracing::debug!(%error, "the repair of recent writes was put off");
                self.progress.note_in_hand(Findings::default());
                sleep(RETRY_MIN).await;
            }
        }
    }

    async fn take_all_notes(&self) -> Result<()> {
        while self.replicated.leader_term().is_some() {
            let notes =
                self.replicated.read_stale(|state| repair_notes::oldest(state.cluster()))?;
            let Some(last) = notes.last().map(|(number, _)| *number) else { break };
            if self.fleet_watch.inputs_if_ready().is_none() {
                break;
            }
            // Notes may overlap, and a piece must not be in one batch twice.
            let mut pieces = BTreeMap::new();
            for (_, mut note) in notes {
                while !note.range.is_empty() {
                    let page = self
                        .replicated
                        .read_stale(|state| walk::next_noted(state.lockers(), &mut note))?;
                    self.progress.count_noted(page.len());
                    pieces.extend(page.into_iter().map(|owned| (owned.piece.id, owned)));
                    if pieces.len() >= BATCH_PIECES {
                        self.mend_noted(std::mem::take(&mut pieces)).await?;
                        tokio::task::yield_now().await;
                    }
                }
            }
            self.mend_noted(pieces).await?;
            self.replicated.propose::<()>(Action::ForgetRepairNotes(last)).await?;
            // Writes that come meanwhile share a batch, unless there are many already.
            let queued = |state: &State| {
                Ok(state.globals().repair_notes.clone().unwrap_or_default().count())
            };
            if self.replicated.read_stale(queued)? < BATCH_PIECES {
                break;
            }
        }
        Ok(())
    }

    async fn mend_noted(&self, pieces: BTreeMap<PieceId, OwnedPiece>) -> Result<()> {
        let pieces = pieces.into_values().collect();
        let jobs = self.replicated.read_stale(|state| self.plan_few(state, pieces))?;
        self.progress.note_in_hand(jobs.iter().sum());
        // A piece that is safe as it is must not hold up the notes of those that are not.
        let (mut left, urgent): (Vec<_>, Vec<_>) =
            jobs.into_iter().partition(|job| job.is_converting && !job.short);
        left.extend(self.mend_in_batches(urgent).await?);
        self.progress.note_left(left);
        self.footprints.note_recent(self.progress.left_to_convert());
        Ok(())
    }

    /// Gives the pieces that something is still wrong with. One that has moved from a part to an
    /// object is not among them, as the completion has left a note of its own.
    pub(super) async fn mend_in_batches(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
        let (mut work, mut left): (Vec<_>, Vec<_>) = jobs.into_iter().partition(Job::has_work);
        work.sort_by_key(|job| job.verdict.copies);
        let mut work = work.into_iter();
        while let Some(batch) = take_batch(&mut work) {
            left.extend(self.mend(batch).await?.left);
        }
        Ok(left)
    }
}
