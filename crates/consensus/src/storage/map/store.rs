//! Every call to sled. They go through here to keep its memory bounded, and so that a sled which
//! has failed holds up nobody.
//!
//! sled 0.34 has three faults that large values bring out:
//!
//! - A page has up to 17 values whatever their size. One of over 128 KiB goes in a file of its own,
//!   and the cache counts it as a few bytes. So a long value is cut into a *head*, under its own
//!   key, and *parts* in a second tree.
//! - Each of the cache's 256 shards evicts only at every 64th access, so a scan can bring in 16,384
//!   pages before the first goes. So long values are accessed more often: see [`hasten_eviction`].
//! - After some failed writes a flush never returns, and dropping sled flushes it. So calls are
//!   watched, and sled is dropped on a thread of its own.
//!
//! A program of version 1 knows only the heads. It finds that they miss the totals, and rebuilds
//! sled from the snapshot and the log, which hold whole values.

use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use sled::{IVec, Tree};

use super::watchdog::Watchdog;
use crate::error::Fault;

/// A head or a part of just this length may have another part after it.
pub(super) const PART_BYTES: usize = 4 << 10;
const PARTS_TREE: &str = "parts";
/// sled's cache is told of one more access for each this many bytes that are read or written.
const BYTES_PER_ACCESS: usize = 1 << 10;
/// The log's own syncs wait behind each flush, so those are kept short.
const FLUSH_EVERY_MS: u64 = 200;
const DROP_TIMEOUT: Duration = Duration::from_secs(20);
/// A sled that has failed a write is dropped at once or never.
const FAILED_DROP_TIMEOUT: Duration = Duration::from_secs(1);

/// An ordered map in sled. One thread writes it. A reader may find a mix of the old and the new
/// value under a key that is being written, so it must not use that key.
pub(super) struct Store {
    dir: PathBuf,
    heads: Tree,
    parts: Tree,
    watchdog: Arc<Watchdog>,
    /// It comes after the trees, so that it has sled's last handle.
    closer: Closer,
}

/// A key, and its value or the start of it.
pub(super) struct Head {
    pub key: IVec,
    bytes: IVec,
}

impl Head {
    /// The size of a long value that a program of version 1 has stored whole, or else 0.
    pub fn uncut_bytes(&self) -> usize {
        if self.bytes.len() > PART_BYTES { self.bytes.len() } else { 0 }
    }
}

/// The heads of a range of keys, in order.
pub(super) struct Heads<'a> {
    store: &'a Store,
    pairs: sled::Iter,
}

impl Iterator for Heads<'_> {
    type Item = io::Result<Head>;

    fn next(&mut self) -> Option<Self::Item> {
        let pair = self.store.read(|| self.pairs.next().transpose()).transpose()?;
        Some(pair.map(|(key, bytes)| Head { key, bytes }))
    }
}

impl Store {
    /// Opens or creates sled in `dir`. `fault` is raised if a call to it gets stuck.
    pub fn open(dir: &Path, cache_bytes: u64, fault: &Fault) -> io::Result<Self> {
        let config = sled::Config::new().path(dir).cache_capacity(cache_bytes);
        let config = config.flush_every_ms(Some(FLUSH_EVERY_MS));
        let watchdog = Watchdog::start(config.clone(), fault.clone())?;
        let sled = watchdog.opening.watch(|| config.open())?;
        let heads = Tree::clone(&sled);
        let parts = watchdog.writes.watch(|| sled.open_tree(PARTS_TREE));
        let closer = Closer { sled: Some(sled), has_failed: parts.is_err().into() };
        match parts {
            Ok(parts) => Ok(Self { dir: dir.into(), heads, parts, watchdog, closer }),
            Err(error) => {
                drop(heads);
                Err(error.into())
            }
        }
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let head = self.read(|| self.heads.get(key))?;
        head.map(|head| self.join(key, &head)).transpose()
    }

    pub fn heads<'k>(&self, keys: impl RangeBounds<&'k [u8]>) -> Heads<'_> {
        Heads { store: self, pairs: self.heads.range::<&[u8], _>(keys) }
    }

    /// The whole value that starts with `head`.
    pub fn value(&self, head: &Head) -> io::Result<Vec<u8>> {
        self.join(&head.key, &head.bytes)
    }

    fn join(&self, key: &[u8], head: &[u8]) -> io::Result<Vec<u8>> {
        let mut value = head.to_vec();
        if head.len() < BYTES_PER_ACCESS {
            return Ok(value);
        }
        self.read(|| {
            hasten_eviction(&self.heads, key, head.len())?;
            let mut last_bytes = head.len();
            let mut number = 0;
            while last_bytes == PART_BYTES {
                let part_key = part_key(key, number);
                let Some(part) = self.parts.get(&part_key)? else { break };
                hasten_eviction(&self.parts, &part_key, part.len())?;
                value.extend_from_slice(&part);
                last_bytes = part.len();
                number += 1;
            }
            Ok(value)
        })
    }

    /// Gives `key` a value, or deletes it. This is not atomic: after a crash it must be done again.
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        let bytes = value.unwrap_or_default();
        berth_world::claim_space(&self.dir, key.len() + bytes.len())?;
        let (head, rest) = bytes.split_at(bytes.len().min(PART_BYTES));
        self.write(|| {
            let old_head = match value {
                Some(_) => insert(&self.heads, key, head)?,
                None => self.heads.remove(key)?,
            };
            let mut number = 0;
            for part in rest.chunks(PART_BYTES) {
                insert(&self.parts, &part_key(key, number), part)?;
                number += 1;
            }
            // A crash here can leave a few parts behind. None is ever read, as every value that
            // could go on has the part after its last removed.
            if head.len() == PART_BYTES || old_head.is_some_and(|old| old.len() == PART_BYTES) {
                while self.parts.remove(part_key(key, number))?.is_some() {
                    number += 1;
                }
            }
            Ok(())
        })
    }

    /// Writes out sled's buffers, which both trees share.
    pub fn flush(&self) -> io::Result<()> {
        self.write(|| self.heads.flush().map(drop))
    }

    fn read<T>(&self, call: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
        Ok(self.watchdog.reads.watch(call)?)
    }

    fn write(&self, call: impl FnOnce() -> sled::Result<()>) -> io::Result<()> {
        let outcome = self.watchdog.writes.watch(call);
        self.closer.has_failed.fetch_or(outcome.is_err(), Relaxed);
        Ok(outcome?)
    }
}

/// The number has a fixed width, so no two keys share a part.
fn part_key(key: &[u8], number: u32) -> Vec<u8> {
    [key, &number.to_be_bytes()].concat()
}

fn insert(tree: &Tree, key: &[u8], bytes: &[u8]) -> sled::Result<Option<IVec>> {
    let old = tree.insert(key, bytes)?;
    hasten_eviction(tree, key, bytes.len())?;
    Ok(old)
}

/// Looks `key` up again in proportion to its value's size. The cache evicts after a number of
/// accesses, and this makes that a number of bytes.
fn hasten_eviction(tree: &Tree, key: &[u8], size_bytes: usize) -> sled::Result<()> {
    (0..size_bytes / BYTES_PER_ACCESS).try_for_each(|_| tree.contains_key(key).map(drop))
}

/// Drops sled on a thread of its own, and leaves that behind if it does not end.
struct Closer {
    sled: Option<sled::Db>,
    has_failed: AtomicBool,
}

impl Drop for Closer {
    fn drop(&mut self) {
        let sled = self.sled.take();
        let (dropping, dropped) = mpsc::channel::<()>();
        _ = thread::Builder::new().name("sled-closer".into()).spawn(move || {
            drop(sled);
            drop(dropping);
        });
        let timeout = if *self.has_failed.get_mut() { FAILED_DROP_TIMEOUT } else { DROP_TIMEOUT };
        if dropped.recv_timeout(timeout) == Err(mpsc::RecvTimeoutError::Timeout) {
            tracing::warn!("sled does not close, and is left behind");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    fn open() -> (TempDir, Store) {
        let dir = TempDir::new().unwrap();
        let store = Store::open(dir.path(), 1 << 20, &Fault::default()).unwrap();
        (dir, store)
    }

    #[test]
    fn a_value_of_any_length_replaces_one_of_any_other_and_leaves_no_part_behind() {
        let (_dir, store) = open();
        let lengths = [0, 1, PART_BYTES - 1, PART_BYTES, PART_BYTES + 1, 3 * PART_BYTES, 30_000];
        let value = |length: usize| (0..length).map(|at| ((at + length) % 251) as u8).collect();
        // This is also the key of the other's first part.
        let neighbour = part_key(b"key", 0);
        let neighbours_value: Vec<u8> = value(2 * PART_BYTES);
        store.set(&neighbour, Some(&neighbours_value)).unwrap();
        for old_length in lengths {
            for length in lengths {
                store.set(b"key", Some(&value(old_length))).unwrap();
                store.set(b"key", Some(&value(length))).unwrap();
                assert_eq!(store.get(b"key").unwrap(), Some(value(length)));
                assert_eq!(store.parts.len(), length.div_ceil(PART_BYTES).max(1));
            }
            store.set(b"key", None).unwrap();
            assert_eq!((store.get(b"key").unwrap(), store.parts.len()), (None, 1));
        }
        assert_eq!(store.get(&neighbour).unwrap(), Some(neighbours_value));
    }

    #[test]
    fn long_values_make_no_page_that_the_cache_miscounts() {
        let (dir, store) = open();
        (0..100).for_each(|key| store.set(&[key], Some(&[key; 30_000])).unwrap());
        store.flush().unwrap();
        assert_eq!(fs::read_dir(dir.path().join("blobs")).unwrap().count(), 0);
    }

    #[test]
    fn a_sled_that_has_failed_a_write_can_be_dropped() {
        let (dir, store) = open();
        // sled keeps a large page in a file of its own there.
        fs::remove_dir(dir.path().join("blobs")).unwrap();
        assert!(store.set(&vec![7; 1 << 20], Some(b"value")).is_err());
        drop(store);
    }
}
