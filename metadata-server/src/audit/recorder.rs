//! Takes the events that wait, writes their lines, and commits them to the history.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use berth_metadata_state::audit::history::{self, BATCH_MAX_CHUNKS};
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::record::{Action, AuditBatch, AuditChunk, Locker};
use berth_types::audit::{AuditEvent, DROPPED, OK, dropped, dropped_count, size_bytes};
use berth_types::codec::encode;
use berth_types::{ErrorKind, Result};

use super::Counters;
use super::lines::Lines;
use super::queue::Queue;
use super::streams::{self, Kind};
use crate::replicated::ReplicatedState;

/// A batch has about this much from each source at most. To pack that takes a millisecond.
const SOURCE_MAX_BYTES: usize = 192 << 10;
/// The events of the queue that may wait for the history, while that takes none.
const UNSTORED_MAX: usize = 65_536;
const ZSTD_LEVEL: i32 = 1;
/// A history that is past its size is cut to this part of it.
const TRIMMED_PERCENT: u64 = 90;
const STREAMS_PER_READ: usize = 512;

pub struct Recorder {
    replicated: Arc<ReplicatedState>,
    lines: Option<Lines>,
    history_max_bytes: u64,
    counters: Counters,
    /// The last change whose lines this member has written.
    last_written_change: u64,
    /// Events from the queue that have their lines, and are not yet in the history.
    unstored: VecDeque<(u64, AuditEvent)>,
    /// The streams that are still to be cut, each with the bytes that it may keep.
    trims: VecDeque<(u64, u64)>,
}

/// The events of one batch, by stream.
#[derive(Default)]
struct Gathered(BTreeMap<u64, Vec<AuditEvent>>);

impl Gathered {
    fn has_room_for(&self, stream: u64) -> bool {
        self.0.len() < BATCH_MAX_CHUNKS || self.0.contains_key(&stream)
    }

    fn add(&mut self, stream: u64, event: AuditEvent) {
        self.0.entry(stream).or_default().push(event);
    }

    fn pack(&self) -> Result<Vec<(u64, AuditChunk)>> {
        let failed = |error: std::io::Error| ErrorKind::Other.because(error.to_string());
        let mut compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL).map_err(failed)?;
        let pack = |(stream, events): (&u64, &Vec<AuditEvent>)| {
            let encoded = encode(events);
            let packed = compressor.compress(&encoded).map_err(failed)?.into();
            Ok((*stream, AuditChunk { packed, unpacked_bytes: encoded.len() as u32 }))
        };
        self.0.iter().filter(|(_, events)| !events.is_empty()).map(pack).collect()
    }
}

impl Recorder {
    pub fn new(
        replicated: Arc<ReplicatedState>,
        lines: Option<Lines>,
        history_max_bytes: u64,
        counters: Counters,
    ) -> Self {
        Self {
            replicated,
            lines,
            history_max_bytes,
            counters,
            last_written_change: 0,
            unstored: VecDeque::new(),
            trims: VecDeque::new(),
        }
    }

    pub async fn wait_for_lines(&self) {
        if let Some(lines) = &self.lines {
            lines.wait().await;
        }
    }

    pub async fn flush(&mut self, queue: &Queue) -> Result<()> {
        self.take_from(queue).await;
        if self.replicated.leader_term().is_none() {
            self.counters.dropped_from_history.inc_by(self.unstored.len() as u64);
            self.unstored.clear();
            self.trims.clear();
            return Ok(());
        }
        self.plan_trims().await?;
        let last_change =
            self.replicated.read_stale(|state| Ok(state.globals().last_change.unwrap_or(0)))?;
        loop {
            let after = self
                .replicated
                .read_stale(|state| Ok(state.globals().last_audited_change.unwrap_or(0)))?;
            if after >= last_change && self.unstored.is_empty() && self.trims.is_empty() {
                return Ok(());
            }
            self.commit_batch(after, last_change.max(after)).await?;
        }
    }

    async fn take_from(&mut self, queue: &Queue) {
        const EVENTS_AT_ONCE: usize = 2048;
        let taken = queue.take();
        self.counters.dropped.inc_by(taken.dropped);
        for some in taken.events.chunks(EVENTS_AT_ONCE) {
            self.write_lines(some.iter().map(|(_, event)| event));
            tokio::task::yield_now().await;
        }
        if self.history_max_bytes > 0 {
            self.unstored.extend(taken.events);
            let excess = self.unstored.len().saturating_sub(UNSTORED_MAX);
            self.counters.dropped_from_history.inc_by(excess as u64);
            self.unstored.truncate(UNSTORED_MAX);
        }
    }

    fn write_lines<'a>(&self, events: impl ExactSizeIterator<Item = &'a AuditEvent>) {
        self.counters.events.inc_by(events.len() as u64);
        if let Some(lines) = &self.lines {
            lines.write(events);
        }
    }

    async fn commit_batch(&mut self, after: u64, last_change: u64) -> Result<()> {
        let mut gathered = Gathered::default();
        let through = self.gather_changes(&mut gathered, after, last_change);
        let mut bytes = 0;
        let mut from_queue = 0;
        for (stream, event) in &self.unstored {
            if bytes >= SOURCE_MAX_BYTES || !gathered.has_room_for(*stream) {
                break;
            }
            bytes += size_bytes(event);
            from_queue += 1;
            gathered.add(*stream, event.clone());
        }
        let chunks = if self.history_max_bytes > 0 { gathered.pack()? } else { Vec::new() };
        let trims = self.trims.iter().take(BATCH_MAX_CHUNKS).copied().collect();
        let batch = AuditBatch { after, through, chunks, trims };

        // The caller may be dropped at any wait, and an event must not be stored twice.
        let sent: Vec<_> = self.unstored.drain(..from_queue).collect();
        match self.replicated.propose::<u64>(Action::Audit(batch)).await {
            Ok(trimmed) => {
                self.trims.drain(..trimmed as usize);
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                self.counters.dropped_from_history.inc_by(sent.len() as u64);
                Err(error)
            }
            Err(error) => {
                sent.into_iter().rev().for_each(|event| self.unstored.push_front(event));
                Err(error)
            }
        }
    }

    /// Adds the events of the next changes past `after`, writes their lines, and gives the number of
    /// the last. The lines come first, so a change of leader repeats one sooner than lose it.
    fn gather_changes(&mut self, gathered: &mut Gathered, after: u64, last_change: u64) -> u64 {
        let next = self.replicated.applied_events.after(after, last_change, SOURCE_MAX_BYTES);
        let mut through = next.through;
        if next.missing > 0 {
            let event = dropped(next.missing, "changes at most", berth_world::unix_ms());
            if after + next.missing > self.last_written_change {
                self.counters.dropped.inc_by(next.missing);
                self.write_lines([&event].into_iter());
            }
            gathered.add(streams::of_cluster(Kind::Change), event);
        }

        let mut lockers: HashMap<&str, Option<Locker>> = HashMap::new();
        let mut streams = Vec::with_capacity(next.events.len());
        for event in &next.events {
            let find = |name| {
                self.replicated.read_stale(|state| lockers::named(state.cluster(), name)).ok()?
            };
            let locker = event
                .locker
                .as_deref()
                .and_then(|name| lockers.entry(name).or_insert_with(|| find(name)).as_ref());
            let is_refusal = event.result != OK && event.action != DROPPED;
            let kind = if is_refusal { Kind::Refusal } else { Kind::Change };
            let stream = streams::of(kind, event, locker);
            if !gathered.has_room_for(stream) {
                // A batch ends between two changes.
                streams.truncate(next.events.partition_point(|own| own.change < event.change));
                through = event.change.unwrap_or(through) - 1;
                break;
            }
            gathered.0.entry(stream).or_default();
            streams.push(stream);
        }
        let taken = &next.events[..streams.len()];
        let written = taken.partition_point(|event| event.change <= Some(self.last_written_change));
        self.write_lines(taken[written..].iter());
        self.counters.dropped.inc_by(taken[written..].iter().filter_map(dropped_count).sum());
        self.last_written_change = self.last_written_change.max(through);
        for (stream, event) in streams.into_iter().zip(next.events) {
            gathered.add(stream, event);
        }
        through
    }

    /// Decides what to forget, if the history is past its size.
    async fn plan_trims(&mut self) -> Result<()> {
        let bytes = self.replicated.read_stale(|state| history::totals(state.cluster()))?.bytes;
        self.counters.history_bytes.set(bytes as i64);
        if bytes <= self.history_max_bytes || !self.trims.is_empty() {
            return Ok(());
        }
        let mut all: Vec<(u64, u64)> = Vec::new();
        loop {
            let from = all.last().map_or(0, |(stream, _)| stream + 1);
            let some = self
                .replicated
                .read_stale(|state| history::streams(state.cluster(), from, STREAMS_PER_READ))?;
            if some.is_empty() {
                break;
            }
            all.extend(some);
            tokio::task::yield_now().await;
        }
        let sizes = all.iter().map(|(_, bytes)| *bytes).collect();
        let share = fair_share(sizes, self.history_max_bytes / 100 * TRIMMED_PERCENT);
        self.trims = all
            .into_iter()
            .filter(|(_, bytes)| *bytes > share)
            .map(|(stream, _)| (stream, share))
            .collect();
        Ok(())
    }
}

/// The most that each of `sizes` may keep, for all to come to `total` at most.
fn fair_share(mut sizes: Vec<u64>, total: u64) -> u64 {
    sizes.sort_unstable();
    let mut left = total;
    for (index, size) in sizes.iter().enumerate() {
        let share = left / (sizes.len() - index) as u64;
        if *size > share {
            return share;
        }
        left -= size;
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_largest_streams_are_cut() {
        assert_eq!(fair_share(vec![1000, 10, 20], 100), 70);
        assert_eq!(fair_share(vec![1000, 10, 500], 100), 45);
        assert_eq!(fair_share(vec![1, 2], 100), 100);
        assert_eq!(fair_share(vec![1, 2], 0), 0);
    }
}
