//! A device in memory whose faults follow from a seed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use berth_buffer::ALIGNMENT;
use bytes::Bytes;
use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::{Device, Profile, Scheduling, Span, Write};
use crate::ondisk::geometry::PAGE_BYTES;
use crate::options::IoBackend;

const SECTOR_BYTES: usize = 512;

/// What a [`SimulatedDevice`] has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The spans read.
    pub reads: u64,
    /// Their bytes.
    pub read_bytes: u64,
    /// The writes.
    pub writes: u64,
    /// The flushes, including those that failed.
    pub flushes: u64,
}

/// A sparse device in memory that can lose power, tear and reorder writes, and flip bits.
///
/// Clones are the same device. An engine on it starts no thread, so a run repeats from its seed.
#[derive(Clone)]
pub struct SimulatedDevice {
    size_bytes: u64,
    medium: Arc<Mutex<Medium>>,
}

struct Medium {
    rng: Rng,
    /// The pages that reads see.
    current: BTreeMap<u64, Bytes>,
    /// The pages that survive a power cut.
    durable: BTreeMap<u64, Bytes>,
    /// The pages of each write since the last flush.
    unflushed: Vec<Vec<(u64, Bytes)>>,
    /// How many more writes and flushes succeed, if there is a limit.
    calls_left: Option<u64>,
    stopped: bool,
    traffic: Traffic,
}

impl SimulatedDevice {
    /// A device that holds zeros.
    pub fn new(size_bytes: u64, seed: u64) -> Self {
        let medium = Medium {
            rng: Rng::with_seed(seed),
            current: BTreeMap::new(),
            durable: BTreeMap::new(),
            unflushed: Vec::new(),
            calls_left: None,
            stopped: false,
            traffic: Traffic::default(),
        };
        Self { size_bytes, medium: Arc::new(Mutex::new(medium)) }
    }

    /// Lets `calls` more writes and flushes succeed. The next fails, though a write still
    /// reaches the cache, and so does every call from then on.
    pub fn stop_after(&self, calls: u64) {
        self.medium.lock().calls_left = Some(calls);
    }

    /// Works again with the cache intact, as for a process that was killed and restarted.
    pub fn resume(&self) {
        let mut medium = self.medium.lock();
        (medium.calls_left, medium.stopped) = (None, false);
    }

    /// Works again after a power cut. Writes since the last flush land in any order: whole, not
    /// at all, or in some sectors only, of which some are torn.
    pub fn power_cycle(&self) {
        self.resume();
        let medium = &mut *self.medium.lock();
        medium.rng.shuffle(&mut medium.unflushed);
        for write in std::mem::take(&mut medium.unflushed) {
            match medium.rng.u8(..3) {
                0 => {}
                1 => medium.durable.extend(write),
                _ => write.into_iter().for_each(|(page, bytes)| medium.tear(page, &bytes)),
            }
        }
        medium.current = medium.durable.clone();
    }

    /// Changes bytes behind the engine's back, durably. `edit` gets the rest of the 4 KiB page
    /// from `offset` on.
    pub fn corrupt(&self, offset: u64, edit: impl FnOnce(&mut [u8])) {
        let mut medium = self.medium.lock();
        let page = offset / PAGE_BYTES;
        let mut bytes = copy_of(&medium.current, page);
        edit(&mut bytes[(offset % PAGE_BYTES) as usize..]);
        let bytes = Bytes::from(bytes);
        medium.current.insert(page, bytes.clone());
        medium.durable.insert(page, bytes);
    }

    /// The offset of each page that has been written.
    pub fn written(&self) -> Vec<u64> {
        self.medium.lock().current.keys().map(|page| page * PAGE_BYTES).collect()
    }

    /// As [`probe`](crate::probe).
    pub fn probe(&self) -> crate::Result<crate::Contents> {
        crate::ondisk::contents::of_disk(&crate::disk::Disk::new(self.clone()))
    }

    /// The calls so far.
    pub fn traffic(&self) -> Traffic {
        self.medium.lock().traffic
    }

    /// The medium, if it is working and `span` is one that direct I/O would accept.
    fn reach(&self, span: Span) -> io::Result<MutexGuard<'_, Medium>> {
        let medium = self.medium.lock();
        if medium.stopped {
            return Err(stopped());
        }
        let aligned = span.offset.is_multiple_of(PAGE_BYTES) && span.len.is_multiple_of(ALIGNMENT);
        if !aligned || span.offset + span.len as u64 > self.size_bytes {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Ok(medium)
    }
}

impl Medium {
    fn count_call(&mut self) -> io::Result<()> {
        self.stopped |= self.calls_left == Some(0);
        self.calls_left = self.calls_left.map(|calls| calls.saturating_sub(1));
        if self.stopped { Err(stopped()) } else { Ok(()) }
    }

    fn tear(&mut self, page: u64, written: &[u8]) {
        let mut bytes = copy_of(&self.durable, page);
        for (old, new) in bytes.chunks_mut(SECTOR_BYTES).zip(written.chunks(SECTOR_BYTES)) {
            // Short prefixes are favoured, as they cut through a superblock's fields.
            let cut = self.rng.usize(..SECTOR_BYTES) >> self.rng.u8(..4);
            let landed = match self.rng.u8(..6) {
                0 => 0..0,
                1 => 0..cut,
                2 => cut..SECTOR_BYTES,
                _ => 0..SECTOR_BYTES,
            };
            old[landed.clone()].copy_from_slice(&new[landed]);
        }
        self.durable.insert(page, bytes.into());
    }
}

fn copy_of(pages: &BTreeMap<u64, Bytes>, page: u64) -> Vec<u8> {
    pages.get(&page).map_or_else(|| vec![0; ALIGNMENT], |bytes| bytes.to_vec())
}

fn stopped() -> io::Error {
    io::Error::other("the simulated device has stopped")
}

impl Device for SimulatedDevice {
    fn profile(&self) -> Profile {
        Profile {
            name: "the simulated device".to_owned(),
            size_bytes: self.size_bytes,
            backend: IoBackend::Auto,
            scheduling: Scheduling::Inline,
            slow_first_write: false,
        }
    }

    fn read(&self, spans: &[Span]) -> Vec<io::Result<Bytes>> {
        let read = |&span: &Span| {
            let mut medium = self.reach(span)?;
            medium.traffic.reads += 1;
            medium.traffic.read_bytes += span.len as u64;
            let first = span.offset / PAGE_BYTES;
            let mut bytes = vec![0; span.len];
            for (page, held) in medium.current.range(first..first + span.len as u64 / PAGE_BYTES) {
                bytes[(page - first) as usize * ALIGNMENT..][..ALIGNMENT].copy_from_slice(held);
            }
            Ok(bytes.into())
        };
        spans.iter().map(read).collect()
    }

    fn write(&self, writes: Vec<Write>) -> io::Result<()> {
        for write in writes {
            let mut medium = self.reach(Span { offset: write.offset, len: write.len_bytes() })?;
            let mut pages = Vec::new();
            for part in &write.parts {
                if !(part.as_ptr().addr() | part.len()).is_multiple_of(ALIGNMENT) {
                    return Err(io::ErrorKind::InvalidInput.into());
                }
                pages.extend(part.chunks(ALIGNMENT).map(|page| part.slice_ref(page)));
            }
            let pages: Vec<_> = (write.offset / PAGE_BYTES..).zip(pages).collect();
            medium.traffic.writes += 1;
            medium.current.extend(pages.iter().cloned());
            medium.unflushed.push(pages);
        }
        self.medium.lock().count_call()
    }

    fn flush(&self) -> io::Result<()> {
        let medium = &mut *self.medium.lock();
        medium.traffic.flushes += 1;
        medium.count_call()?;
        medium.durable.extend(medium.unflushed.drain(..).flatten());
        Ok(())
    }
}
