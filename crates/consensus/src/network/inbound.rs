//! Answers other members.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};

use crate::Config;
use crate::audit::Audit;
use crate::error::invalid;
use crate::network::message::{self, Envelope, Greeting, Reply, Request};
use crate::network::transfer::Receiver;
use crate::storage::identity::{Cluster, Identity};
use crate::storage::record::{Payload, Position};
use crate::types::{Entry, Raft};

pub(crate) struct Inbound {
    config: Config,
    identity: Arc<Identity>,
    raft: Raft,
    audit: Arc<Audit>,
    snapshots: Receiver,
}

impl Inbound {
    pub fn new(config: Config, identity: Arc<Identity>, raft: Raft, audit: Arc<Audit>) -> Self {
        let snapshots = Receiver::new(config.dir.join("incoming"));
        Self { config, identity, raft, audit, snapshots }
    }

    pub async fn handle(&self, message: &[u8]) -> io::Result<Bytes> {
        let envelope: Envelope = message::decode(message)?;
        self.admit(&envelope).await?;
        message::encode(&self.answer(envelope.request).await?)
    }

    async fn admit(&self, envelope: &Envelope) -> io::Result<()> {
        if !matches!(envelope.request, Request::Hello) {
            let (Some(id), Some(to)) = (envelope.cluster_id, envelope.to) else {
                return Err(invalid("the message names no cluster or no member"));
            };
            self.refuse_other_cluster(envelope)?;
            let own = self.identity.member_id;
            if to != own {
                return Err(refusal(format!("this is member {own}, not member {to}")));
            }
            self.audit.clearance().await?;
            // Only a founder or a leader that greeted this member knows its random id.
            if self.identity.cluster().is_none() {
                self.identity.bind(Cluster { id, founders: BTreeMap::new() }).await?;
            }
        }
        self.refuse_other_cluster(envelope)
    }

    fn refuse_other_cluster(&self, envelope: &Envelope) -> io::Result<()> {
        match (self.identity.cluster_id(), envelope.cluster_id) {
            (Some(own), Some(other)) if own != other => Err(refusal(format!(
                "this member is of cluster {:032x}, not of cluster {:032x}",
                u128::from_be_bytes(own),
                u128::from_be_bytes(other)
            ))),
            _ => Ok(()),
        }
    }

    async fn answer(&self, request: Request) -> io::Result<Reply> {
        match request {
            Request::Hello => Ok(Reply::Hello(Box::new(Greeting {
                member_id: self.identity.member_id,
                cluster_id: self.identity.cluster_id(),
                address: self.config.address.clone(),
                peers: self.config.peers.clone(),
                report: Some(self.audit.report()),
            }))),
            Request::Append { ballot, previous, entries, committed } => {
                let request = AppendEntriesRequest {
                    vote: ballot.into(),
                    prev_log_id: previous.map(Into::into),
                    entries: consecutive(previous, entries)?,
                    leader_commit: committed.map(Into::into),
                };
                Ok(match self.raft.append_entries(request).await.map_err(io::Error::other)? {
                    AppendEntriesResponse::Success => Reply::Appended,
                    AppendEntriesResponse::PartialSuccess(id) => {
                        Reply::AppendedUpTo(id.map(Into::into))
                    }
                    AppendEntriesResponse::Conflict => Reply::Conflict,
                    AppendEntriesResponse::HigherVote(vote) => Reply::Outvoted(vote.into()),
                })
            }
            Request::Vote { ballot, last, pre_vote, leadership_transfer } => {
                let vote = ballot.into();
                let last_log_id = last.map(Into::into);
                let request = VoteRequest { vote, last_log_id, leadership_transfer };
                let response = if pre_vote {
                    self.raft.pre_vote(request).await
                } else {
                    self.raft.vote(request).await
                };
                let response = response.map_err(io::Error::other)?;
                Ok(Reply::Vote {
                    ballot: response.vote.into(),
                    last: response.last_log_id.map(Into::into),
                    granted: response.vote_granted,
                })
            }
            Request::Chunk { transfer, offset, bytes } => {
                self.snapshots.chunk(transfer, offset, bytes).await
            }
            Request::Install { transfer, ballot } => {
                self.snapshots.install(&self.raft, transfer, ballot).await
            }
            Request::HandOver { ballot, successor, last } => {
                let request =
                    TransferLeaderRequest::new(ballot.into(), successor, last.map(Into::into));
                let response = self.raft.handle_transfer_leader(request).await;
                response.map_err(io::Error::other)?.map_err(io::Error::other)?;
                Ok(Reply::Received)
            }
        }
    }
}

/// Checks that the entries follow each other, as openraft takes their order on trust.
fn consecutive(
    mut previous: Option<Position>,
    entries: Vec<(Position, Payload)>,
) -> io::Result<Vec<Entry>> {
    let checked = entries.into_iter().map(|(at, payload)| {
        let index = previous.map_or(Some(0), |previous| previous.index.checked_add(1));
        if index != Some(at.index) || previous.replace(at) > Some(at) {
            return Err(invalid("the entries are not consecutive"));
        }
        payload.into_entry(at)
    });
    checked.collect()
}

fn refusal(reason: String) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, reason)
}
