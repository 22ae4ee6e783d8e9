//! The threads that serve the queue: one that commits, and several that read.
//!
//! A request crosses to one of them and its answer crosses back, with no other hand-off.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use berth_buffer::Checked;
use bytes::Bytes;
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::device::Scheduling;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::id::PieceId;
use crate::index::{Index, Piece};
use crate::ondisk::geometry::Geometry;
use crate::requests::group_commit;
use crate::requests::pending::Driver;
use crate::requests::queue::{Batch, Queue, Read, Request, Wanted};
use crate::store::PieceStore;
use crate::store::blocks;
use crate::store::read::read_pieces;

pub struct Workers {
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    /// The store of an engine without threads, until it is closed.
    inline: Option<Arc<Mutex<Option<PieceStore>>>>,
}

struct Shared {
    queue: Mutex<Queue>,
    changes_ready: Condvar,
    reads_ready: Condvar,
    /// A reader is on its way, and will take a burst of reads without more being woken.
    /// Touched only under the queue's lock.
    reader_woken: AtomicBool,
}

impl Workers {
    pub fn start(store: PieceStore, index: Index) -> Result<Self> {
        let shared = Arc::new(Shared {
            queue: Mutex::new(Queue::new(index, store.stats())),
            changes_ready: Condvar::new(),
            reads_ready: Condvar::new(),
            reader_woken: AtomicBool::new(false),
        });
        let mut workers = Self { shared, threads: Mutex::default(), inline: None };
        let disk = store.disk().clone();
        let geometry = store.geometry().clone();
        let Scheduling::Threads { readers, depth } = disk.profile.scheduling else {
            workers.inline = Some(Arc::new(Mutex::new(Some(store))));
            return Ok(workers);
        };
        let refused = |cause| Error::io(&disk.profile.name, "start a thread for", cause);
        workers
            .spawn("berth-commit", |shared| shared.commit_until_closed(store))
            .map_err(refused)?;
        for _ in 0..readers.max(1) {
            let disk = disk.clone();
            let geometry = geometry.clone();
            let read = move |shared: &Shared| shared.read_until_closed(&disk, &geometry, depth);
            workers.spawn("berth-read", read).map_err(refused)?;
        }
        Ok(workers)
    }

    fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(&Shared) + Send + 'static,
    ) -> std::io::Result<()> {
        let guard = FailOnPanic(self.shared.clone());
        let thread =
            thread::Builder::new().name(name.into()).spawn(move || work(guard.shared()))?;
        self.threads.get_mut().push(thread);
        Ok(())
    }

    pub fn queue(&self) -> MutexGuard<'_, Queue> {
        self.shared.queue.lock()
    }

    pub fn submit(&self, request: Request) {
        let is_change = !matches!(request, Request::Read(_));
        let mut queue = self.queue();
        queue.push(request);
        if is_change && queue.has_changes() {
            drop(queue);
            self.shared.changes_ready.notify_one();
        } else {
            self.shared.wake_reader(&queue);
        }
    }

    /// What waiting for an answer must call, if the engine has no threads.
    pub fn driver(&self) -> Option<Driver> {
        let shared = self.shared.clone();
        let store = self.inline.clone()?;
        Some(Arc::new(move || store.lock().iter_mut().for_each(|store| shared.drain(store))))
    }

    pub fn close(&self) {
        self.queue().closing = true;
        if let Some(mut store) = self.inline.as_ref().and_then(|store| store.lock().take()) {
            self.shared.drain(&mut store);
            self.shared.settle(&mut store);
        }
        self.shared.wake_all();
        // The lock is held throughout, so that a second caller also returns only at the end.
        for worker in self.threads.lock().drain(..) {
            if worker.thread().id() != thread::current().id() {
                // A worker that panicked has already failed the engine.
                let _ = worker.join();
            }
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn commit_until_closed(&self, mut store: PieceStore) {
        let mut queue = self.queue.lock();
        loop {
            let batch = queue.take_batch();
            self.wake_reader(&queue);
            if batch.len() > 0 {
                MutexGuard::unlocked(&mut queue, || self.commit(&mut store, batch));
            } else if queue.closing && !queue.has_changes() {
                break;
            } else {
                self.changes_ready.wait(&mut queue);
            }
        }
        drop(queue);
        self.wake_all();
        self.settle(&mut store);
    }

    fn read_until_closed(&self, disk: &Disk, geometry: &Geometry, depth: usize) {
        let mut queue = self.queue.lock();
        loop {
            let reads = queue.take_reads(depth);
            if !reads.is_empty() {
                self.wake_reader(&queue);
                MutexGuard::unlocked(&mut queue, || self.read(disk, geometry, reads));
            } else if queue.closing && !queue.has_changes() {
                break;
            } else {
                self.reads_ready.wait(&mut queue);
                self.reader_woken.store(false, Relaxed);
            }
        }
    }

    /// Serves all that waits, on the calling thread.
    fn drain(&self, store: &mut PieceStore) {
        loop {
            let mut queue = self.queue.lock();
            let batch = queue.take_batch();
            let reads = queue.take_reads(usize::MAX);
            drop(queue);
            if batch.len() == 0 && reads.is_empty() {
                return;
            }
            self.commit(store, batch);
            self.read(store.disk(), store.geometry(), reads);
        }
    }

    fn commit(&self, store: &mut PieceStore, batch: Batch) {
        let outcome = match group_commit::run(store, &batch) {
            Ok(outcome) => outcome,
            Err(cause) => {
                let failure = self.fail(cause.to_string());
                let puts = batch.puts.into_iter().map(|(put, _)| Request::Put(put));
                let deletes = batch.deletes.into_iter().map(|(delete, _)| Request::Delete(delete));
                return puts.chain(deletes).for_each(|request| request.refuse(failure.clone()));
            }
        };
        let added: Vec<Piece> = outcome.puts.iter().flatten().copied().collect();
        let mut queue = self.queue.lock();
        queue.finish_batch(&batch, &outcome.removed, &added);
        queue.stats = store.stats();
        drop(queue);
        for ((put, _), answer) in batch.puts.into_iter().zip(outcome.puts) {
            put.reply.send(answer.map(|piece| piece.onode));
        }
        for (delete, stored) in batch.deletes {
            delete.reply.send(Ok(stored.len() as u64));
        }
    }

    fn read(&self, disk: &Disk, geometry: &Geometry, reads: Vec<(Read, Option<Piece>)>) {
        let mut verified = Vec::new();
        let mut pages = Vec::new();
        for (read, stored) in &reads {
            match &read.wanted {
                Wanted::Verified(range, _) => {
                    let piece = target(read.piece, range, *stored).ok().flatten();
                    verified.extend(piece.map(|piece| (piece, range.clone())));
                }
                Wanted::Pages(ranges, _) => {
                    pages.extend(stored.map(|piece| blocks::read(disk, geometry, piece, ranges)));
                }
            }
        }
        let mut results = read_pieces(disk, geometry, &verified).into_iter();
        let mut queue = self.queue.lock();
        for (read, _) in &reads {
            if queue.finish_read(read.piece) {
                self.changes_ready.notify_one();
            }
        }
        drop(queue);
        let mut pages = pages.into_iter();
        for (Read { piece, wanted }, stored) in reads {
            match wanted {
                Wanted::Verified(range, reply) => {
                    reply.send(target(piece, &range, stored).and_then(|piece| {
                        let result = piece.and_then(|_| results.next());
                        result.unwrap_or_else(|| Ok(Checked::new(Bytes::new())))
                    }));
                }
                Wanted::Pages(_, reply) => {
                    let result = stored.and_then(|_| pages.next());
                    reply.send(result.unwrap_or(Err(Error::NotFound { piece })));
                }
            }
        }
    }

    fn settle(&self, store: &mut PieceStore) {
        let failed = self.queue.lock().failure.is_some();
        if !failed && let Err(cause) = store.settle() {
            self.fail(cause.to_string());
        }
    }

    /// After a failed flush the kernel may have dropped the writes, and a second flush could
    /// report success without them. So nothing is tried again.
    fn fail(&self, cause: String) -> Error {
        let failure = Error::Failed { cause };
        let waiting = self.queue.lock().fail(failure.clone());
        waiting.into_iter().for_each(|request| request.refuse(failure.clone()));
        self.wake_all();
        failure
    }

    fn wake_reader(&self, queue: &Queue) {
        if queue.has_reads() && !self.reader_woken.load(Relaxed) {
            self.reader_woken.store(self.reads_ready.notify_one(), Relaxed);
        }
    }

    fn wake_all(&self) {
        self.changes_ready.notify_all();
        self.reads_ready.notify_all();
    }
}

/// The piece that a read must fetch, or `None` for an empty range.
fn target(id: PieceId, range: &Range<u32>, stored: Option<Piece>) -> Result<Option<Piece>> {
    let piece = stored.ok_or(Error::NotFound { piece: id })?;
    let len_bytes = piece.onode.len_bytes();
    if range.start > range.end || range.end > len_bytes {
        return Err(Error::invalid(format!(
            "bytes {range:?} are not in piece {id}; ask for a range within 0..{len_bytes}"
        )));
    }
    Ok((!range.is_empty()).then_some(piece))
}

/// Keeps callers from waiting for ever on a thread that has died.
struct FailOnPanic(Arc<Shared>);

impl FailOnPanic {
    fn shared(&self) -> &Shared {
        &self.0
    }
}

impl Drop for FailOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.fail("one of its threads panicked".to_owned());
        }
    }
}
