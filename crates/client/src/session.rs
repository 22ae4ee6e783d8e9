//! A session makes each change apply once, and owns the client's unfinished writes.

use std::sync::Arc;
use std::time::Duration;

use berth_protocol::Request;
use berth_protocol::metadata::session::{CloseSession, OpenSession, RenewSession, Ticketed};
use berth_protocol::metadata::{Change, Message, SessionTerms, Ticket};
use berth_rpc::leader::Leader;
use berth_types::id::SessionId;
use berth_types::limits::SESSION_SLOTS;
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use crate::opening::Opening;

/// Closing only spares the cluster a wait, so it is not worth a long one here.
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);

/// Opens a session when one is needed, and lets it lapse when it is not.
pub struct Sessions {
    leader: Arc<Leader>,
    timeout: Duration,
    current: Mutex<Option<Arc<Session>>>,
    opening: Opening,
}

pub struct Session {
    pub id: SessionId,
    term: Duration,
    leader: Arc<Leader>,
    timeout: Duration,
    turns: Semaphore,
    state: Mutex<State>,
}

struct State {
    /// A stack, so that a quiet client touches few of the cluster's slot records.
    free_slots: Vec<u16>,
    last_sequence: u64,
    renewed: Instant,
    ended: bool,
}

impl Sessions {
    pub fn new(leader: Arc<Leader>, timeout: Duration) -> Self {
        Self { leader, timeout, current: Mutex::default(), opening: Default::default() }
    }

    fn live(&self) -> Option<Arc<Session>> {
        self.current.lock().clone().filter(|session| !session.has_ended())
    }

    pub async fn current(&self) -> Result<Arc<Session>> {
        if let Some(session) = self.live() {
            return Ok(session);
        }
        let mut turn = self.opening.turn().await?;
        if let Some(session) = self.live() {
            return Ok(session);
        }
        let terms: SessionTerms = turn.end(self.leader.call(OpenSession, self.timeout).await)?;
        let free_slots = (0..SESSION_SLOTS).rev().collect();
        let state = State { free_slots, last_sequence: 0, renewed: Instant::now(), ended: false };
        let session = Arc::new(Session {
            id: terms.id,
            term: Duration::from_millis(terms.valid_ms),
            leader: self.leader.clone(),
            timeout: self.timeout,
            turns: Semaphore::new(SESSION_SLOTS.into()),
            state: Mutex::new(state),
        });
        *self.current.lock() = Some(session.clone());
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
                Some(_) => return *current = None,
                None => return,
            }
        };
        _ = session.call(RenewSession { session: session.id }).await;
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

    pub async fn change<C: Request + Into<Change>>(&self, change: C) -> Result<C::Response> {
        let _turn = timeout(self.timeout, self.turns.acquire()).await.map_err(|_| {
            ErrorKind::Unavailable.because(format!(
                "the {SESSION_SLOTS} changes before this one are still unanswered"
            ))
        })?;
        let ticket = {
            let mut state = self.state.lock();
            state.last_sequence += 1;
            let slot = state.free_slots.pop().expect("each turn has a slot");
            Ticket { session: self.id, slot, sequence: state.last_sequence }
        };
        let _slot = Slot { session: self, slot: ticket.slot };
        self.call(Ticketed { ticket, change }).await
    }

    /// Sends a change that gives something back. If it is lost, the session's end does the same.
    pub fn release(
        self: &Arc<Self>,
        change: impl Request<Response = ()> + Into<Change> + Send + 'static,
    ) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !self.has_ended()
        {
            let session = self.clone();
            runtime.spawn(async move { session.change(change).await });
        }
    }

    async fn call<R: Request + Into<Message>>(&self, request: R) -> Result<R::Response> {
        let sent = Instant::now();
        let outcome = self.leader.call(request, self.timeout).await;
        let mut state = self.state.lock();
        match &outcome {
            Ok(_) => state.renewed = state.renewed.max(sent),
            Err(error) => state.ended |= error.kind() == ErrorKind::SessionLost,
        }
        outcome
    }
}

/// Frees its slot even if the change is dropped in flight. The cluster then refuses that change
/// should it arrive after the slot's next.
struct Slot<'a> {
    session: &'a Session,
    slot: u16,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.session.state.lock().free_slots.push(self.slot);
    }
}
