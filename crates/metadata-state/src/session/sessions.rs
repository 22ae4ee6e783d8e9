//! Opening, renewing and ending sessions.

use berth_protocol::metadata::SessionTerms;
use berth_types::error::{overloaded, require};
use berth_types::id::SessionId;
use berth_types::{ErrorKind, Result};

use crate::cluster::access;
use crate::cluster::access::Caller;
use crate::keyspace::{ANSWER_COUNTS, Key, OfLockers, SESSION_COUNTS, SESSIONS};
use crate::locker::LockerState;
use crate::record::{Job, Principal, Session, StrandedFrom};

const SESSIONS_PER_KEY_MAX: u64 = 16_384;
/// The first reply slots of each session are always there, so that no client is ever shut out.
const UNCOUNTED_SLOTS: u16 = 4;
/// The further answers that one key's sessions may have remembered. That is enough for 256 clients
/// with every reply slot in use.
const COUNTED_ANSWERS_PER_KEY_MAX: u64 = 131_072;
/// The leases and drafts that one session may have open. A write at an offset from a slow stream
/// may hold a lease for each of its 4,096 pieces.
const OPEN_MAX: u32 = 8192;

/// The client that a change is from.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub caller: &'a Caller,
    pub session: SessionId,
}

/// The key whose limits a principal's sessions count against. A temporary key's are its parent's.
pub(crate) fn key_id(principal: &Principal) -> &str {
    match principal {
        Principal::Admin => "",
        // These must not be able to use up the admin's own.
        _ => principal.key_id().unwrap_or(berth_policy::ADMIN),
    }
}

fn count_key(principal: &Principal) -> Key<OfLockers, u64> {
    SESSION_COUNTS.key(key_id(principal))
}

/// Whether the first answer in this reply slot would count against its key's limit.
pub fn counts_slot(state: &LockerState, slot: u16) -> bool {
    slot >= UNCOUNTED_SLOTS && state.globals().counts_overhead()
}

/// Makes a change wait, if its key's sessions remember as many answers as they may.
pub fn require_room_for_answer(state: &LockerState, principal: &Principal) -> Result<()> {
    let count = state.get(&ANSWER_COUNTS.key(key_id(principal)))?.unwrap_or(0);
    if count >= COUNTED_ANSWERS_PER_KEY_MAX && *principal != Principal::Admin {
        let message = "this access key's clients have too many changes in flight: use fewer \
                       clients, or give some another key";
        return Err(overloaded(None, message.into()));
    }
    Ok(())
}

/// Counts the first answer in one more of a session's reply slots.
pub fn count_answer(state: &mut LockerState, id: SessionId) -> Result<()> {
    let mut session = state.referred(&SESSIONS.key(id))?;
    *session.counted_answers.get_or_insert(0) += 1;
    let key = ANSWER_COUNTS.key(key_id(&session.principal));
    let count = state.get(&key)?.unwrap_or(0);
    state.put(key, &(count + 1));
    state.put(SESSIONS.key(id), &session);
    Ok(())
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
    access::identify(state.cluster(), &principal)?;
    let count_key = count_key(&principal);
    let count = state.get(&count_key)?.unwrap_or(0);
    // Its temporary keys must not be able to shut a key's own clients out.
    let is_temporary = matches!(principal, Principal::Temporary { .. });
    if count >= SESSIONS_PER_KEY_MAX - u64::from(is_temporary) * SESSIONS_PER_KEY_MAX / 4 {
        let message = format!("this access key has {count} clients, which is the limit");
        return Err(ErrorKind::Busy.because(message));
    }
    state.put(count_key, &(count + 1));
    let id = SessionId(state.seam().next_serial());
    let expires = state.globals().writes_end();
    state.put(
        SESSIONS.key(id),
        &Session { principal, expires, open_count: 0, counted_answers: None },
    );
    state.seam().schedule(expires, &Job::ExpireSession(id));
    Ok(SessionTerms { id, valid_ms: state.globals().write_ms() })
}

pub fn renew(state: &mut LockerState, principal: &Principal, id: SessionId) -> Result<()> {
    access::identify(state.cluster(), principal)?;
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
    if session.open_count > 0 && state.globals().has_key_settings() {
        state.seam().schedule_now(&Job::FreeStranded(id, StrandedFrom::Lease(0)));
    }
    Ok(())
}

fn end(state: &mut LockerState, id: SessionId, session: &Session) -> Result<()> {
    state.delete(SESSIONS.key(id));
    let count_key = count_key(&session.principal);
    match state.referred(&count_key)? {
        1 => state.delete(count_key),
        count => state.put(count_key, &(count - 1)),
    }
    if let Some(answers) = session.counted_answers {
        let key = ANSWER_COUNTS.key(key_id(&session.principal));
        match state.referred(&key)?.saturating_sub(answers.into()) {
            0 => state.delete(key),
            left => state.put(key, &left),
        }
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
