//! Applies each change once, however often its client sends it.

use berth_protocol::metadata::Ticket;
use berth_types::Result;
use berth_types::error::require;
use berth_types::limits::SESSION_SLOTS;

use super::sessions;
use crate::keyspace::{ANSWERS, Key, OfLockers};
use crate::locker::{LockerState, State};
use crate::record::{Answer, Principal, RememberedAnswer};

/// Whether a change with this ticket, or a later one in its slot, has been applied. The leader must
/// not refuse such a change before the log, as its client has to get the remembered answer.
pub fn has_seen(state: &LockerState, ticket: Ticket) -> Result<bool> {
    Ok(state.get(&answer_key(ticket))?.is_some_and(|last| last.sequence >= ticket.sequence))
}

fn answer_key(ticket: Ticket) -> Key<OfLockers, RememberedAnswer> {
    ANSWERS.key(ticket.session).bytes(ticket.slot.to_be_bytes())
}

/// Makes `change` unless `ticket` has been seen, and gives the same answer either way.
///
/// The outer error refuses the ticket itself, and changes nothing. A refusal of the change is the
/// inner one, which is remembered like any other answer.
pub(crate) fn once(
    state: &mut State,
    principal: &Principal,
    ticket: Ticket,
    change: impl FnOnce(&mut State) -> Answer,
) -> Result<Answer> {
    let session = sessions::existing(state.lockers(), principal, ticket.session)?;
    require(ticket.slot < SESSION_SLOTS, || format!("there is no slot {}", ticket.slot))?;
    let key = answer_key(ticket);
    if let Some(last) = state.lockers().get(&key)?.filter(|last| last.sequence >= ticket.sequence) {
        require(last.sequence == ticket.sequence, || "the client gave this change up".into())?;
        return Ok(last.answer);
    }
    let remembered =
        RememberedAnswer { sequence: ticket.sequence, answer: state.atomically(change) };
    state.lockers_mut().put(key, &remembered);
    if session.expires < state.globals().writes_end() {
        sessions::renew(state.lockers_mut(), principal, ticket.session)?;
    }
    Ok(remembered.answer)
}
