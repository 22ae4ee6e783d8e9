//! Raft's values as they are stored and sent. They mirror openraft's types, so that a release of
//! openraft cannot change a format.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use openraft::impls::leader_id_adv::LeaderId;
use openraft::{BasicNode, EntryPayload, StoredMembership};

use crate::error::invalid;
use crate::types::{Batch, Entry, LogId, Membership, SnapshotMeta, Vote};

/// The version of every format that this release writes.
pub(crate) const FORMAT_VERSION: u8 = 1;

pub(crate) fn check_version(format: &str, version: u8) -> io::Result<()> {
    match version {
        FORMAT_VERSION => Ok(()),
        0 => Err(invalid(format_args!("the {format} has no format version"))),
        _ => Err(invalid(format_args!(
            "the {format} has format version {version}, and this release reads up to {FORMAT_VERSION}; \
             run a newer release"
        ))),
    }
}

/// Appends the CBOR of `value` to `buffer`.
pub(crate) fn encode_into(buffer: &mut Vec<u8>, value: &impl Encode<()>) -> io::Result<()> {
    minicbor::encode(value, buffer).map_err(invalid)
}

/// An entry's place in the log. The fields are in the order in which log ids compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct Position {
    #[n(0)]
    pub term: u64,
    #[n(1)]
    pub leader: u64,
    #[n(2)]
    pub index: u64,
}

impl From<LogId> for Position {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<Position> for LogId {
    fn from(at: Position) -> Self {
        Self::new(LeaderId { term: at.term, node_id: at.leader }, at.index)
    }
}

/// A vote. The fields are in the order in which votes compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) struct Ballot {
    #[n(0)]
    term: u64,
    #[n(1)]
    candidate: u64,
    #[n(2)]
    won: bool,
}

impl From<Vote> for Ballot {
    fn from(vote: Vote) -> Self {
        Self { term: vote.leader_id.term, candidate: vote.leader_id.node_id, won: vote.committed }
    }
}

impl From<Ballot> for Vote {
    fn from(ballot: Ballot) -> Self {
        let leader_id = LeaderId { term: ballot.term, node_id: ballot.candidate };
        Self { leader_id, committed: ballot.won }
    }
}

/// Who is in the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Roster {
    /// One set, or two while the voters change.
    #[n(0)]
    voters: Vec<BTreeSet<u64>>,
    #[n(1)]
    addresses: BTreeMap<u64, String>,
}

impl From<&Membership> for Roster {
    fn from(membership: &Membership) -> Self {
        Self {
            voters: membership.get_joint_config().clone(),
            addresses: membership.nodes().map(|(id, node)| (*id, node.addr.clone())).collect(),
        }
    }
}

impl Roster {
    fn membership(&self) -> io::Result<Membership> {
        if self.voters.is_empty() {
            return Ok(Membership::default());
        }
        Membership::new(self.voters.clone(), nodes(&self.addresses)).map_err(invalid)
    }
}

pub(crate) fn nodes(addresses: &BTreeMap<u64, String>) -> BTreeMap<u64, BasicNode> {
    addresses.iter().map(|(id, address)| (*id, BasicNode::new(address))).collect()
}

/// The content of a log entry.
#[derive(Clone, Debug, Encode, Decode)]
pub(crate) enum Payload {
    #[n(0)]
    Blank,
    #[n(1)]
    Commands(#[n(0)] Batch),
    #[n(2)]
    Roster(#[n(0)] Roster),
}

impl Payload {
    pub fn split(entry: Entry) -> (Position, Self) {
        let payload = match entry.payload {
            EntryPayload::Blank => Self::Blank,
            EntryPayload::Normal(batch) => Self::Commands(batch),
            EntryPayload::Membership(membership) => Self::Roster((&membership).into()),
        };
        (entry.log_id.into(), payload)
    }

    pub fn into_entry(self, at: Position) -> io::Result<Entry> {
        let payload = match self {
            Self::Blank => EntryPayload::Blank,
            Self::Commands(batch) => EntryPayload::Normal(batch),
            Self::Roster(roster) => EntryPayload::Membership(roster.membership()?),
        };
        Ok(Entry { log_id: at.into(), payload })
    }

    /// No less than the encoded size of an entry with this payload.
    pub fn size_bytes(&self) -> usize {
        128 + match self {
            Self::Blank => 0,
            Self::Commands(batch) => batch.size_bytes(),
            Self::Roster(roster) => roster.addresses.values().map(|name| name.len() + 32).sum(),
        }
    }
}

impl<C> Encode<C> for Batch {
    fn encode<W: encode::Write>(
        &self,
        encoder: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        encoder.array(self.0.len() as u64)?;
        self.0.iter().try_for_each(|command| encoder.bytes(command)?.ok())
    }
}

impl<'b, C> Decode<'b, C> for Batch {
    fn decode(decoder: &mut Decoder<'b>, _: &mut C) -> Result<Self, decode::Error> {
        let commands = decoder.array_iter::<minicbor::bytes::ByteVec>()?;
        commands.map(|command| command.map(Vec::from)).collect::<Result<_, _>>().map(Self)
    }
}

/// How much of the log a state of the map reflects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Applied {
    #[n(0)]
    pub last: Option<Position>,
    #[n(1)]
    pub roster: Roster,
    #[n(2)]
    pub roster_at: Option<Position>,
    /// Commands since the cluster was founded.
    #[n(3)]
    pub commands: u64,
    #[n(4)]
    pub command_bytes: u64,
}

impl Applied {
    pub fn meta(&self) -> io::Result<SnapshotMeta> {
        let roster_at = self.roster_at.map(Into::into);
        Ok(SnapshotMeta {
            last_log_id: self.last.map(Into::into),
            last_membership: StoredMembership::new(roster_at, self.roster.membership()?),
        })
    }
}
