//! The order in which requests run. No I/O happens here.
//!
//! Changes run in call order. A read runs at once, unless a change to its piece is ahead of it;
//! a change waits for the reads of its piece, so blocks are never reused under a reader.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::ops::Range;

use berth_buffer::Checked;

use crate::error::{Error, Result};
use crate::id::{OnodeId, PieceId};
use crate::index::{Index, Piece};
use crate::requests::pending::Reply;
use crate::store::Stats;
use crate::store::blocks::Unverified;

const WAITING_MAX: usize = 1 << 16;
/// A group commit closes at this many requests, at this many bytes, or when the queue is idle.
const BATCH_MAX_REQUESTS: usize = 1024;
const BATCH_MAX_BYTES: usize = 32 << 20;
/// Reads that start together are answered together, so small ones should not join many bytes.
const READS_MAX_BYTES: usize = 256 << 10;

pub struct Put {
    pub piece: PieceId,
    pub data: Checked,
    pub reply: Reply<OnodeId>,
}

pub struct Delete {
    /// Distinct ids.
    pub pieces: Vec<PieceId>,
    pub reply: Reply<u64>,
}

pub struct Read {
    pub piece: PieceId,
    pub wanted: Wanted,
}

pub enum Wanted {
    Verified(Range<u32>, Reply<Checked>),
    Pages(Vec<Range<u32>>, Reply<Unverified>),
}

pub enum Request {
    Put(Put),
    Delete(Delete),
    Read(Read),
}

impl Request {
    pub fn refuse(self, error: Error) {
        match self {
            Self::Put(put) => put.reply.send(Err(error)),
            Self::Delete(delete) => delete.reply.send(Err(error)),
            Self::Read(read) => match read.wanted {
                Wanted::Verified(_, reply) => reply.send(Err(error)),
                Wanted::Pages(_, reply) => reply.send(Err(error)),
            },
        }
    }
}

/// Changes to distinct pieces, each with what the disk holds under its ids.
#[derive(Default)]
pub struct Batch {
    pub puts: Vec<(Put, Option<Piece>)>,
    pub deletes: Vec<(Delete, Vec<Piece>)>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.puts.len() + self.deletes.len()
    }
}

/// How many unfinished requests name each piece.
#[derive(Default)]
struct Tally(HashMap<PieceId, u32>);

impl Tally {
    fn contains(&self, piece: PieceId) -> bool {
        self.0.contains_key(&piece)
    }

    fn add(&mut self, piece: PieceId) {
        *self.0.entry(piece).or_default() += 1;
    }

    fn remove(&mut self, piece: PieceId) {
        if let Entry::Occupied(mut count) = self.0.entry(piece) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if self.0.is_empty() {
            self.0.shrink_to(BATCH_MAX_REQUESTS);
        }
    }
}

pub struct Queue {
    /// Changes only after a flush, so both presence and absence here are durable.
    pub index: Index,
    pub stats: Stats,
    pub closing: bool,
    pub failure: Option<Error>,
    ordered: VecDeque<Request>,
    reads: VecDeque<(Read, Option<Piece>)>,
    changing: Tally,
    reading: Tally,
}

impl Queue {
    pub fn new(index: Index, stats: Stats) -> Self {
        Self {
            index,
            stats,
            closing: false,
            failure: None,
            ordered: VecDeque::new(),
            reads: VecDeque::new(),
            changing: Tally::default(),
            reading: Tally::default(),
        }
    }

    pub fn has_changes(&self) -> bool {
        !self.ordered.is_empty()
    }

    pub fn has_reads(&self) -> bool {
        !self.reads.is_empty()
    }

    /// The ids in `ranges` that are stored or being changed, each once and in order.
    pub fn held_among(&self, ranges: &[Range<u64>]) -> Vec<PieceId> {
        let changing: BTreeSet<_> = self.changing.0.keys().map(|id| id.0).collect();
        let mut held = BTreeSet::new();
        for range in ranges.iter().filter(|range| !range.is_empty()) {
            let stored = self.index.iter_from(range.start).map(|piece| piece.id.0);
            held.extend(stored.take_while(|id| *id < range.end));
            held.extend(changing.range(range.clone()));
        }
        held.into_iter().map(PieceId).collect()
    }

    /// Queues a request, or answers it if it needs no work.
    pub fn push(&mut self, mut request: Request) {
        if let Err(error) = self.admit() {
            return request.refuse(error);
        }
        match &mut request {
            Request::Put(put) => self.changing.add(put.piece),
            Request::Delete(Delete { pieces, .. }) => {
                pieces.retain(|&id| self.changing.contains(id) || self.index.get(id.0).is_some());
                pieces.iter().for_each(|&id| self.changing.add(id));
            }
            Request::Read(_) => {}
        }
        match request {
            Request::Delete(delete) if delete.pieces.is_empty() => delete.reply.send(Ok(0)),
            Request::Read(read) if !self.changing.contains(read.piece) => self.release(read),
            request => self.ordered.push_back(request),
        }
    }

    fn admit(&self) -> Result<()> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None if self.closing => Err(Error::Closed),
            None if self.ordered.len() + self.reads.len() >= WAITING_MAX => Err(Error::Busy),
            None => Ok(()),
        }
    }

    fn release(&mut self, read: Read) {
        let stored = self.index.get(read.piece.0);
        self.reading.add(read.piece);
        self.reads.push_back((read, stored));
    }

    /// The next group commit, which is empty if nothing can start. The last must have finished.
    pub fn take_batch(&mut self) -> Batch {
        let mut batch = Batch::default();
        let mut named = HashSet::new();
        let mut bytes = 0;
        while batch.len() < BATCH_MAX_REQUESTS && bytes < BATCH_MAX_BYTES {
            let free = |id: &PieceId| !named.contains(id) && !self.reading.contains(*id);
            let ready = |request: &mut Request| match request {
                Request::Put(put) => free(&put.piece),
                Request::Delete(delete) => delete.pieces.iter().all(free),
                Request::Read(read) => !named.contains(&read.piece),
            };
            match self.ordered.pop_front_if(ready) {
                Some(Request::Put(put)) => {
                    named.insert(put.piece);
                    bytes += put.data.bytes().len();
                    let stored = self.index.get(put.piece.0);
                    batch.puts.push((put, stored));
                }
                Some(Request::Delete(delete)) => {
                    named.extend(&delete.pieces);
                    let stored = delete.pieces.iter().filter_map(|id| self.index.get(id.0));
                    let stored = stored.collect();
                    batch.deletes.push((delete, stored));
                }
                Some(Request::Read(read)) => self.release(read),
                None => break,
            }
        }
        batch
    }

    /// Shows a durable group commit to later requests.
    pub fn finish_batch(&mut self, batch: &Batch, removed: &[Piece], added: &[Piece]) {
        for piece in removed {
            self.index.remove(piece.id.0);
        }
        for &piece in added {
            self.index.insert(piece);
        }
        let deleted = batch.deletes.iter().flat_map(|(delete, _)| &delete.pieces);
        let put = batch.puts.iter().map(|(put, _)| &put.piece);
        deleted.chain(put).for_each(|&id| self.changing.remove(id));
    }

    /// Up to `depth` reads to run side by side.
    pub fn take_reads(&mut self, depth: usize) -> Vec<(Read, Option<Piece>)> {
        let mut bytes = 0;
        let fits = |(read, _): &&(Read, _)| {
            bytes += match &read.wanted {
                Wanted::Verified(range, _) => range.len(),
                // It goes alone: its own ranges run side by side.
                Wanted::Pages(..) => READS_MAX_BYTES + 1,
            };
            bytes <= READS_MAX_BYTES
        };
        let count = self.reads.iter().take(depth).take_while(fits).count();
        self.reads.drain(..count.max(1).min(self.reads.len())).collect()
    }

    /// Ends a read, and says whether a change may have been waiting for it.
    pub fn finish_read(&mut self, piece: PieceId) -> bool {
        self.reading.remove(piece);
        self.changing.contains(piece)
    }

    /// Refuses all later requests, and returns those that were waiting.
    pub fn fail(&mut self, failure: Error) -> Vec<Request> {
        self.failure.get_or_insert(failure);
        let reads = self.reads.drain(..).map(|(read, _)| Request::Read(read));
        self.ordered.drain(..).chain(reads).collect()
    }
}
