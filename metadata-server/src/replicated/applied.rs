//! The audit log's events of the changes that this member has applied, until the history has them.

use std::collections::VecDeque;

use berth_metadata_state::audit::Observed;
use berth_types::audit::{AuditEvent, dropped, size_bytes};
use berth_types::codec::{decode, encode};
use parking_lot::Mutex;

/// That is many seconds of changes. The leader commits them twice a second.
const MAX_BYTES: usize = 16 << 20;
/// Once it is half full, a batch keeps only this many events, and a count of the others. So one
/// tenant's batches cannot push out the changes of the rest.
const WHEN_BEHIND_MAX_EVENTS: usize = 2;

#[derive(Default)]
pub struct AppliedEvents(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    /// The changes that have events, oldest first.
    changes: VecDeque<KeptChange>,
    /// Their events, one change after another. Thousands of small texts that live for half a second
    /// would spread over the heap, and slow every other allocation.
    encoded: VecDeque<u8>,
    bytes: usize,
    /// It has the events of every change past `complete_after`, up to `last_change`.
    complete_after: u64,
    last_change: u64,
}

struct KeptChange {
    number: u64,
    encoded_len: usize,
    /// What its events take once they are decoded.
    bytes: usize,
}

/// The next events for the history.
pub struct Unaudited {
    /// How many changes before these this member knows nothing of.
    pub missing: u64,
    pub events: Vec<AuditEvent>,
    /// There are no others up to this change.
    pub through: u64,
}

impl AppliedEvents {
    pub fn observe(&self, Observed { change, mut events, last_audited_change }: Observed) {
        let mut kept = self.0.lock();
        if let Some(number) = change {
            // A start, and a snapshot from the leader, both leap over changes.
            if number != kept.last_change + 1 {
                kept.forget_through(number - 1);
            }
            kept.last_change = number;
            if kept.bytes > MAX_BYTES / 2 && events.len() > WHEN_BEHIND_MAX_EVENTS {
                let others = events.split_off(WHEN_BEHIND_MAX_EVENTS);
                let mut count = dropped(others.len() as u64, "names of a batch", others[0].unix_ms);
                count.locker.clone_from(&others[0].locker);
                events.push(count);
            }
            kept.push(number, events);
        }
        kept.forget_through(last_audited_change);
        while kept.bytes > MAX_BYTES
            && let Some(oldest) = kept.changes.front().map(|change| change.number)
        {
            kept.forget_through(oldest);
        }
    }

    /// The events of the changes past `after`, which are `last_change` at most: those of whole changes,
    /// and about `max_bytes` of them.
    pub fn after(&self, after: u64, last_change: u64, max_bytes: usize) -> Unaudited {
        let kept = self.0.lock();
        if kept.last_change < last_change {
            return Unaudited {
                missing: last_change - after,
                events: Vec::new(),
                through: last_change,
            };
        }
        let missing = kept.complete_after.saturating_sub(after);
        let mut through = kept.last_change.max(after);
        let mut taken: Vec<Vec<u8>> = Vec::new();
        let (mut start, mut bytes) = (0, 0);
        for change in &kept.changes {
            if bytes >= max_bytes {
                through = change.number - 1;
                break;
            }
            if change.number > after {
                taken
                    .push(kept.encoded.range(start..start + change.encoded_len).copied().collect());
                bytes += change.bytes;
            }
            start += change.encoded_len;
        }
        drop(kept);
        let events =
            taken.iter().flat_map(|own| decode::<Vec<AuditEvent>>(own).unwrap_or_default());
        Unaudited { missing, events: events.collect(), through }
    }
}

impl Kept {
    fn push(&mut self, number: u64, mut events: Vec<AuditEvent>) {
        if events.is_empty() {
            return;
        }
        events.iter_mut().for_each(|event| event.change = Some(number));
        let encoded = encode(&events);
        let bytes = events.iter().map(size_bytes).sum();
        self.encoded.extend(&encoded);
        self.bytes += bytes;
        self.changes.push_back(KeptChange { number, encoded_len: encoded.len(), bytes });
    }

    fn forget_through(&mut self, last: u64) {
        self.complete_after = self.complete_after.max(last);
        while let Some(change) = self.changes.pop_front_if(|change| change.number <= last) {
            self.encoded.drain(..change.encoded_len);
            self.bytes -= change.bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use berth_types::audit::dropped_count;

    use super::*;

    fn observe(applied: &AppliedEvents, change: u64, events: usize, last_audited_change: u64) {
        let events = vec![AuditEvent::default(); events];
        applied.observe(Observed { change: Some(change), events, last_audited_change });
    }

    fn summary(next: Unaudited) -> (u64, usize, u64) {
        (next.missing, next.events.len(), next.through)
    }

    #[test]
    fn a_batch_ends_between_two_changes() {
        let applied = AppliedEvents::default();
        for change in 1..=3 {
            observe(&applied, change, 2, 0);
        }
        assert_eq!(summary(applied.after(0, 3, 1)), (0, 2, 1));
        assert_eq!(summary(applied.after(1, 3, usize::MAX)), (0, 4, 3));
    }

    #[test]
    fn changes_that_were_leapt_over_are_counted() {
        let applied = AppliedEvents::default();
        assert_eq!(summary(applied.after(4, 9, usize::MAX)), (5, 0, 9));
        observe(&applied, 10, 1, 4);
        assert_eq!(summary(applied.after(4, 10, usize::MAX)), (5, 1, 10));
    }

    #[test]
    fn large_batches_do_not_push_out_an_earlier_change() {
        let applied = AppliedEvents::default();
        observe(&applied, 1, 1, 0);
        let batches = 2 * MAX_BYTES / size_bytes(&AuditEvent::default()) / 1000;
        for change in 2..batches as u64 + 2 {
            observe(&applied, change, 1000, 0);
        }
        let next = applied.after(0, batches as u64 + 1, usize::MAX);
        let counted = next.events.iter().map(|event| dropped_count(event).unwrap_or(1));
        assert_eq!((next.missing, counted.sum::<u64>()), (0, 1 + 1000 * batches as u64));
    }

    #[test]
    fn changes_that_found_no_room_are_counted() {
        let applied = AppliedEvents::default();
        let room = (MAX_BYTES / size_bytes(&AuditEvent::default())) as u64;
        for change in 1..=room + 7 {
            observe(&applied, change, 1, 0);
        }
        assert_eq!(summary(applied.after(0, room + 7, usize::MAX)), (7, room as usize, room + 7));
    }
}
