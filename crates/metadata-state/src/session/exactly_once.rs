//! Applies each change once, however often its client sends it.

use berth_protocol::metadata::Ticket;
use berth_types::Result;
use berth_types::error::require;
use berth_types::limits::SESSION_SLOTS;

use super::sessions;
use crate::keyspace::ANSWERS;
use crate::locker::State;
use crate::record::{Answer, Principal, RememberedAnswer};

/// Makes `change` unless `ticket` has been seen, and gives the same answer either way.
///
/// The outer error refuses the ticket itself, and changes nothing. A refusal of the change is the
/// inner one, which is remembered like any other answer.
pub fn once(
    state: &mut State,
    principal: &Principal,
    ticket: Ticket,
    change: impl FnOnce(&mut State) -> Answer,
) -> Result<Answer> {
    let session = sessions::existing(state.lockers(), principal, ticket.session)?;
    require(ticket.slot < SESSION_SLOTS, || format!("there is no slot {}", ticket.slot))?;
    let key = ANSWERS.key(ticket.session).bytes(ticket.slot.to_be_bytes());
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
