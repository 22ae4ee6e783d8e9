//! What each request needs in order to be let in: who sends it, to which member, and how much room
//! its reply may take.

use berth_protocol::metadata::admin::Backup;
use berth_protocol::metadata::query::{Describe, Parts};
use berth_protocol::metadata::{Admin, Message, Query};

/// The size of a page of the longest names.
const LISTING_KIB: u32 = 1 << 10;
/// The size of a page of extents, or of a thing's attributes.
const RECORD_KIB: u32 = 48;

/// Who may send a request, and whether only the leader takes it.
pub enum Requirement {
    /// One of this cluster's servers, to any member.
    Server,
    ServerAtLeader,
    /// The holder of an access key, to any member.
    Key,
    KeyAtLeader,
    ServerOrKey,
}

pub fn requirement(message: &Message) -> Requirement {
    match message {
        Message::Raft(_) => Requirement::Server,
        Message::Heartbeat(_) | Message::Allowance(..) | Message::Node(_) => {
            Requirement::ServerAtLeader
        }
        Message::Introduce => Requirement::ServerOrKey,
        // A salvage is for a cluster that can elect no leader.
        Message::Admin(Admin::Backup(Backup { salvage: true, .. })) => Requirement::Key,
        Message::Query(_)
        | Message::Change(..)
        | Message::OpenSession
        | Message::RenewSession(_)
        | Message::CloseSession(_)
        | Message::Admin(_) => Requirement::KeyAtLeader,
    }
}

/// The room that the reply to `query` may take.
pub fn reply_kib(query: &Query) -> u32 {
    match query {
        Query::List(_)
        | Query::Status(_)
        | Query::Scrub(_)
        | Query::BrowseObjects(_)
        | Query::BrowseUploads(_)
        | Query::RowGroups(_)
        | Query::Parts(Parts { limit: 2.., .. })
        | Query::Describe(Describe { parts: (_, 2..), .. }) => LISTING_KIB,
        _ => RECORD_KIB,
    }
}
