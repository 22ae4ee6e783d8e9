//! What a command or a read sees of the replicated map. `berth-consensus` provides the map, and
//! `berth-metadata-state` works on it, so neither has to depend on the other.
//!
//! This crate is internal to Berth: programs use `berth-client`.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Included};

use bytes::Bytes;

/// One consistent state of the map.
pub trait View {
    /// The value under `key`.
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// Up to `limit` pairs with `from <= key < to`, in order; fewer only at the end of the range.
    /// `from >= to` is an empty range.
    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> io::Result<Vec<(Bytes, Bytes)>>;
}

/// The map while a command changes it. Reads see earlier writes.
pub trait Txn: View {
    /// Sets the value under `key`.
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>);

    /// Removes `key`, if it is there.
    fn delete(&mut self, key: Vec<u8>);
}

/// Runs one command and returns its answer. It must be deterministic, and short, as it runs on the
/// async runtime. An error stops the member.
pub type Apply = fn(&mut dyn Txn, &[u8]) -> io::Result<Vec<u8>>;

/// Does what an [`Apply`] does, and may also note each command in its member's memory.
pub type ObservedApply = dyn Fn(&mut dyn Txn, &[u8]) -> io::Result<Vec<u8>> + Send + Sync;

impl View for BTreeMap<Vec<u8>, Bytes> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> io::Result<Vec<(Bytes, Bytes)>> {
        if from >= to {
            return Ok(Vec::new());
        }
        let pairs = self.range::<[u8], _>((Included(from), Excluded(to))).take(limit);
        Ok(pairs.map(|(key, value)| (Bytes::copy_from_slice(key), value.clone())).collect())
    }
}

impl Txn for BTreeMap<Vec<u8>, Bytes> {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.insert(key, value.into());
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.remove(&key);
    }
}
