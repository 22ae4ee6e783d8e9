//! Applies each change once, however often its client sends it.

use berth_protocol::metadata::Ticket;
use berth_types::error::{is_overloaded, require};
use berth_types::limits::SESSION_SLOTS;
use berth_types::{Error, Result};

use super::sessions;
use crate::keyspace::{ANSWERS, Key, OfLockers};
use crate::locker::{LockerState, State};
use crate::record::{Answer, Principal, RememberedAnswer};

/// From format version 2, a refusal is remembered with no more of its message than this.
const REMEMBERED_MESSAGE_BYTES: usize = 512;

/// The answer to `ticket`, if it has been applied. The leader asks this before it refuses a change
/// that has not been through the log, as a retry has to get the first answer.
pub fn remembered(
    state: &LockerState,
    principal: &Principal,
    ticket: Ticket,
) -> Result<Option<Answer>> {
    sessions::existing(state, principal, ticket.session)?;
    answer_to(ticket, state.get(&answer_key(ticket))?)
}

/// The answer to `ticket`, given the `last` one in its slot.
fn answer_to(ticket: Ticket, last: Option<RememberedAnswer>) -> Result<Option<Answer>> {
    let Some(last) = last.filter(|last| last.sequence >= ticket.sequence) else { return Ok(None) };
    require(last.sequence == ticket.sequence, || "the client gave this change up".into())?;
    Ok(Some(last.answer))
}

fn answer_key(ticket: Ticket) -> Key<OfLockers, RememberedAnswer> {
    ANSWERS.key(ticket.session).bytes(ticket.slot.to_be_bytes())
}

/// Makes `change` unless `ticket` has been seen, and gives the same answer either way.
///
/// The outer error refuses the ticket itself, and changes nothing. A refusal of the change is the
/// inner one, which is remembered like any other answer. A change that has to wait gets an outer
/// error, so that its retry is decided anew.
pub(crate) fn once(
    state: &mut State,
    principal: &Principal,
    ticket: Ticket,
    change: impl FnOnce(&mut State) -> Answer,
) -> Result<Answer> {
    let session = sessions::existing(state.lockers(), principal, ticket.session)?;
    require(ticket.slot < SESSION_SLOTS, || format!("there is no slot {}", ticket.slot))?;
    let key = answer_key(ticket);
    let last = state.lockers().get(&key)?;
    let adds_answer = last.is_none() && sessions::counts_slot(state.lockers(), ticket.slot);
    if let Some(answer) = answer_to(ticket, last)? {
        return Ok(answer);
    }
    if adds_answer {
        sessions::require_room_for_answer(state.lockers(), principal)?;
    }
    let answer = state.atomically(change);
    let to_remember = match &answer {
        Err(wait) if is_overloaded(wait) => return Err(wait.clone()),
        Err(refusal) if state.globals().counts_overhead() => Err(shortened(refusal)),
        answer => answer.clone(),
    };
    let remembered = RememberedAnswer { sequence: ticket.sequence, answer: to_remember };
    state.lockers_mut().put(key, &remembered);
    if adds_answer {
        sessions::count_answer(state.lockers_mut(), ticket.session)?;
    }
    if session.expires < state.globals().writes_end() {
        sessions::renew(state.lockers_mut(), principal, ticket.session)?;
    }
    Ok(answer)
}

/// A refusal may quote long names, and no locker pays for remembering it.
fn shortened(refusal: &Error) -> Error {
    let message = refusal.to_string();
    refusal.kind().because(&message[..message.floor_char_boundary(REMEMBERED_MESSAGE_BYTES)])
}
