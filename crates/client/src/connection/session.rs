//! A session makes each change apply once, and owns the client's unfinished writes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::Request;
use berth_protocol::metadata::session::{CloseSession, OpenSession, RenewSession, Ticketed};
use berth_protocol::metadata::{Change, Message, Origin, Ticket};
use berth_rpc::leader::Leader;
use berth_types::id::SessionId;
use berth_types::limits::SESSION_SLOTS;
use berth_types::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout};

use super::opening::Opening;

/// How long to try to close a session. That only frees its space sooner, so it is not worth a long
/// wait.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// Opens a session when one is needed, and lets it lapse when it is not.
pub struct Sessions {
    leader: Arc<Leader>,
    timeout: Duration,
    current: Mutex<Option<Arc<Session>>>,
    opening: Opening,
    opened: watch::Sender<()>,
}

pub struct Session {
    pub id: SessionId,
    /// How long the cluster keeps the session after it last heard of it.
    term: Duration,
    leader: Arc<Leader>,
    timeout: Duration,
    /// One permit for each reply slot, so that a change waits until one is free.
    turns: Semaphore,
    state: Mutex<State>,
}

struct State {
    free_reply_slots: FreeReplySlots,
    last_sequence: u64,
    renewed: Instant,
    ended: bool,
}

/// The reply slots that no change is using. The cluster remembers the last answer in each.
///
/// The lowest is taken first, so that a quiet client touches few of those records. A key that has
/// too many of them is refused the higher slots, and so its client still gets back to the others.
struct FreeReplySlots(BinaryHeap<Reverse<u16>>);

impl FreeReplySlots {
    fn all() -> Self {
        Self((0..SESSION_SLOTS).map(Reverse).collect())
    }

    fn take(&mut self) -> Option<u16> {
        self.0.pop().map(|Reverse(slot)| slot)
    }

    fn give_back(&mut self, slot: u16) {
        self.0.push(Reverse(slot));
    }
}

impl Sessions {
    pub fn new(leader: Arc<Leader>, timeout: Duration) -> Self {
        let opened = watch::Sender::new(());
        Self { leader, timeout, current: Mutex::default(), opening: Default::default(), opened }
    }

    /// Changes whenever a session is opened.
    pub fn watch_openings(&self) -> watch::Receiver<()> {
        self.opened.subscribe()
    }

    /// Whether there is a session that [`keep_up`](Self::keep_up) has not yet forgotten.
    pub fn has_any(&self) -> bool {
        self.current.lock().is_some()
    }

    fn live(&self) -> Option<Arc<Session>> {
        self.current.lock().clone().filter(|session| !session.has_ended())
    }

    /// The live session, which is opened first if there is none.
    pub async fn current(&self) -> Result<Arc<Session>> {
        if let Some(session) = self.live() {
            return Ok(session);
        }
        let mut turn = self.opening.turn().await?;
        if let Some(session) = self.live() {
            return Ok(session);
        }
        let terms = turn.end(self.leader.call(OpenSession, self.timeout).await)?;
        let free_reply_slots = FreeReplySlots::all();
        let state =
            State { free_reply_slots, last_sequence: 0, renewed: Instant::now(), ended: false };
        let session = Arc::new(Session {
            id: terms.id,
            term: Duration::from_millis(terms.valid_ms),
            leader: self.leader.clone(),
            timeout: self.timeout,
            turns: Semaphore::new(SESSION_SLOTS.into()),
            state: Mutex::new(state),
        });
        *self.current.lock() = Some(session.clone());
        self.opened.send_replace(());
        Ok(session)
    }

    /// Renews a quiet session that a lease, draft or change still holds, and forgets any other.
    pub async fn keep_up(&self) {
        let session = {
            let mut current = self.current.lock();
            let quiet =
                |session: &&Arc<Session>| session.state.lock().renewed.elapsed() > session.term / 4;
            match current.as_ref().filter(quiet) {
                Some(session) if Arc::strong_count(session) > 1 && !session.has_ended() => {
                    session.clone()
                }
                Some(_) => {
                    *current = None;
                    return;
                }
                None => return,
            }
        };
        _ = session.call(None, RenewSession { session: session.id }).await;
    }

    pub async fn close(&self) {
        let Some(session) = self.current.lock().take() else { return };
        session.state.lock().ended = true;
        _ = self.leader.call(CloseSession { session: session.id }, CLOSE_PATIENCE).await;
    }
}

impl Session {
    pub fn has_ended(&self) -> bool {
        self.state.lock().ended
    }

    /// Opens or frees a lease or a draft. Those serve many requests, and so have no origin.
    pub async fn keep_house<C: Request + Into<Change>>(&self, change: C) -> Result<C::Response> {
        self.change_from(None, change).await
    }

    /// Makes `change` exactly once, however often it has to be sent.
    pub(super) async fn change_from<C: Request + Into<Change>>(
        &self,
        origin: Option<&Origin>,
        change: C,
    ) -> Result<C::Response> {
        let _turn = timeout(self.timeout, self.turns.acquire()).await.map_err(|_| {
            ErrorKind::Unavailable.because(format!(
                "the {SESSION_SLOTS} changes before this one are still unanswered"
            ))
        })?;
        let ticket = {
            let mut state = self.state.lock();
            state.last_sequence += 1;
            let slot = state.free_reply_slots.take().expect("each turn has a slot");
            Ticket { session: self.id, slot, sequence: state.last_sequence }
        };
        let _slot = ReplySlot { session: self, slot: ticket.slot };
        self.call(origin, Ticketed { ticket, change }).await
    }

    /// Asks the leader about something that this session owns.
    pub async fn query<Q: Request + Into<Message>>(&self, query: Q) -> Result<Q::Response> {
        self.leader.call(query, self.timeout).await
    }

    /// Sends, in the background, a change that frees a lease or a draft. If the change is lost, the
    /// session's end frees the same.
    pub fn release(
        self: &Arc<Self>,
        change: impl Request<Response = ()> + Into<Change> + Send + 'static,
    ) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !self.has_ended()
        {
            let session = self.clone();
            runtime.spawn(async move { session.keep_house(change).await });
        }
    }

    /// Sends a request that renews the session if it succeeds.
    async fn call<R: Request + Into<Message>>(
        &self,
        origin: Option<&Origin>,
        request: R,
    ) -> Result<R::Response> {
        let sent = Instant::now();
        let outcome = self.leader.call_from(origin, request, self.timeout).await;
        let mut state = self.state.lock();
        match &outcome {
            Ok(_) => state.renewed = state.renewed.max(sent),
            Err(error) => state.ended |= error.kind() == ErrorKind::SessionLost,
        }
        outcome
    }
}

/// Frees a reply slot when its change ends, or is dropped in flight. If a dropped change arrives
/// after the slot's next one, the cluster refuses it.
struct ReplySlot<'a> {
    session: &'a Session,
    slot: u16,
}

impl Drop for ReplySlot<'_> {
    fn drop(&mut self) {
        self.session.state.lock().free_reply_slots.give_back(self.slot);
    }
}

/// Reports a change of unknown outcome as one that was not made. That is for a change that only
/// prepares a write, because the object is untouched until the commit whatever became of it.
pub fn as_not_made(error: Error) -> Error {
    match error.kind() {
        ErrorKind::OutcomeUnknown => ErrorKind::Unavailable.because(error.to_string()),
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_free_reply_slot_is_taken_whichever_was_freed_last() {
        let mut slots = FreeReplySlots::all();
        let taken: Vec<_> = (0..5).map(|_| slots.take().unwrap()).collect();
        assert_eq!(taken, [0, 1, 2, 3, 4]);
        slots.give_back(1);
        slots.give_back(4);
        assert_eq!(slots.take(), Some(1));
    }
}
