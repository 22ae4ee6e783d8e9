//! What an osd-node asks the leader in order to start, to run functions and to encrypt.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use std::ops::Range;

use berth_auth::capability::Capability;
use berth_types::function::{CodeHash, Step};
use berth_types::id::{ChainId, ClusterId, DataKeyId, LockerId};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::Message;
use crate::heartbeat::DiskEntry;
use crate::read::{Located, Readable};

requests! {
    /// An osd-node's question, as it crosses the wire.
    pub enum NodeQuery in Message::Node {
        0 => Chain -> Vec<Step>,
        1 => Code -> Vec<Readable>,
        2 => Extents -> Located,
        3 => Disks -> (ClusterId, Vec<DiskEntry>),
        4 => DataKey -> ByteVec,
    }
}

/// Asks for the functions in one of a locker's chains.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Chain {
    #[n(0)]
    pub locker: LockerId,
    #[n(1)]
    pub chain: ChainId,
}

/// Finds the code of one version of a function.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Code {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub hash: CodeHash,
}

/// Finds more extents of a filter capability's object, while its key may still read it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Extents {
    #[n(0)]
    pub filter_capability: Capability,
    #[n(1)]
    pub range: Range<u64>,
}

/// Asks for the cluster's id, and for the disks that it knows on this node.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Disks {
    #[n(0)]
    pub node: String,
}

/// Asks for a locker's data key. The response has it wrapped under the cluster's secret.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DataKey {
    #[n(0)]
    pub locker: LockerId,
    #[n(1)]
    pub id: DataKeyId,
}
