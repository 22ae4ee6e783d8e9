//! Tries again on the pieces of recent writes that could not be mended at once.
//!
//! The leader remembers a bounded number of them, so a copy that fails costs no survey.

use std::sync::Arc;

use berth_metadata_state::State;
use berth_types::Result;
use berth_types::id::PieceId;
use tokio::time::{Instant, sleep};

use super::{RETRY_MAX, RETRY_MIN, Repair};

impl Repair {
    pub async fn retry_noted(self: Arc<Self>) {
        let mut pause = RETRY_MIN;
        loop {
            let due = Instant::now() + pause;
            sleep(RETRY_MIN).await;
            // A long pause is for the pieces that are stuck, so it ends if a survey takes them.
            while Instant::now() < due && self.progress.has_left() {
                sleep(RETRY_MIN).await;
            }
            let is_stuck = self.retry_all().await.unwrap_or_else(|error| {
                tracing::debug!(%error, "another try at recent writes was put off");
                false
            });
            pause = if is_stuck { (pause * 2).min(RETRY_MAX) } else { RETRY_MIN };
        }
    }

    /// Says whether there were pieces to try, and all of them are still in trouble.
    async fn retry_all(&self) -> Result<bool> {
        let mut tried = 0;
        let mut still_left = 0;
        let mut from = PieceId(0);
        loop {
            let jobs = self.progress.left_from(from);
            let pieces: Vec<_> = jobs.iter().map(|job| job.owned.piece.id).collect();
            let last = pieces.last().filter(|_| self.fleet_watch.inputs_if_ready().is_some());
            let Some(last) = last else { return Ok(tried > 0 && still_left == tried) };
            from = PieceId(last.0 + 1);

            // A piece that has left its part has a newer note, from the upload's completion.
            let plan = |state: &State| self.plan_again(state, jobs, &mut Vec::new());
            let left = self.mend_in_batches(self.replicated.read_stale(plan)?).await?;
            tried += pieces.len();
            still_left += left.len();
            self.progress.note_retried(&pieces, left);
            self.footprints.note_recent(self.progress.left_to_convert());
            tokio::task::yield_now().await;
        }
    }
}
