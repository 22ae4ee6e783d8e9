//! The map as readers and commands see it: overlays, newest first, above sled.

use std::collections::{VecDeque, btree_map};
use std::io;
use std::iter::{self, Peekable};
use std::ops::Bound::{Excluded, Included};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::gaps::{Gaps, successor};
use super::overlay::Overlay;
use super::store::{Heads, Store};
use crate::error::Fault;
use crate::storage::record::Applied;
use crate::{Txn, View};

/// A shorter run of deletions is cheaper to walk than to remember.
const GAP_MIN_DELETIONS: usize = 16;

pub(super) struct Layers {
    pub active: Overlay,
    /// On their way into sled, newest first. Each hides the keys that sled is changing.
    pub sealed: VecDeque<Arc<Overlay>>,
    /// None once closed.
    pub sled: Option<Arc<Store>>,
    pub gaps: Mutex<Gaps>,
    pub applied: Applied,
    fault: Fault,
}

impl Layers {
    pub fn new(sled: Arc<Store>, applied: Applied, fault: Fault) -> Self {
        Self {
            active: Overlay::default(),
            sealed: VecDeque::new(),
            sled: Some(sled),
            gaps: Mutex::default(),
            applied,
            fault,
        }
    }

    fn overlays(&self) -> impl Iterator<Item = &Overlay> {
        iter::once(&self.active).chain(self.sealed.iter().map(Arc::as_ref))
    }

    fn sled(&self) -> io::Result<&Store> {
        self.sled.as_deref().ok_or_else(|| io::Error::other("the member has stopped"))
    }

    /// A member that cannot read its state stops. The next start checks sled and rebuilds it.
    fn unreadable(&self, error: io::Error) -> io::Error {
        self.fault.raise(format_args!("cannot read sled: {error}"));
        error
    }

    fn merge(&self, from: &[u8], to: &[u8]) -> io::Result<Merge<'_>> {
        let range = (Included(from.min(to)), Excluded(to));
        let overlays = self.overlays().map(|overlay| overlay.changes.range::<[u8], _>(range));
        let sled = self.sled()?;
        Ok(Merge {
            overlays: overlays.map(Iterator::peekable).collect(),
            sled,
            heads: sled.heads(from.min(to)..to).peekable(),
        })
    }

    fn remember(&self, run: Option<Run>) {
        if let Some(run) = run.filter(|run| run.deletions >= GAP_MIN_DELETIONS) {
            self.gaps.lock().insert(run.start, run.end);
        }
    }
}

/// Deleted keys that a scan met with no live key between them.
struct Run {
    start: Vec<u8>,
    end: Vec<u8>,
    deletions: usize,
}

impl View for Layers {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let sled = self.sled()?;
        if let Some(change) = self.overlays().find_map(|overlay| overlay.changes.get(key)) {
            return Ok(change.clone());
        }
        let value = sled.get(key).map_err(|error| self.unreadable(error))?;
        Ok(value.map(Bytes::from))
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> io::Result<Vec<(Bytes, Bytes)>> {
        let mut pairs = Vec::new();
        if from >= to {
            return Ok(pairs);
        }
        let mut merge = self.merge(from, to)?;
        let mut run: Option<Run> = None;
        while pairs.len() < limit {
            match merge.next().map_err(|error| self.unreadable(error))? {
                None => break,
                Some((key, Some(value))) => {
                    self.remember(run.take());
                    pairs.push((key, value));
                }
                Some((key, None)) => {
                    let gap_end = self.gaps.lock().around(&key).map(|(_, end)| end.clone());
                    if let Some(end) = &gap_end {
                        merge = self.merge(end, to)?;
                    }
                    let (start, deletions) =
                        run.map_or_else(|| (key.to_vec(), 0), |run| (run.start, run.deletions));
                    let end = gap_end.unwrap_or_else(|| successor(&key));
                    run = Some(Run { start, end, deletions: deletions + 1 });
                }
            }
        }
        self.remember(run);
        Ok(pairs)
    }
}

impl Txn for Layers {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.gaps.get_mut().fill(&key);
        self.active.set(key, Some(value));
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.active.set(key, None);
    }
}

type Changes<'a> = Peekable<btree_map::Range<'a, Box<[u8]>, Option<Bytes>>>;

/// Each key of a range once, with the value that the newest layer gives it.
struct Merge<'a> {
    overlays: Vec<Changes<'a>>,
    sled: &'a Store,
    heads: Peekable<Heads<'a>>,
}

impl Merge<'_> {
    fn next(&mut self) -> io::Result<Option<(Bytes, Option<Bytes>)>> {
        // Of equal keys `min_by_key` returns the first, which is the newest.
        let heads = self.overlays.iter_mut().filter_map(|changes| changes.peek().copied());
        let change = heads.min_by_key(|(key, _)| *key);
        let stored = self.heads.next_if(|stored| match (stored, change) {
            (Ok(stored), Some((changed, _))) => stored.key[..] <= changed[..],
            _ => true,
        });
        match (stored.transpose()?, change) {
            (Some(head), _) if change.is_none_or(|(changed, _)| head.key[..] < changed[..]) => {
                let value = self.sled.value(&head)?;
                Ok(Some((Bytes::copy_from_slice(&head.key), Some(value.into()))))
            }
            (_, Some((key, value))) => {
                for changes in &mut self.overlays {
                    changes.next_if(|(other, _)| *other == key);
                }
                Ok(Some((Bytes::copy_from_slice(key), value.clone())))
            }
            (_, None) => Ok(None),
        }
    }
}
