//! Gives the audit log what no change in the Raft log stands for: refusals, reads, and the admin's
//! other work.

use std::sync::Arc;

use berth_metadata_state::audit;
use berth_metadata_state::audit::describe::{self, Described};
use berth_metadata_state::cluster::{access, keys, lockers};
use berth_metadata_state::record::{Principal, Requester};
use berth_protocol::metadata::admin::ReportRefusals;
use berth_protocol::metadata::query::Assume;
use berth_protocol::metadata::{Message, Origin, Query};
use berth_types::audit::UNKNOWN_KEY;
use berth_types::audit::{AuditEvent, OK};
use berth_types::{Error, ErrorKind};

use super::admission::KnownLocker;
use crate::accounting::Accounts;
use crate::audit::{AuditLog, Kind};
use crate::replicated::ReplicatedState;

#[derive(Clone)]
pub struct Witness {
    pub replicated: Arc<ReplicatedState>,
    pub log: Arc<AuditLog>,
    pub accounts: Arc<Accounts>,
}

/// A read that finds nothing has not been refused.
fn is_a_reads_refusal(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Denied | ErrorKind::Unauthenticated | ErrorKind::NoSuchLocker)
}

fn described(message: &Message) -> Described {
    match message {
        Message::Query(query) => describe::query(query),
        Message::Change(_, change) => describe::change(change),
        Message::Admin(request) => describe::admin(request),
        _ => describe::session(),
    }
}

impl Witness {
    fn start(&self, requester: Requester) -> AuditEvent {
        // An expired key still has its name.
        let name = self.replicated.read_stale(|state| match requester.principal.key_id() {
            Some(id) => keys::name_of(state.cluster(), id),
            None => Ok(Some(access::stand_in_name(requester.principal).into())),
        });
        let name = name.ok().flatten();
        let mut event = audit::event_of(
            requester,
            name.as_deref().unwrap_or(UNKNOWN_KEY),
            berth_world::unix_ms(),
        );
        if name.is_none() {
            // Its secret was right, so this is an id that the cluster once made.
            event.session = event.session.or(requester.principal.key_id().map(Into::into));
        }
        event
    }

    /// Records a request that was turned down before it could be served.
    pub fn turned_down(&self, requester: Requester, message: &Message, error: &Error) {
        if matches!(message, Message::Change(..)) || is_a_reads_refusal(error) {
            self.refused(requester, || described(message), error);
        }
    }

    pub fn refused(
        &self,
        requester: Requester,
        described: impl FnOnce() -> Described,
        error: &Error,
    ) {
        if audit::is_native(requester) && audit::is_refusal(error) {
            self.log.record(Kind::Refusal, described().into_refusal(self.start(requester), error));
        }
    }

    /// Records a request of a caller that has proved no key. The id that it gave is recorded only
    /// if it is a key's, as it could be a secret in the wrong variable.
    pub fn unproved(
        &self,
        claimed_id: Option<&str>,
        origin: &Origin,
        message: &Message,
        error: &Error,
    ) {
        if error.kind() != ErrorKind::Unauthenticated {
            return;
        }
        let requester =
            Requester { principal: &Principal::Anonymous, origin: Some(origin), narrowing: None };
        let mut event = described(message)
            .into_refusal(audit::event_of(requester, UNKNOWN_KEY, berth_world::unix_ms()), error);
        let name = claimed_id.and_then(|id| {
            self.replicated.read_stale(|state| keys::name_of(state.cluster(), id)).ok()?
        });
        event.detail = name.map(|name| format!("claimed to be {name}"));
        self.log.record(Kind::Refusal, event);
    }

    /// Records a query that has been served, if it was refused, gave out a secret, or is in a locker
    /// whose reads are audited. `key_name` is that of the requester.
    pub fn served(
        &self,
        requester: Requester,
        key_name: &str,
        query: &Query,
        locker: Option<&KnownLocker>,
        error: Option<&Error>,
    ) {
        // A gateway asks as the admin for a web identity, which acts as the key that trusts it.
        let key_name = match query {
            Query::Assume(Assume { identity: Some(_), parent: Some(parent), .. }) => parent,
            _ => key_name,
        };
        let gives_a_secret =
            matches!(query, Query::Key(_) | Query::ImportedKey(_) | Query::Assume(_));
        let event = |described: Described| {
            let start = audit::event_of(requester, key_name, berth_world::unix_ms());
            described.into_event(start, error.map_or(OK, |error| error.kind().as_str()))
        };
        match (error, locker.and_then(|locker| locker.audited_reads)) {
            (Some(error), _) if is_a_reads_refusal(error) => {
                self.refused(requester, || describe::query(query), error)
            }
            (None, _) if gives_a_secret => {
                self.log.record(Kind::Read, event(describe::query(query)));
            }
            (_, Some(stream)) if error.is_none_or(audit::is_refusal) => {
                let described = describe::query(query);
                if !described.is_preparation() {
                    self.log.record_read(stream, event(described));
                }
            }
            _ => {}
        }
    }

    /// Records the admin's work on the metadata servers.
    pub fn administered(&self, requester: Requester, described: Described, error: Option<&Error>) {
        match error {
            Some(error) => self.refused(requester, || described, error),
            None if described.is_preparation() => {}
            None => self.log.record(Kind::Change, described.into_event(self.start(requester), OK)),
        }
    }

    /// Takes a gateway's refusals. Their times are its own clock's, which may be ahead.
    pub fn reported(&self, ReportRefusals { events, dropped }: ReportRefusals) {
        let now = berth_world::unix_ms();
        for mut event in events {
            event.unix_ms = event.unix_ms.min(now);
            let exists = |name: &&String| {
                self.replicated
                    .read_stale(|state| lockers::named(state.cluster(), name))
                    .is_ok_and(|found| found.is_some())
            };
            // The leader has counted the requests that got as far as here.
            if let Some(locker) =
                event.locker.as_ref().filter(|_| event.key == UNKNOWN_KEY).filter(exists)
            {
                self.accounts.traffic.count_request(locker, true);
            }
            self.log.record(Kind::Refusal, event);
        }
        self.log.note_dropped(dropped);
    }
}
