//! The requests that keep a cluster's servers in touch with each other.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use std::time::Duration;

use berth_types::checkup::Vitals;
use berth_types::id::{LockerId, MasterKeyId};
use berth_types::quorum::QuorumLoss;
use berth_types::version::Software;
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::Message;
use crate::Request;
use crate::heartbeat::{Heartbeat, HeartbeatResponse};

impl Request for Heartbeat {
    type Response = HeartbeatResponse;
}

impl From<Heartbeat> for Message {
    fn from(request: Heartbeat) -> Self {
        Self::Heartbeat(request)
    }
}

/// Carries a message of Raft's from one member to another.
#[derive(Clone, Debug)]
pub struct Raft {
    pub message: ByteVec,
}

impl Request for Raft {
    type Response = ByteVec;
}

impl From<Raft> for Message {
    fn from(request: Raft) -> Self {
        Self::Raft(request.message)
    }
}

/// Takes bytes from a locker's rate limit, for an osd-node. The response is how long they must
/// wait.
#[derive(Clone, Debug)]
pub struct Allowance {
    pub locker: LockerId,
    pub bytes: u64,
}

impl Request for Allowance {
    type Response = Duration;
}

impl From<Allowance> for Message {
    fn from(request: Allowance) -> Self {
        Self::Allowance(request.locker, request.bytes)
    }
}

/// Asks any member what it runs and who the others are. Clients send it too. Format version 1 lacks
/// this request.
#[derive(Clone, Debug)]
pub struct Introduce;

impl Request for Introduce {
    type Response = Introduction;
}

impl From<Introduce> for Message {
    fn from(_: Introduce) -> Self {
        Self::Introduce
    }
}

/// A member's account of itself and its cluster.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Introduction {
    #[n(0)]
    pub software: Software,
    /// The addresses of all members.
    #[n(1)]
    pub members: Vec<String>,
    /// Whether it has just applied something, which shows that there is a leader with a majority.
    #[n(2)]
    pub commits: Option<bool>,
    /// Who answers it, if that has been too few for some seconds.
    #[n(3)]
    pub quorum_loss: Option<QuorumLoss>,
    /// Its clock and certificates.
    #[n(4)]
    pub vitals: Option<Vitals>,
}

/// Asks a member which master keys its file has. Format version 1 lacks this request.
#[derive(Clone, Debug)]
pub struct MasterKeys;

impl Request for MasterKeys {
    type Response = Vec<MasterKeyId>;
}

impl From<MasterKeys> for Message {
    fn from(_: MasterKeys) -> Self {
        Self::MasterKeys
    }
}
