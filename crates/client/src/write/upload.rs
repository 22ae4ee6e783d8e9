//! Cuts a write into stripes, stores several at once, and gathers their pieces for the commit.

use std::collections::VecDeque;
use std::sync::Arc;

use berth_protocol::metadata::change;
use berth_protocol::write::{Subject, Written};
use berth_types::id::ExtentMapId;
use berth_types::limits::COMMIT_MAX_PIECES;
use berth_types::table::RowGroupSummary;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use super::chain::WriteChain;
use super::commit::{Committed, Goal, commit};
use super::draft::{Draft, Staging};
use super::piece::{self, StoredPiece};
use crate::connection::Redundancy;
use crate::connection::{Cluster, Session, as_not_made};
use crate::task::Task;

/// The window: one write has this many bytes on their way at once, within these counts of stripes.
const WINDOW_BYTES: usize = 16 << 20;
const WINDOW_MIN_STRIPES: usize = 2;
const WINDOW_MAX_STRIPES: usize = 32;
/// A write that stages adds its pieces to its draft this many at a time.
const STAGE_PIECES: usize = 16;

/// The pieces of one write. In the order of their bytes, they are in `draft`, `stored` and
/// `sending`.
pub struct Upload {
    cluster: Arc<Cluster>,
    subject: Subject,
    chain: WriteChain,
    staging: Staging,
    /// The pieces that the leader has been given.
    draft: Option<Draft>,
    /// The pieces that disks hold, and the leader has yet to be given.
    stored: Vec<StoredPiece>,
    /// The stripes that are on their way to disks.
    sending: VecDeque<Sending>,
}

struct Sending {
    len: usize,
    task: Task<Vec<StoredPiece>>,
}

impl Upload {
    pub fn new(
        cluster: Arc<Cluster>,
        subject: Subject,
        chain: WriteChain,
        staging: Staging,
    ) -> Self {
        Self {
            cluster,
            subject,
            chain,
            staging,
            draft: None,
            stored: Vec::new(),
            sending: VecDeque::new(),
        }
    }

    pub fn chain(&self) -> &WriteChain {
        &self.chain
    }

    /// Whether no piece has been stored or is on its way.
    pub fn is_empty(&self) -> bool {
        self.draft.is_none() && self.stored.is_empty() && self.sending.is_empty()
    }

    /// Refuses a write that does not stage, and has more pieces than fit in its one commit.
    pub fn check_piece_count(&self, pieces: usize) -> Result<()> {
        if self.staging == Staging::Never && pieces > COMMIT_MAX_PIECES {
            return Err(ErrorKind::Invalid.because(format!(
                "an append or a write at an offset has at most {COMMIT_MAX_PIECES} stripes: \
                 split it, or put the whole object"
            )));
        }
        Ok(())
    }

    /// Stores `bytes`, which are the whole write, and waits until the disks have them.
    pub async fn store_all(&mut self, mut bytes: Bytes) -> Result<()> {
        if bytes.len() <= self.chain.stripe_bytes {
            // A single stripe needs no task.
            let redundancy = Redundancy::ShardsIfOffered;
            self.stored = piece::store(&self.cluster, &self.chain, bytes, redundancy).await?;
            return Ok(());
        }
        self.send_stripes(&mut bytes, 0).await?;
        self.drain_to_stripes(0).await
    }

    /// Cuts stripes from the start of `bytes` and sends them, until at most `keep_bytes` are left.
    pub async fn send_stripes(&mut self, bytes: &mut Bytes, keep_bytes: usize) -> Result<()> {
        while bytes.len() > keep_bytes {
            let len = self.chain.first_piece_len(bytes, self.chain.stripe_bytes)?;
            self.send_stripe(bytes.split_to(len), None).await?;
        }
        Ok(())
    }

    /// Starts to store one stripe, and waits until the window has room for another. A table gives
    /// the `row_group` that the stripe holds.
    pub async fn send_stripe(
        &mut self,
        stripe: Bytes,
        row_group: Option<Box<RowGroupSummary>>,
    ) -> Result<()> {
        self.check_piece_count(self.stored.len() + self.sending.len() + 1)?;
        let len = stripe.len();
        let cluster = self.cluster.clone();
        let chain = self.chain.clone();
        // A scan runs where its row group is, so that has to be whole on a disk.
        let redundancy =
            if row_group.is_some() { Redundancy::Replicas } else { Redundancy::ShardsIfOffered };
        let task = Task::spawn(async move {
            let mut pieces = piece::store(&cluster, &chain, stripe, redundancy).await?;
            if let Some(row_group) = row_group {
                describe(&mut pieces, row_group)?;
            }
            Ok(pieces)
        });
        self.sending.push_back(Sending { len, task });
        let window = (WINDOW_BYTES / len).clamp(WINDOW_MIN_STRIPES, WINDOW_MAX_STRIPES);
        self.drain_to_stripes(window - 1).await
    }

    /// Waits until at most `bytes` are on their way.
    pub async fn drain_to_bytes(&mut self, bytes: usize) -> Result<()> {
        while self.sending.iter().map(|stripe| stripe.len).sum::<usize>() > bytes {
            self.drain_to_stripes(self.sending.len() - 1).await?;
        }
        Ok(())
    }

    /// Waits until at most `stripes` are on their way, and stages their pieces as batches fill.
    async fn drain_to_stripes(&mut self, stripes: usize) -> Result<()> {
        while self.sending.len() > stripes
            && let Some(oldest) = self.sending.pop_front()
        {
            self.stored.extend(oldest.task.await?);
            if self.staging != Staging::Never && self.stored.len() >= STAGE_PIECES {
                self.stage().await?;
            }
        }
        Ok(())
    }

    /// Moves the stored pieces into the draft.
    async fn stage(&mut self) -> Result<()> {
        let session = self.session().await?;
        let id = self.send_batch(&session).await.map_err(as_not_made)?;
        self.draft.get_or_insert_with(|| Draft::new(session, id));
        self.stored.clear();
        Ok(())
    }

    /// Adds the stored pieces to the end of the draft, or starts one. Returns the draft's id.
    async fn send_batch(&mut self, session: &Session) -> Result<ExtentMapId> {
        let draft = self.draft_id();
        if let Staging::Part { upload, number } = self.staging {
            let subject = self.subject.clone();
            let pieces = self.written();
            match self
                .cluster
                .change_in(session, change::StagePart { subject, upload, number, draft, pieces })
                .await
            {
                // Before format version 2 a part is staged as an object is. If it is sent again, it
                // then needs room in the quota beside the part that it replaces.
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    self.staging = Staging::Object
                }
                outcome => return outcome,
            }
        }
        let subject = self.subject.clone();
        self.cluster
            .change_in(session, change::Stage { subject, draft, pieces: self.written() })
            .await
    }

    /// Waits for every stripe, and commits all the pieces as `goal`.
    pub async fn commit(mut self, goal: Goal) -> Result<Committed> {
        self.drain_to_stripes(0).await?;
        let session = self.session().await?;
        let draft = self.draft_id();
        // `self.stored` lives on until the answer, and so keeps the pieces' leases open.
        let pieces = self.written();
        let committed = commit(&self.cluster, &session, self.subject, draft, pieces, goal).await?;
        if let Some(draft) = self.draft {
            draft.mark_committed();
        }
        Ok(committed)
    }

    /// The session that owns the draft and the stored pieces, or any if there are none. The cluster
    /// refuses a mix of two sessions' pieces.
    async fn session(&self) -> Result<Arc<Session>> {
        match (&self.draft, self.stored.first()) {
            (Some(draft), _) => Ok(draft.session.clone()),
            (None, Some(piece)) => Ok(piece.lease.session.clone()),
            (None, None) => self.cluster.sessions.current().await,
        }
    }

    fn draft_id(&self) -> Option<ExtentMapId> {
        self.draft.as_ref().map(|draft| draft.id)
    }

    /// The stored pieces with their receipts, as the leader takes them.
    fn written(&self) -> Vec<Written> {
        self.stored.iter().map(|piece| piece.written.clone()).collect()
    }
}

/// Notes which row group a table's stripe holds. A row group must be exactly one piece.
fn describe(pieces: &mut [StoredPiece], row_group: Box<RowGroupSummary>) -> Result<()> {
    let [piece] = pieces else {
        let message = "the locker's stripe was made smaller meanwhile: write again";
        return Err(ErrorKind::Expired.because(message));
    };
    piece.written.group = Some(row_group);
    Ok(())
}
