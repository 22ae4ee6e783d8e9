//! Requests to a metadata server, in a module for each kind.

pub mod admin;
pub mod change;
pub mod listing;
pub mod node;
pub mod origin;
pub mod peer;
pub mod query;
pub mod session;

pub use admin::Admin;
use berth_auth::secret::Mac;
use berth_types::id::{LockerId, SessionId};
pub use change::Change;
pub use listing::{Cursor, Listing, Page};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
pub use node::NodeQuery;
pub use origin::{Origin, S3Request};
pub use peer::Introduction;
pub use query::Query;
pub use session::{SessionTerms, Ticket};

use crate::heartbeat::Heartbeat;

/// A request to a metadata server, as it crosses the wire.
#[derive(Clone, Debug, Encode, Decode)]
pub enum Message {
    /// One of those in [`query`].
    #[n(0)]
    Query(#[n(0)] Query),
    /// One of those in [`change`], as a [`session::Ticketed`].
    #[n(1)]
    Change(#[n(0)] Ticket, #[n(1)] Change),
    /// A [`session::OpenSession`].
    #[n(2)]
    OpenSession,
    /// A [`session::RenewSession`].
    #[n(3)]
    RenewSession(#[n(0)] SessionId),
    /// A [`session::CloseSession`].
    #[n(4)]
    CloseSession(#[n(0)] SessionId),
    /// An osd-node's report.
    #[n(5)]
    Heartbeat(#[n(0)] Heartbeat),
    /// A [`peer::Raft`].
    #[n(6)]
    Raft(#[n(0)] ByteVec),
    /// A [`peer::Allowance`].
    #[n(7)]
    Allowance(#[n(0)] LockerId, #[n(1)] u64),
    /// One of those in [`node`].
    #[n(8)]
    Node(#[n(0)] NodeQuery),
    /// One of those in [`admin`].
    #[n(9)]
    Admin(#[n(0)] Admin),
    /// A [`peer::Introduce`].
    #[n(10)]
    Introduce,
    /// Another key's request on one of the admin's connections, or a temporary key's on its own.
    #[n(11)]
    OnBehalf(#[n(0)] OnBehalf),
    /// A [`peer::MasterKeys`].
    #[n(12)]
    MasterKeys,
}

/// A request that is served exactly as if the key `key_id` had sent it on a connection of its own.
#[derive(Clone, Debug, Encode, Decode)]
pub struct OnBehalf {
    /// The key's id.
    #[n(0)]
    pub key_id: String,
    /// The key's secret, applied to [`PURPOSE`](Self::PURPOSE) and the id. So a gateway that holds
    /// an outdated secret is refused, as its own connection would be.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub proof: Mac,
    /// An encoded [`Message`] of any other kind.
    #[n(2)]
    pub message: ByteVec,
    /// The token of a temporary key.
    #[n(3)]
    pub token: Option<String>,
    /// Only the admin's key may name one. A session or a lease serves many requests, and has none.
    #[n(4)]
    pub origin: Option<Origin>,
}

impl OnBehalf {
    /// What the proof is signed for.
    pub const PURPOSE: &str = "on behalf";
}
