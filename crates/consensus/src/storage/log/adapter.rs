//! Implements openraft's log storage on [`Log`].

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use raft_log::api::raft_log_writer::RaftLogWriter;

use super::Log;
use super::codec::Field;
use crate::MAX_MESSAGE_BYTES;
use crate::storage::record::{Payload, Position};
use crate::types::{Entry, LogId, Types, Vote};

/// The most that is read at once for replication or for applying.
const PAGE_BYTES: usize = MAX_MESSAGE_BYTES / 2;
const COMMIT_RECORD_BYTES: usize = 64;

fn bounds(range: &impl RangeBounds<u64>) -> (u64, u64) {
    let start = match range.start_bound() {
        Bound::Included(index) => *index,
        Bound::Excluded(index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(index) => index.saturating_add(1),
        Bound::Excluded(index) => *index,
        Bound::Unbounded => u64::MAX,
    };
    (start, end)
}

fn log_id(at: Option<&Field<Position>>) -> Option<LogId> {
    at.map(|at| at.0.into())
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (start, end) = bounds(&range);
        self.read(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start, end, PAGE_BYTES).await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = &*self;
        let (start, end) = bounds(&range);
        let pages = stream::try_unfold(start, move |start| async move {
            if start >= end {
                return Ok(None);
            }
            let page = log.read(start, end, PAGE_BYTES).await?;
            let next = page.last().map(|entry| entry.log_id.index + 1);
            io::Result::Ok(next.map(|next| (stream::iter(page.into_iter().map(Ok)), next)))
        });
        pages.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.state.lock().await.wal()?.log_state().vote().map(|ballot| ballot.0.into()))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let mut state = self.state.lock().await;
        let log = state.wal()?.log_state();
        Ok(LogState { last_purged_log_id: log_id(log.purged()), last_log_id: log_id(log.last()) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let ballot = Field((*vote).into());
        self.write_durably(move |wal| wal.save_vote(ballot).map(drop)).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        let Some(at) = committed.map(|id| Field(id.into())) else { return Ok(()) };
        self.write(COMMIT_RECORD_BYTES, None, move |wal| wal.commit(at).map(drop)).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(log_id(self.state.lock().await.wal()?.log_state().committed()))
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let records: Vec<_> = entries.into_iter().map(Payload::split).collect();
        let size_bytes = records.iter().map(|(_, payload)| payload.size_bytes()).sum();
        let records = records.into_iter().map(|(at, payload)| (Field(at), Field(payload)));
        self.write(size_bytes, Some(callback), move |wal| wal.append(records).map(drop)).await
    }

    // This is made durable at once: a snapshot may be installed next, and must never be found
    // beside entries that contradict it.
    async fn truncate_after(&mut self, keep: Option<LogId>) -> io::Result<()> {
        let from = keep.map_or(0, |id| id.index + 1);
        self.write_durably(move |wal| match wal.log_state().last() {
            Some(last) if last.0.index >= from => wal.truncate(from).map(drop),
            _ => Ok(()),
        })
        .await
    }

    // The next sync removes the files. If the purge is lost before then, the log is merely longer.
    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.write(usize::MAX, None, move |wal| wal.purge(Field(upto.into())).map(drop)).await
    }
}
