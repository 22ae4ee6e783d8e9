//! Access keys, and who a command is from.

use berth_types::id::{ClusterTime, LockerId};
use berth_types::key::Permissions;
use minicbor::{Decode, Encode};

/// The holder of a key, who has proved it to the leader.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[rustfmt::skip]
pub enum Principal {
    #[n(0)] Admin,
    /// By the access key's id.
    #[n(1)] Key(#[n(0)] String),
}

/// An access key. Its secret is derived from its id, and stored nowhere.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct KeyRecord {
    #[n(0)] pub name: String,
    /// A grant names its locker by id, so that it does not cover a later locker of the same name.
    /// `None` is every locker.
    #[n(1)] pub grants: Vec<(Option<LockerId>, Permissions)>,
    #[n(2)] pub created_unix_ms: u64,
}

/// A locker's revocation tag that was raised lately. Disks refuse capabilities with a lower one.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct RaisedTag {
    #[n(0)] pub tag: u64,
    /// By then every capability with a lower tag has expired, so disks need not hear of it.
    #[n(1)] pub until: ClusterTime,
}
