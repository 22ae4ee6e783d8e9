//! What members say to each other: a version byte, then CBOR.

use std::io;

use bytes::Bytes;
use minicbor::{Decode, Encode};

use crate::audit::Report;
use crate::config::Software;
use crate::error::invalid;
use crate::storage::record::{
    Ballot, FORMAT_VERSION, Payload, Position, check_version, encode_into,
};

/// The largest message or answer that a [`Transport`](crate::Transport) must carry.
pub const MAX_MESSAGE_BYTES: usize = 8 << 20;

#[derive(Encode, Decode)]
pub(crate) struct Envelope {
    /// None from a member that has no cluster yet, which can only say hello.
    #[cbor(n(0), with = "minicbor::bytes")]
    pub cluster_id: Option<[u8; 16]>,
    /// The member that is meant. None in a hello, which asks who is there.
    #[n(1)]
    pub to: Option<u64>,
    #[n(2)]
    pub request: Request,
}

#[derive(Encode, Decode)]
pub(crate) enum Request {
    #[n(0)]
    Hello,
    #[n(1)]
    Append {
        #[n(0)]
        ballot: Ballot,
        #[n(1)]
        previous: Option<Position>,
        #[n(2)]
        entries: Vec<(Position, Payload)>,
        #[n(3)]
        committed: Option<Position>,
    },
    #[n(2)]
    Vote {
        #[n(0)]
        ballot: Ballot,
        #[n(1)]
        last: Option<Position>,
        #[n(2)]
        pre_vote: bool,
        #[n(3)]
        leadership_transfer: bool,
    },
    #[n(3)]
    Chunk {
        /// Random for each attempt to send a snapshot.
        #[n(0)]
        transfer: u64,
        #[n(1)]
        offset: u64,
        #[cbor(n(2), with = "minicbor::bytes")]
        bytes: Vec<u8>,
    },
    /// Follows the last chunk, and is repeated until the answer is `Installed`.
    #[n(4)]
    Install {
        #[n(0)]
        transfer: u64,
        #[n(1)]
        ballot: Ballot,
    },
    /// The leader with this ballot gives way to `successor`, once that has the log up to `last`.
    /// A member of version 1 fails to decode this, and then takes part in the election as usual.
    #[n(5)]
    HandOver {
        #[n(0)]
        ballot: Ballot,
        #[n(1)]
        successor: u64,
        #[n(2)]
        last: Option<Position>,
    },
}

#[derive(Encode, Decode)]
pub(crate) enum Reply {
    #[n(0)]
    Hello(#[n(0)] Box<Greeting>),
    #[n(1)]
    Appended,
    #[n(2)]
    AppendedUpTo(#[n(0)] Option<Position>),
    #[n(3)]
    Conflict,
    #[n(4)]
    Outvoted(#[n(0)] Ballot),
    #[n(5)]
    Vote {
        #[n(0)]
        ballot: Ballot,
        #[n(1)]
        last: Option<Position>,
        #[n(2)]
        granted: bool,
    },
    #[n(6)]
    Received,
    #[n(7)]
    Installing,
    #[n(8)]
    Installed(#[n(0)] Ballot),
}

/// A member's account of itself.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Greeting {
    #[n(0)]
    pub member_id: u64,
    #[cbor(n(1), with = "minicbor::bytes")]
    pub cluster_id: Option<[u8; 16]>,
    #[n(2)]
    pub address: String,
    #[n(3)]
    pub peers: Vec<String>,
    #[n(4)]
    pub report: Option<Report>,
}

impl Greeting {
    pub fn software(&self) -> Software {
        self.report.as_ref().map(|report| report.software.clone()).unwrap_or_default()
    }
}

pub(crate) fn encode(message: &impl Encode<()>) -> io::Result<Bytes> {
    let mut bytes = Vec::with_capacity(256);
    bytes.push(FORMAT_VERSION);
    encode_into(&mut bytes, message)?;
    Ok(bytes.into())
}

pub(crate) fn decode<T: for<'b> Decode<'b, ()>>(bytes: &[u8]) -> io::Result<T> {
    if bytes.len() > MAX_MESSAGE_BYTES {
        return Err(invalid(format_args!("a Raft message of {} bytes is too long", bytes.len())));
    }
    let (version, body) = bytes.split_first().ok_or_else(|| invalid("an empty Raft message"))?;
    check_version("Raft message", *version)?;
    minicbor::decode(body).map_err(invalid)
}

pub(crate) fn unexpected_reply() -> io::Error {
    invalid("the answer does not fit the request")
}
