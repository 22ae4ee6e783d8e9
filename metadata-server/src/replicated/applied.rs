//! The audit log's events of the changes that this member has applied, until the history has them.

use std::collections::VecDeque;

use berth_metadata_state::audit::Observed;
use berth_types::audit::{AuditEvent, dropped, size_bytes};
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
    /// Oldest first. Each has the number of its change.
    events: VecDeque<AuditEvent>,
    bytes: usize,
    /// It has the events of every change past `complete_after`, up to `last_change`.
    complete_after: u64,
    last_change: u64,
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
            for mut event in events {
                event.change = Some(number);
                kept.bytes += size_bytes(&event);
                kept.events.push_back(event);
            }
        }
        kept.forget_through(last_audited_change);
        while kept.bytes > MAX_BYTES
            && let Some(oldest) = kept.events.front().and_then(|event| event.change)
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
        let mut next = Unaudited {
            missing: kept.complete_after.saturating_sub(after),
            events: Vec::new(),
            through: kept.last_change.max(after),
        };
        let mut bytes = 0;
        for event in kept.events.iter().filter(|event| event.change > Some(after)) {
            let last = next.events.last().and_then(|last| last.change);
            if let Some(last) =
                last.filter(|last| bytes >= max_bytes && event.change != Some(*last))
            {
                next.through = last;
                break;
            }
            bytes += size_bytes(event);
            next.events.push(event.clone());
        }
        next
    }
}

impl Kept {
    fn forget_through(&mut self, change: u64) {
        self.complete_after = self.complete_after.max(change);
        while let Some(event) = self.events.pop_front_if(|event| event.change <= Some(change)) {
            self.bytes -= size_bytes(&event);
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
