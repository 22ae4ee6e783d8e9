//! Sessions: each change applies once, and a vanished client's unfinished writes are given up.

use berth_protocol::metadata::{SessionTerms, Ticket};
use berth_types::error::require;
use berth_types::id::{ClusterTime, LeaseId, SessionId};
use berth_types::limits::SESSION_SLOTS;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::garbage::{Job, Progress, Released, STEP};
use super::{Answer, Principal, State, table};

const SESSIONS_PER_KEY_MAX: u64 = 16_384;
/// A write at an offset from a slow stream may hold a lease for each of its 4,096 pieces.
const HELD_MAX: u32 = 8192;
const LEASES_PER_STEP: usize = 8;

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Session {
    #[n(0)] principal: Principal,
    #[n(1)] expires: ClusterTime,
    /// Its open leases and drafts.
    #[n(2)] held: u32,
}

/// A slot's last change.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Remembered {
    #[n(0)] sequence: u64,
    #[n(1)] answer: Answer,
}

fn key_id(principal: &Principal) -> &str {
    match principal {
        Principal::Admin => "",
        Principal::Key(id) => id,
    }
}

impl State<'_> {
    pub(super) fn session(&self, principal: &Principal, id: SessionId) -> Result<Session> {
        let session = self.store.get(&table::session(id))?;
        session.filter(|session| session.principal == *principal).ok_or_else(|| {
            ErrorKind::SessionLost.because(format!(
                "the client was closed, or silent for {} s, and its unfinished writes were given \
                 up: write again",
                self.globals.write_ms() / 1000
            ))
        })
    }

    pub(super) fn open_session(&mut self, principal: Principal) -> Result<SessionTerms> {
        self.caller(&principal)?;
        let count_key = table::session_count(key_id(&principal));
        let count = self.store.get(&count_key)?.unwrap_or(0);
        if count >= SESSIONS_PER_KEY_MAX {
            let message = format!("this access key has {count} clients, which is the limit");
            return Err(ErrorKind::Busy.because(message));
        }
        self.store.put(count_key, &(count + 1));
        let (id, valid_ms) = (SessionId(self.globals.serial()), self.globals.write_ms());
        let expires = self.globals.writes_end();
        self.store.put(table::session(id), &Session { principal, expires, held: 0 });
        self.schedule(expires, &Job::ExpireSession(id));
        Ok(SessionTerms { id, valid_ms })
    }

    pub(super) fn renew_session(&mut self, principal: &Principal, id: SessionId) -> Result<()> {
        self.caller(principal)?;
        let session = self.session(principal, id)?;
        let expires = self.globals.writes_end();
        if session.expires < expires {
            self.store.put(table::session(id), &Session { expires, ..session });
        }
        Ok(())
    }

    pub(super) fn close_session(&mut self, principal: &Principal, id: SessionId) -> Result<()> {
        let session = self.session(principal, id)?;
        self.end_session(id, &session)
    }

    pub(super) fn expire_session(&mut self, id: SessionId) -> Result<()> {
        match self.store.get(&table::session(id))? {
            Some(session) if session.expires <= self.globals.now => {
                self.end_session(id, &session)?
            }
            Some(session) => _ = self.schedule(session.expires, &Job::ExpireSession(id)),
            None => {}
        }
        Ok(())
    }

    fn end_session(&mut self, id: SessionId, session: &Session) -> Result<()> {
        self.store.delete(table::session(id));
        let count_key = table::session_count(key_id(&session.principal));
        match self.store.referred(&count_key)? {
            1 => self.store.delete(count_key),
            count => self.store.put(count_key, &(count - 1)),
        }
        self.schedule(self.globals.now, &Job::DrainSession(id));
        Ok(())
    }

    /// One step of freeing what an ended session held.
    pub(super) fn drain_session(&mut self, id: SessionId) -> Result<Progress> {
        let answers = self.store.take(&table::answers(id), SESSION_SLOTS.into())?;
        let leases = self.store.take(&table::leases(id), LEASES_PER_STEP)?;
        let drafts = self.store.take(&table::drafts(id), STEP)?;
        let more = leases.len() == LEASES_PER_STEP || drafts.len() == STEP;
        let work = answers.len() + leases.len() + drafts.len();
        for (suffix, lease) in leases {
            self.free_leftovers(LeaseId(suffix.number()), &lease);
        }
        let mut released = Released::default();
        for (_, draft) in drafts {
            self.discard(draft.layout, None, &mut released)?;
        }
        self.free_after_reads(released);
        Ok(Progress { work, more })
    }

    /// Counts a lease or draft in or out.
    pub(super) fn count_held(&mut self, id: SessionId, change: i32) -> Result<()> {
        let mut session = self.store.referred(&table::session(id))?;
        session.held = session.held.saturating_add_signed(change);
        require(session.held <= HELD_MAX, || {
            format!("one client has at most {HELD_MAX} leases and large puts open")
        })?;
        self.store.put(table::session(id), &session);
        Ok(())
    }

    /// Makes `change` unless `ticket` has been seen, and gives the same answer either way.
    pub(super) fn once(
        &mut self,
        principal: &Principal,
        ticket: Ticket,
        change: impl FnOnce(&mut Self) -> Answer,
    ) -> Result<Answer> {
        let session = self.session(principal, ticket.session)?;
        require(ticket.slot < SESSION_SLOTS, || format!("there is no slot {}", ticket.slot))?;
        let key = table::answers(ticket.session).bytes(ticket.slot.to_be_bytes());
        if let Some(last) = self.store.get(&key)?.filter(|last| last.sequence >= ticket.sequence) {
            require(last.sequence == ticket.sequence, || "the client gave this change up".into())?;
            return Ok(last.answer);
        }
        let remembered = Remembered { sequence: ticket.sequence, answer: self.atomically(change) };
        self.store.put(key, &remembered);
        if session.expires < self.globals.writes_end() {
            self.renew_session(principal, ticket.session)?;
        }
        Ok(remembered.answer)
    }
}
