//! Cuts bytes into stripes, stores several at once, and commits them as one change.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use berth_buffer::AlignedBuf;
use berth_protocol::metadata::change;
use berth_protocol::write::Subject;
use berth_types::attribute::Attributes;
use berth_types::id::ExtentMapId;
use berth_types::limits::COMMIT_MAX_PIECES;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use berth_types::table::RowGroupSummary;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::cluster::Cluster;
use crate::piece::{self, Stored};
use crate::route::Route;
use crate::session::Session;
use crate::task::Task;

/// The stripes of one transfer that are on their way at once: this many bytes, within these counts.
const WINDOW_BYTES: usize = 16 << 20;
const WINDOW_STRIPES: std::ops::RangeInclusive<usize> = 2..=32;
/// A put hands the cluster its pieces this many at a time, so that no commit grows with the object,
/// and a failed condition or a full quota is found early.
const STAGE_PIECES: usize = 16;

/// What the bytes become.
#[derive(Clone)]
pub enum Goal {
    /// The whole object.
    Put(Attributes, Option<(Labels, Digest)>),
    /// Of the multipart upload with this id, the part with this number.
    Part(u64, u32, Digest),
    /// The bytes at an offset, or at the end.
    Splice(Option<u64>),
    /// The whole table.
    #[cfg(feature = "table")]
    Table(Box<berth_types::table::Schema>),
    /// Records of a table.
    #[cfg(feature = "table")]
    Rows(berth_protocol::write::RowSplice),
}

impl Goal {
    fn takes_drafts(&self) -> bool {
        match self {
            Self::Splice(_) => false,
            #[cfg(feature = "table")]
            Self::Rows(_) => false,
            _ => true,
        }
    }
}

/// Where the bytes went, and the object afterwards.
pub type Committed = (u64, ObjectInfo);

/// Writes bytes that are at hand, and so can be sent again if their lease is lost.
pub async fn from_bytes(
    cluster: &Arc<Cluster>,
    subject: &Subject,
    goal: Goal,
    bytes: Bytes,
) -> Result<Committed> {
    let attempt = || async {
        let (mut upload, mut rest) = (Upload::new(cluster, subject, goal.clone()), bytes.clone());
        if !rest.is_empty() {
            let route = Route::find(cluster, subject, false).await?;
            upload.check_count(rest.len().div_ceil(route.stripe_bytes))?;
            let sent = async {
                if rest.len() <= route.stripe_bytes {
                    upload.stored = piece::store(cluster, &route, rest).await?;
                    return Ok(());
                }
                upload.send_all(&route, &mut rest, 0).await?;
                upload.drain_to(0).await
            };
            let sent = sent.await;
            // The commit checks the chain of each piece. With none, nothing would show that the
            // function which failed, or dropped all the bytes, has since been detached.
            let refused = |error: &Error| {
                matches!(error.kind(), ErrorKind::FunctionFailed | ErrorKind::Invalid)
            };
            if sent.as_ref().map_or_else(refused, |()| upload.session().is_none()) {
                route.confirm(cluster, subject).await?;
            }
            sent?;
        }
        upload.commit().await
    };
    match attempt().await {
        Err(error) if matches!(error.kind(), ErrorKind::SessionLost | ErrorKind::Expired) => {
            cluster.leases.forget(&subject.locker);
            attempt().await
        }
        outcome => outcome,
    }
}

/// Writes all that `reader` gives.
pub async fn from_reader(
    cluster: &Arc<Cluster>,
    subject: &Subject,
    goal: Goal,
    mut reader: impl AsyncRead + Unpin,
) -> Result<Committed> {
    let stripe = cluster.leases.get(cluster, &subject.locker, None).await?.stripe_bytes();
    let mut rest = fill(&mut reader, stripe).await?;
    if rest.len() < stripe {
        return from_bytes(cluster, subject, goal, rest).await;
    }
    // A stream cannot be sent again, so its route must be right the first time.
    let (route, mut upload) =
        (Route::find(cluster, subject, true).await?, Upload::new(cluster, subject, goal));
    upload.send_more(&route, &mut rest, Bytes::new()).await?;
    loop {
        let more = fill(&mut reader, route.stripe_bytes).await?;
        let last = more.len() < route.stripe_bytes;
        upload.send_more(&route, &mut rest, more).await?;
        if last {
            upload.send_all(&route, &mut rest, 0).await?;
            return upload.commit().await;
        }
    }
}

/// Reads `len` bytes, or fewer at the end.
async fn fill(reader: &mut (impl AsyncRead + Unpin), len: usize) -> Result<Bytes> {
    let mut buffer = AlignedBuf::new(len);
    let mut filled = 0;
    while filled < len {
        match reader.read(&mut buffer[filled..]).await {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            Err(error) => {
                return Err(ErrorKind::Io.because(format!("cannot read the input: {error}")));
            }
        }
    }
    Ok(buffer.freeze().slice(..filled))
}

pub struct Upload<'a> {
    cluster: Cow<'a, Arc<Cluster>>,
    subject: Cow<'a, Subject>,
    pub goal: Goal,
    /// With their lengths.
    sending: VecDeque<(usize, Task<Vec<Stored>>)>,
    stored: Vec<Stored>,
    draft: Option<(Arc<Session>, ExtentMapId)>,
}

impl<'a> Upload<'a> {
    pub fn new(cluster: &'a Arc<Cluster>, subject: &'a Subject, goal: Goal) -> Self {
        Self::of(Cow::Borrowed(cluster), Cow::Borrowed(subject), goal)
    }

    pub fn of(cluster: Cow<'a, Arc<Cluster>>, subject: Cow<'a, Subject>, goal: Goal) -> Self {
        Self { cluster, subject, goal, sending: VecDeque::new(), stored: Vec::new(), draft: None }
    }

    fn check_count(&self, pieces: usize) -> Result<()> {
        if matches!(self.goal, Goal::Splice(_)) && pieces > COMMIT_MAX_PIECES {
            return Err(ErrorKind::Invalid.because(format!(
                "an append or a write at an offset has at most {COMMIT_MAX_PIECES} stripes: \
                 split it, or put the whole object"
            )));
        }
        Ok(())
    }

    /// Sends `rest` and `more`, but for what has to wait for the end of its record.
    pub async fn send_more(&mut self, route: &Route, rest: &mut Bytes, more: Bytes) -> Result<()> {
        *rest = match (rest.is_empty(), more.is_empty()) {
            (_, true) => std::mem::take(rest),
            (true, _) => more,
            _ => [&rest[..], &more].concat().into(),
        };
        self.send_all(route, rest, if route.cuts_anywhere() { 0 } else { route.stripe_bytes }).await
    }

    /// Sends pieces from the start of `bytes`, until at most `left` are left.
    pub async fn send_all(&mut self, route: &Route, bytes: &mut Bytes, left: usize) -> Result<()> {
        while bytes.len() > left {
            let len = route.first_piece(bytes, route.stripe_bytes)?;
            self.send(route.clone(), bytes.split_to(len), None).await?;
        }
        Ok(())
    }

    /// Sends at most a stripe. A table's must stay one piece.
    pub async fn send(
        &mut self,
        route: Route,
        stripe: Bytes,
        group: Option<Box<RowGroupSummary>>,
    ) -> Result<()> {
        self.check_count(self.stored.len() + self.sending.len() + 1)?;
        let (len, window) = (stripe.len(), WINDOW_BYTES / stripe.len());
        let cluster = Arc::clone(&self.cluster);
        let store = async move {
            let mut stored = piece::store(&cluster, &route, stripe).await?;
            match (&mut stored[..], group) {
                ([only], group) => only.written.group = group,
                (_, None) => {}
                _ => {
                    let message = "the locker's stripe was made smaller meanwhile: write again";
                    return Err(ErrorKind::Expired.because(message));
                }
            }
            Ok(stored)
        };
        self.sending.push_back((len, Task::spawn(store)));
        self.drain_to(window.clamp(*WINDOW_STRIPES.start(), *WINDOW_STRIPES.end()) - 1).await
    }

    pub async fn drain_to_bytes(&mut self, left: usize) -> Result<()> {
        while self.sending.iter().map(|(len, _)| len).sum::<usize>() > left {
            self.drain_to(self.sending.len() - 1).await?;
        }
        Ok(())
    }

    async fn drain_to(&mut self, left: usize) -> Result<()> {
        while self.sending.len() > left
            && let Some((_, oldest)) = self.sending.pop_front()
        {
            self.stored.extend(oldest.await?);
            if self.goal.takes_drafts() && self.stored.len() >= STAGE_PIECES {
                self.stage().await.map_err(not_made)?;
            }
        }
        Ok(())
    }

    /// The session that owns the draft and the stored pieces. The cluster refuses a mix of two.
    fn session(&self) -> Option<Arc<Session>> {
        let of_pieces = self.stored.first().map(|stored| &stored.lease.session);
        self.draft.as_ref().map(|(session, _)| session).or(of_pieces).cloned()
    }

    fn parts(&self) -> (Subject, Option<ExtentMapId>, Vec<berth_protocol::write::Written>) {
        let pieces = self.stored.iter().map(|stored| stored.written.clone()).collect();
        (Subject::clone(&self.subject), self.draft.as_ref().map(|(_, draft)| *draft), pieces)
    }

    async fn stage(&mut self) -> Result<()> {
        let Some(session) = self.session() else { return Ok(()) };
        let (subject, draft, pieces) = self.parts();
        let draft = session.change(change::Stage { subject, draft, pieces }).await?;
        self.draft = Some((session, draft));
        self.stored.clear();
        Ok(())
    }

    pub async fn commit(mut self) -> Result<Committed> {
        self.drain_to(0).await?;
        let session = match self.session() {
            Some(session) => session,
            None => self.cluster.sessions.current().await?,
        };
        let (subject, draft, pieces) = self.parts();
        let committed = match &mut self.goal {
            Goal::Put(attributes, s3) => {
                let (attributes, s3) = (std::mem::take(attributes), s3.take());
                let change = change::Put { subject, draft, pieces, attributes, s3, schema: None };
                (0, session.change(change).await?)
            }
            #[cfg(feature = "table")]
            Goal::Table(schema) => {
                let (attributes, schema) = (Attributes::new(), Some(schema.clone()));
                let change = change::Put { subject, draft, pieces, attributes, s3: None, schema };
                (0, session.change(change).await?)
            }
            #[cfg(feature = "table")]
            Goal::Rows(splice) => {
                let splice = splice.clone();
                (0, session.change(change::SpliceRows { subject, splice, pieces }).await?)
            }
            Goal::Part(upload, number, digest) => {
                let (upload, number, digest) = (*upload, *number, digest.clone());
                let change = change::PutPart { subject, upload, number, draft, pieces, digest };
                (0, session.change(change).await?)
            }
            Goal::Splice(offset) => {
                let change = change::Splice { subject, offset: *offset, pieces };
                crate::object::when_settled(&self.cluster, || session.change(change.clone()))
                    .await?
            }
        };
        self.draft = None;
        Ok(committed)
    }
}

/// Whatever became of a draft, the object is untouched until the commit.
fn not_made(error: Error) -> Error {
    match error.kind() {
        ErrorKind::OutcomeUnknown => ErrorKind::Unavailable.because(error.to_string()),
        _ => error,
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if let Some((session, draft)) = &self.draft {
            session.release(change::Abandon { draft: *draft });
        }
    }
}
