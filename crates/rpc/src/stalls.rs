//! Tells a node that has stalled from one that is only busy.
//!
//! A busy node's queues are long, and it answers a ping at once all the same. A node has stalled if
//! it leaves a ping unanswered while another node, the witness, answers one. Without the witness,
//! a pause of the caller or a congested link of its own would make every node seem stalled.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::osd::Ping;
use berth_transport::Pool;
use berth_types::tenant::Lane;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::osd;

/// How often a request that waits should call [`Stalls::check`]. No node is pinged more often.
pub const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The least time for which a stalled node has left its ping unanswered.
const STALLED_AFTER: Duration = Duration::from_millis(400);
/// That time is also this many times what the witness took.
const WITNESS_FACTOR: u32 = 8;
/// Past this many nodes, the pings that have ended are forgotten.
const NODES_MAX: usize = 1024;

/// The last ping of each node that a request has waited for.
pub struct Stalls {
    connections: Arc<Pool>,
    pings: Arc<Mutex<BTreeMap<String, LastPing>>>,
}

#[derive(Clone, Copy)]
struct LastPing {
    sent: Instant,
    state: PingState,
}

#[derive(Clone, Copy, PartialEq)]
enum PingState {
    Waiting,
    /// It still waits, and a witness has answered.
    Stalled,
    AnsweredAfter(Duration),
    /// The node is down, which its requests find out for themselves.
    Failed,
}

impl LastPing {
    fn has_ended(&self) -> bool {
        !matches!(self.state, PingState::Waiting | PingState::Stalled)
    }

    /// Whether the `witness` shows that this ping, which waits, is long overdue.
    fn is_overdue(&self, witness: &Self) -> bool {
        let waited = witness.sent.saturating_duration_since(self.sent);
        match witness.state {
            PingState::AnsweredAfter(took) => waited >= STALLED_AFTER.max(took * WITNESS_FACTOR),
            _ => false,
        }
    }
}

impl Stalls {
    pub(crate) fn new(connections: Arc<Pool>) -> Self {
        Self { connections, pings: Arc::default() }
    }

    /// Whether a check has found the node at `address` stalled, and it has not answered since.
    pub fn is_stalled(&self, address: &str) -> bool {
        self.pings.lock().get(address).is_some_and(|ping| ping.state == PingState::Stalled)
    }

    /// Whether the node at `address` has stalled. This sends the pings that a later check needs.
    pub fn check(&self, address: &str, witness: &str) -> bool {
        let mut pings = self.pings.lock();
        let seen = pings.get(witness).copied();
        let Some(ping) = pings.get_mut(address).filter(|ping| !ping.has_ended()) else {
            self.ping(&mut pings, address);
            return false;
        };
        if seen.is_some_and(|witness| ping.is_overdue(&witness)) {
            ping.state = PingState::Stalled;
        }
        if ping.state == PingState::Stalled {
            return true;
        }
        if ping.sent.elapsed() >= STALLED_AFTER {
            self.ping(&mut pings, witness);
        }
        false
    }

    /// Pings a node, unless a ping is under way or has only just been sent.
    fn ping(&self, pings: &mut BTreeMap<String, LastPing>, address: &str) {
        let is_current =
            |ping: &LastPing| !ping.has_ended() || ping.sent.elapsed() < CHECK_INTERVAL;
        if pings.get(address).is_some_and(is_current) {
            return;
        }
        if pings.len() >= NODES_MAX {
            pings.retain(|_, ping| !ping.has_ended());
        }
        let sent = Instant::now();
        let address = address.to_owned();
        pings.insert(address.clone(), LastPing { sent, state: PingState::Waiting });
        let connections = self.connections.clone();
        let pings = self.pings.clone();
        tokio::spawn(async move {
            let answer = osd::call(&connections, &address, Lane::MAIN, Ping, Bytes::new()).await;
            let state = match answer {
                Ok(_) => PingState::AnsweredAfter(sent.elapsed()),
                Err(_) => PingState::Failed,
            };
            pings.lock().insert(address, LastPing { sent, state });
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_witness_that_was_asked_late_and_answered_soon_shows_a_stall() {
        let ms = Duration::from_millis;
        let ping = LastPing { sent: Instant::now(), state: PingState::Waiting };
        let shows =
            |later_ms, state| ping.is_overdue(&LastPing { sent: ping.sent + ms(later_ms), state });
        assert!(shows(400, PingState::AnsweredAfter(ms(1))));
        assert!(!shows(399, PingState::AnsweredAfter(ms(1))));
        assert!(!shows(2000, PingState::AnsweredAfter(ms(300))), "the link is congested");
        assert!(!shows(2000, PingState::Waiting));
        assert!(!shows(2000, PingState::Failed));
    }
}
