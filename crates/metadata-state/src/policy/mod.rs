//! The one decision on a request, for S3 and the native API alike.
//!
//! `asks` says which actions a request takes, and on what. For each of those:
//!
//! 1. A temporary key's own policy must allow it.
//! 2. No Deny in the locker's policy may apply.
//! 3. The key's grants must allow it, or else the locker's policy, its ACLs or its being public.
//!
//! What the locker allows is added to the caller as permissions, for this request alone. The
//! request's handler then checks the caller as it would any other.

mod ask;
mod changes;
mod decision;
mod permissions;
mod queries;

use berth_policy::Action;
use berth_protocol::metadata::{Change, Query};
use berth_types::{ErrorKind, Result};

use self::ask::Ask;
use crate::cluster::access::{self, Caller};
use crate::locker::LockerState;
use crate::record::{Principal, Requester};

/// What is to be decided on.
#[derive(Clone, Copy)]
pub enum Request<'a> {
    Query(&'a Query),
    Change(&'a Change),
    /// The capabilities of a lease in the locker with this name.
    Lease(&'a str),
    /// The audit log's events in the locker with this name.
    Events(&'a str),
}

/// The caller of `request`, unless its key has ended or a policy refuses it.
pub fn caller(state: &LockerState, requester: Requester, request: Request) -> Result<Caller> {
    decide(state, requester, access::identify(state.cluster(), requester.principal)?, request)
}

/// As [`caller`], for a caller that has been identified already.
pub fn decide(
    state: &LockerState,
    requester: Requester,
    caller: Caller,
    request: Request,
) -> Result<Caller> {
    if is_up_to_grants(state, requester) {
        return Ok(caller);
    }
    if let Some(identity) = requester.narrowing.and_then(|narrowing| narrowing.identity.as_ref())
        && !caller.key().is_some_and(|key| key.trusts(identity))
    {
        let message = "the key that this one was made from no longer trusts its identity";
        return Err(ErrorKind::Unauthenticated.because(message));
    }
    let asks = match request {
        Request::Query(query) => queries::asks(query, requester.origin),
        Request::Change(change) => changes::asks(state, change),
        Request::Lease(locker) => vec![Ask::to_send_bytes(locker)],
        Request::Events(locker) => queries::of_events(locker).into(),
    };
    decision::decide(state, requester, caller, &asks)
}

/// Whether nothing but a key's grants can have a say.
fn is_up_to_grants(state: &LockerState, requester: Requester) -> bool {
    matches!(requester.principal, Principal::Admin | Principal::Key(_))
        && state.globals().has_locker_access.is_none()
}

/// Whether the reader of an object may be shown its tags too. Whoever may look at it by a grant may,
/// unless a policy denies that.
pub fn may_see_tags(
    state: &LockerState,
    requester: Requester,
    view: &str,
    name: &str,
) -> Result<bool> {
    if is_up_to_grants(state, requester) {
        return Ok(true);
    }
    let caller = access::identify(state.cluster(), requester.principal)?;
    let asks = [Ask::on_object(Action::GetObjectTagging, view, name)];
    Ok(decision::decide(state, requester, caller, &asks).is_ok())
}
