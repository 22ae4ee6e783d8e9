//! The events that only the leader knows of, until they are recorded.
//!
//! Anybody can cause a refusal, so each stream has a cap, and what is past it is only counted.

use std::collections::BTreeMap;

use berth_types::audit::{AuditEvent, dropped, size_bytes};
use parking_lot::Mutex;

use super::streams::Kind;

/// What one stream may gather between two flushes. That is some 2,000 refusals a second, and
/// 50,000 reads.
const REFUSALS_MAX_BYTES: usize = 192 << 10;
const OTHERS_MAX_BYTES: usize = 4 << 20;
/// Once all streams have this much, each may gather only a few events.
const TOTAL_BYTES: usize = 12 << 20;
const WHEN_FULL_MAX_BYTES: usize = 1 << 10;

#[derive(Default)]
pub struct Queue(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    streams: BTreeMap<u64, Stream>,
    bytes: usize,
}

#[derive(Default)]
struct Stream {
    events: Vec<AuditEvent>,
    bytes: usize,
    dropped: u64,
    /// The locker of the last event that was dropped.
    dropped_in: Option<String>,
}

/// All that was in the queue.
#[derive(Default)]
pub struct Taken {
    /// Each with its stream, oldest first. Those that stand for dropped events come last.
    pub events: Vec<(u64, AuditEvent)>,
    pub dropped: u64,
}

impl Queue {
    pub fn push(&self, stream: u64, event: AuditEvent) {
        let mut waiting = self.0.lock();
        let max_bytes = match Kind::of_stream(stream) {
            _ if waiting.bytes >= TOTAL_BYTES => WHEN_FULL_MAX_BYTES,
            Kind::Refusal => REFUSALS_MAX_BYTES,
            Kind::Change | Kind::Read => OTHERS_MAX_BYTES,
        };
        let bytes = size_bytes(&event);
        let own = waiting.streams.entry(stream).or_default();
        if own.bytes + bytes > max_bytes {
            own.dropped += 1;
            own.dropped_in = event.locker;
        } else {
            own.bytes += bytes;
            own.events.push(event);
            waiting.bytes += bytes;
        }
    }

    pub fn note_dropped(&self, stream: u64, count: u64) {
        self.0.lock().streams.entry(stream).or_default().dropped += count;
    }

    pub fn take(&self) -> Taken {
        let streams = std::mem::take(&mut *self.0.lock()).streams;
        let mut taken = Taken::default();
        for (stream, own) in streams {
            taken.events.extend(own.events.into_iter().map(|event| (stream, event)));
            if own.dropped > 0 {
                let sort =
                    if Kind::of_stream(stream) == Kind::Refusal { "refusals" } else { "events" };
                let mut event = dropped(own.dropped, sort, berth_world::unix_ms());
                event.locker = own.dropped_in;
                taken.events.push((stream, event));
                taken.dropped += own.dropped;
            }
        }
        taken.events.sort_by_key(|(_, event)| event.unix_ms);
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::streams::of_cluster;

    #[test]
    fn a_flood_of_refusals_is_counted_and_crowds_nothing_else_out() {
        let queue = Queue::default();
        let room = REFUSALS_MAX_BYTES / size_bytes(&AuditEvent::default());
        for _ in 0..room + 5 {
            queue.push(of_cluster(Kind::Refusal), AuditEvent::default());
        }
        queue.push(of_cluster(Kind::Change), AuditEvent::default());
        let Taken { events, dropped } = queue.take();
        assert_eq!((events.len(), dropped), (room + 2, 5));
        assert_eq!(events[room + 1].1.detail.as_deref(), Some("5 refusals"));
    }
}
