//! A client's session, through which each of its changes is made once.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use berth_types::id::SessionId;
use minicbor::{Decode, Encode};

use super::{Change, Message};
use crate::Request;

/// A session, and how long it lasts unless renewed.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct SessionTerms {
    #[n(0)]
    pub id: SessionId,
    #[n(1)]
    pub valid_ms: u64,
}

/// A change's request id. A client uses each slot for one change at a time, with a rising
/// sequence number, so the cluster need remember only each slot's last answer.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Ticket {
    #[n(0)]
    pub session: SessionId,
    #[n(1)]
    pub slot: u16,
    #[n(2)]
    pub sequence: u64,
}

/// Opens a session. A repeat opens another, and the unused one expires.
#[derive(Clone, Debug)]
pub struct OpenSession;

impl Request for OpenSession {
    type Response = SessionTerms;
}

impl From<OpenSession> for Message {
    fn from(_: OpenSession) -> Self {
        Self::OpenSession
    }
}

/// Keeps a session for another term.
#[derive(Clone, Debug)]
pub struct RenewSession {
    pub session: SessionId,
}

impl Request for RenewSession {
    type Response = ();
}

impl From<RenewSession> for Message {
    fn from(request: RenewSession) -> Self {
        Self::RenewSession(request.session)
    }
}

/// Ends a session, and with it its leases and drafts.
#[derive(Clone, Debug)]
pub struct CloseSession {
    pub session: SessionId,
}

impl Request for CloseSession {
    type Response = ();
}

impl From<CloseSession> for Message {
    fn from(request: CloseSession) -> Self {
        Self::CloseSession(request.session)
    }
}

/// A change with its ticket. It is made once, however often it is sent.
#[derive(Clone, Debug)]
pub struct Ticketed<C> {
    pub ticket: Ticket,
    pub change: C,
}

impl<C: Request> Request for Ticketed<C> {
    type Response = C::Response;
}

impl<C: Into<Change>> From<Ticketed<C>> for Message {
    fn from(request: Ticketed<C>) -> Self {
        Self::Change(request.ticket, request.change.into())
    }
}
