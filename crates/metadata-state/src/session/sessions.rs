//! Opening, renewing and ending sessions.

use berth_protocol::metadata::SessionTerms;
use berth_types::error::require;
use berth_types::id::SessionId;
use berth_types::{ErrorKind, Result};

use crate::cluster::access;
use crate::cluster::access::Caller;
use crate::keyspace::{Key, OfLockers, SESSION_COUNTS, SESSIONS};
use crate::locker::LockerState;
use crate::record::{Job, Principal, Session};

const SESSIONS_PER_KEY_MAX: u64 = 16_384;
/// The leases and drafts that one session may have open. A write at an offset from a slow stream
/// may hold a lease for each of its 4,096 pieces.
const OPEN_MAX: u32 = 8192;

/// The client that a change is from.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub caller: &'a Caller,
    pub session: SessionId,
}

fn count_key(principal: &Principal) -> Key<OfLockers, u64> {
    SESSION_COUNTS.key(match principal {
        Principal::Admin => "",
        Principal::Key(id) => id,
    })
}

/// The session with this id, if it is still open and is `principal`'s.
pub fn existing(state: &LockerState, principal: &Principal, id: SessionId) -> Result<Session> {
    let session = state.get(&SESSIONS.key(id))?;
    session.filter(|session| session.principal == *principal).ok_or_else(|| {
        ErrorKind::SessionLost.because(format!(
            "the client was closed, or silent for {} s, and its unfinished writes were given \
             up: write again",
            state.globals().write_ms() / 1000
        ))
    })
}

pub fn open(state: &mut LockerState, principal: Principal) -> Result<SessionTerms> {
    access::caller(state.cluster(), &principal)?;
    let count_key = count_key(&principal);
    let count = state.get(&count_key)?.unwrap_or(0);
    if count >= SESSIONS_PER_KEY_MAX {
        let message = format!("this access key has {count} clients, which is the limit");
        return Err(ErrorKind::Busy.because(message));
    }
    state.put(count_key, &(count + 1));
    let id = SessionId(state.seam().next_serial());
    let expires = state.globals().writes_end();
    state.put(SESSIONS.key(id), &Session { principal, expires, open_count: 0 });
    state.seam().schedule(expires, &Job::ExpireSession(id));
    Ok(SessionTerms { id, valid_ms: state.globals().write_ms() })
}

pub fn renew(state: &mut LockerState, principal: &Principal, id: SessionId) -> Result<()> {
    access::caller(state.cluster(), principal)?;
    let session = existing(state, principal, id)?;
    let expires = state.globals().writes_end();
    if session.expires < expires {
        state.put(SESSIONS.key(id), &Session { expires, ..session });
    }
    Ok(())
}

pub fn close(state: &mut LockerState, principal: &Principal, id: SessionId) -> Result<()> {
    let session = existing(state, principal, id)?;
    end(state, id, &session)
}

/// Runs [`Job::ExpireSession`]. If the session has been renewed, the job is queued again.
pub fn expire(state: &mut LockerState, id: SessionId) -> Result<()> {
    let Some(session) = state.get(&SESSIONS.key(id))? else { return Ok(()) };
    if session.expires <= state.globals().now {
        return end(state, id, &session);
    }
    state.seam().schedule(session.expires, &Job::ExpireSession(id));
    Ok(())
}

fn end(state: &mut LockerState, id: SessionId, session: &Session) -> Result<()> {
    state.delete(SESSIONS.key(id));
    let count_key = count_key(&session.principal);
    match state.referred(&count_key)? {
        1 => state.delete(count_key),
        count => state.put(count_key, &(count - 1)),
    }
    state.seam().schedule_now(&Job::DrainSession(id));
    Ok(())
}

/// Counts a lease or a draft that the session has opened (1) or closed (-1).
pub fn count_open(state: &mut LockerState, id: SessionId, change: i32) -> Result<()> {
    let mut session = state.referred(&SESSIONS.key(id))?;
    session.open_count = session.open_count.saturating_add_signed(change);
    require(session.open_count <= OPEN_MAX, || {
        format!("one client has at most {OPEN_MAX} leases and large puts open")
    })?;
    state.put(SESSIONS.key(id), &session);
    Ok(())
}
