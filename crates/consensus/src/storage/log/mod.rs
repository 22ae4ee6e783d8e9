//! The Raft log, in raft-log, with group commit.
//!
//! An append only fills raft-log's buffer. [`Log::keep_synced`] keeps one fdatasync in flight on
//! raft-log's thread, and each serves everything that was appended before it began.

mod adapter;
mod chunks;
mod codec;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, mem};

use berth_world::{Sabotage, sabotaged};
use openraft::storage::IOFlushed;
use openraft::type_config::TypeConfigExt;
use raft_log::api::raft_log_writer::RaftLogWriter;
use tokio::sync::{Mutex, Notify, oneshot};

use self::codec::{Synced, WalTypes};
use crate::error::{Fault, blocking, invalid};
use crate::storage::record::Position;
use crate::types::{Entry, Types};

const CHUNK_BYTES: usize = 8 << 20;
const CACHE_BYTES: usize = 24 << 20;
/// A write of more than this is encoded off the async runtime.
const INLINE_BYTES: usize = 256 << 10;
/// The entries at the end of the log that count as cached, and are read on the async runtime.
const INLINE_ENTRIES: u64 = 4;
/// The commit index goes to disk with the next append, or after this long without one.
const COMMIT_DELAY: Duration = Duration::from_millis(200);
/// What a sync takes of a simulated volume.
const SYNC_CLAIM_BYTES: usize = 512;

type Wal = raft_log::RaftLog<WalTypes>;

#[derive(Clone)]
pub(crate) struct Log {
    state: Arc<Mutex<State>>,
    sync_wanted: Arc<Notify>,
    dir: Arc<Path>,
}

/// The log before it is shared, for recovery to inspect.
pub(crate) struct OpenLog(Wal, PathBuf);

struct State {
    /// None once closed.
    wal: Option<Wal>,
    /// A lower bound on the bytes that the open chunk can still take.
    room_bytes: usize,
    awaiting_sync: Vec<IOFlushed<Types>>,
    dirty: bool,
}

impl State {
    fn wal(&mut self) -> io::Result<&mut Wal> {
        self.wal.as_mut().ok_or_else(|| io::Error::other("the Raft log is closed"))
    }
}

impl OpenLog {
    pub fn exists(dir: &Path) -> bool {
        chunks::any_has_records(dir)
    }

    /// Opens or creates the log, and drops a torn last record.
    pub fn open(dir: &Path) -> io::Result<Self> {
        fs::create_dir_all(dir)?;
        chunks::drop_cached(dir)?;
        let text = dir.to_str().ok_or_else(|| invalid("the path is not UTF-8"))?;
        let mut config = raft_log::Config::new(text);
        config.log_cache_capacity = Some(CACHE_BYTES);
        config.wal.chunk_max_size = Some(CHUNK_BYTES);
        config.wal.read_buffer_size = Some(1 << 20);
        config.wal.flush_batch_wait = Some(Duration::ZERO);
        let config = Arc::new(config);
        let mut wal = match Wal::open(config.clone()) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData && chunks::cut_zeros(dir)? => {
                Wal::open(config)?
            }
            opened => opened?,
        };
        // A killed process leaves records that were written and never synced. Raft is about to
        // count them as durable.
        wal.flush(true, None)?;
        wal.wait_worker_idle()?;
        Ok(Self(wal, dir.into()))
    }

    pub fn is_unused(&self) -> bool {
        self.0.log_state().vote().is_none() && self.0.log_state().last().is_none()
    }

    pub fn last(&self) -> Option<Position> {
        self.0.log_state().last().map(|at| at.0)
    }

    pub fn purged(&self) -> Option<Position> {
        self.0.log_state().purged().map(|at| at.0)
    }

    /// Whether the entry `at` is in the log, or is the one just before its start.
    pub fn holds(&self, at: Position) -> bool {
        let mut entry = self.0.read(at.index, at.index.saturating_add(1));
        self.purged() == Some(at) || matches!(entry.next(), Some(Ok((id, _))) if id.0 == at)
    }

    pub fn share(self) -> Log {
        let state =
            State { wal: Some(self.0), room_bytes: 0, awaiting_sync: Vec::new(), dirty: false };
        Log { state: Arc::new(Mutex::new(state)), sync_wanted: Arc::default(), dir: self.1.into() }
    }
}

impl Log {
    /// Makes writes durable and tells those who wait. It must run as long as the log is in use.
    /// A failure raises `fault`, as nobody may be waiting for that write. Every later sync fails
    /// too, since one that succeeded would not bring back what the first had lost.
    pub async fn keep_synced(self, fault: Fault) {
        let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
        let mut failure = None;
        loop {
            let _ = tokio::time::timeout(COMMIT_DELAY, self.sync_wanted.notified()).await;
            let (synced, outcome) = oneshot::channel();
            let mut state = self.state.lock().await;
            if !mem::take(&mut state.dirty) {
                continue;
            }
            let mut served = mem::take(&mut state.awaiting_sync);
            let mut result = failure
                .take()
                .map_or_else(|| berth_world::claim_space(&self.dir, SYNC_CLAIM_BYTES), Err)
                .and_then(|()| state.wal()?.flush(true, Some(Synced(synced))));
            // A simulation waits for the thread at once, and then lets a sync's time pass.
            let simulated =
                berth_world::simulation().filter(|_| result.is_ok()).map(|simulation| {
                    _ = state.wal().and_then(|wal| wal.wait_worker_idle());
                    simulation.sync(&self.dir)
                });
            drop(state);
            if let Some(sync) = simulated {
                if sabotaged(Sabotage::AnswerBeforeSync) {
                    served.drain(..).for_each(|callback| callback.io_completed(Ok(())));
                }
                sync.await;
            }
            if result.is_ok() {
                result = outcome.await.unwrap_or_else(|gone| Err(io::Error::other(gone)));
            }
            if let Err(error) = &result {
                fault.raise(format_args!("cannot write the Raft log: {error}"));
                failure = Some(copy(error));
            }
            for callback in served {
                callback.io_completed(result.as_ref().copied().map_err(copy));
            }
        }
    }

    /// Returns once all that has been appended so far is durable.
    pub async fn sync(&self) -> io::Result<()> {
        self.write_durably(|_| Ok(())).await
    }

    /// Syncs the log and releases its files.
    pub async fn close(&self) -> io::Result<()> {
        let Some(mut wal) = self.state.lock().await.wal.take() else { return Ok(()) };
        blocking(move || {
            wal.flush(true, None)?;
            wal.wait_worker_idle()
        })
        .await
    }

    /// Makes a change of at most `size_bytes`, and calls `durable` once it is.
    async fn write(
        &self,
        size_bytes: usize,
        durable: Option<IOFlushed<Types>>,
        change: impl FnOnce(&mut Wal) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let mut state = self.state.clone().lock_owned().await;
        if size_bytes < state.room_bytes.min(INLINE_BYTES) {
            state.room_bytes -= size_bytes;
            change(state.wal()?)?;
        } else {
            // The write that fills a chunk creates the next one, and syncs the directory.
            state = blocking(move || {
                let wal = state.wal()?;
                change(wal)?;
                state.room_bytes = CHUNK_BYTES.saturating_sub(wal.stat().open_chunk.size as usize);
                Ok(state)
            })
            .await?;
        }
        state.dirty = true;
        if let Some(callback) = durable {
            state.awaiting_sync.push(callback);
            drop(state);
            self.sync_wanted.notify_one();
        }
        Ok(())
    }

    /// Makes a rare change, and returns once it is durable.
    async fn write_durably(
        &self,
        change: impl FnOnce(&mut Wal) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (synced, outcome) = Types::oneshot();
        self.write(usize::MAX, Some(IOFlushed::signal(synced)), change).await?;
        outcome.await.map_err(io::Error::other)?
    }

    /// The entries in `start..end`, or as many of the first as fit `max_bytes`, and at least one.
    pub async fn read(&self, start: u64, end: u64, max_bytes: usize) -> io::Result<Vec<Entry>> {
        let mut state = self.state.clone().lock_owned().await;
        let last = state.wal()?.log_state().last().map_or(0, |at| at.0.index);
        let mut read = move || {
            let mut entries = Vec::new();
            let mut size_bytes = 0;
            for record in state.wal()?.read(start, end.max(start)) {
                let (at, payload) = record?;
                size_bytes += payload.0.size_bytes();
                if size_bytes > max_bytes && !entries.is_empty() {
                    break;
                }
                entries.push(payload.0.into_entry(at.0)?);
            }
            Ok(entries)
        };
        if last.saturating_sub(start) < INLINE_ENTRIES { read() } else { blocking(read).await }
    }
}
