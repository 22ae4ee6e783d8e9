//! Calls to other members.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::audit::Audit;
use crate::error::invalid;
use crate::network::message::{self, Envelope, Greeting, Reply, Request, unexpected_reply};
use crate::network::transfer;
use crate::storage::identity::Identity;
use crate::storage::record::{Ballot, Payload};
use crate::types::{Snapshot, Types, Vote};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const HELLO_TIMEOUT: Duration = Duration::from_secs(1);

/// Carries messages between members.
pub trait Transport: Send + Sync + 'static {
    /// Delivers `message` to [`Consensus::handle`](crate::Consensus::handle) on the member at
    /// `address`, and returns its answer. Calls run concurrently, and may be dropped unfinished.
    fn call(&self, address: &str, message: Bytes) -> BoxFuture<'static, io::Result<Bytes>>;
}

#[derive(Clone)]
pub(crate) struct Network {
    transport: Arc<dyn Transport>,
    identity: Arc<Identity>,
    own_address: Arc<str>,
    audit: Arc<Audit>,
    muted: Arc<AtomicBool>,
    /// The last entry that each member has acknowledged to this one, and under which ballot.
    acknowledged: Arc<Mutex<HashMap<u64, (Ballot, u64)>>>,
}

impl Network {
    pub fn new(
        transport: Arc<dyn Transport>,
        identity: Arc<Identity>,
        own_address: &str,
        audit: Arc<Audit>,
    ) -> Self {
        Self {
            transport,
            identity,
            own_address: own_address.into(),
            audit,
            muted: Arc::default(),
            acknowledged: Arc::default(),
        }
    }

    /// Stops or resumes sending entries and heartbeats.
    pub fn mute(&self, muted: bool) {
        self.muted.store(muted, Ordering::Relaxed);
    }

    /// Asks who is at `address`.
    pub async fn hello(&self, address: &str) -> io::Result<Greeting> {
        match timeout(HELLO_TIMEOUT, self.call(address, None, Request::Hello)).await?? {
            Reply::Hello(greeting) if greeting.address == address => Ok(*greeting),
            Reply::Hello(other) => Err(invalid(format_args!("{} answered", other.address))),
            _ => Err(unexpected_reply()),
        }
    }

    /// The greetings of those that answer at `addresses`, which may include this member's own.
    pub async fn hello_others(
        &self,
        addresses: impl IntoIterator<Item = &String>,
    ) -> Vec<Greeting> {
        let others = addresses.into_iter().filter(|address| **address != *self.own_address);
        join_all(others.map(|address| self.hello(address))).await.into_iter().flatten().collect()
    }

    async fn call(&self, address: &str, to: Option<u64>, request: Request) -> io::Result<Reply> {
        let cluster_id = self.identity.cluster_id();
        let message = message::encode(&Envelope { cluster_id, to, request })?;
        message::decode(&timeout(CALL_TIMEOUT, self.transport.call(address, message)).await??)
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Peer {
        Peer { network: self.clone(), id, address: node.addr.clone() }
    }
}

pub(crate) struct Peer {
    network: Network,
    id: u64,
    address: String,
}

impl Peer {
    pub async fn call(&self, request: Request) -> io::Result<Reply> {
        self.network.audit.clearance().await?;
        if self.network.audit.witness.has_caught(self.id) {
            return Err(old_copy());
        }
        self.network.call(&self.address, Some(self.id), request).await
    }

    /// Sends entries, and watches for a member that has lost some which it had acknowledged. Under
    /// one ballot nothing can take those from its log, so it is an old copy. openraft would count
    /// it as up, and never send them again.
    async fn append(&self, request: AppendEntriesRequest<Types>) -> io::Result<Reply> {
        let ballot = Ballot::from(request.vote);
        let previous_index = request.prev_log_id.map(|id| id.index);
        let last_index = request.entries.last().map(|entry| entry.log_id.index);
        let acknowledged = self.network.acknowledged.lock().get(&self.id).copied();
        let request = Request::Append {
            ballot,
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Payload::split).collect(),
            committed: request.leader_commit.map(Into::into),
        };
        let reply = self.call(request).await?;
        match (&reply, last_index, acknowledged) {
            (Reply::Appended, Some(index), _) => {
                let mut all = self.network.acknowledged.lock();
                let known = all.entry(self.id).or_insert((ballot, index));
                *known = (ballot, index).max(*known);
            }
            (Reply::Conflict, _, Some((earlier, index)))
                if earlier == ballot && previous_index <= Some(index) =>
            {
                self.network.audit.witness.catch(self.id);
                return Err(old_copy());
            }
            _ => {}
        }
        Ok(reply)
    }

    /// Greets the member, and fails if either of the two knows the other to be an old copy.
    ///
    /// An old copy fences itself only when one of its own rounds reaches a member that knows
    /// better. An election can come before that, and with the copy's vote it could drop answered
    /// writes.
    async fn rule_out_old_copy(&self) -> io::Result<()> {
        let Network { audit, identity, .. } = &self.network;
        match self.network.hello(&self.address).await?.report {
            Some(report) if audit.either_is_old_copy(identity.member_id, self.id, &report) => {
                Err(old_copy())
            }
            _ => Ok(()),
        }
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.rule_out_old_copy().await.map_err(unreachable)?;
        let request = Request::Vote {
            ballot: request.vote.into(),
            last: request.last_log_id.map(Into::into),
            pre_vote,
            leadership_transfer: request.leadership_transfer,
        };
        match self.call(request).await.map_err(unreachable)? {
            Reply::Vote { ballot, last, granted } => {
                Ok(VoteResponse::new(Vote::from(ballot), last.map(Into::into), granted))
            }
            _ => Err(unreachable(unexpected_reply()).into()),
        }
    }
}

fn old_copy() -> io::Error {
    io::Error::other(crate::Fenced::OldCopy)
}

/// Reports a failed call as `Unreachable`, the only error after which openraft backs off.
fn unreachable(error: io::Error) -> Unreachable<Types> {
    Unreachable::new(&error)
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = File;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        if self.network.muted.load(Ordering::Relaxed) {
            return Err(unreachable(io::Error::other("this leader has no majority")).into());
        }
        Ok(match self.append(request).await.map_err(unreachable)? {
            Reply::Appended => AppendEntriesResponse::Success,
            Reply::AppendedUpTo(at) => AppendEntriesResponse::PartialSuccess(at.map(Into::into)),
            Reply::Conflict => AppendEntriesResponse::Conflict,
            Reply::Outvoted(ballot) => AppendEntriesResponse::HigherVote(ballot.into()),
            _ => return Err(unreachable(unexpected_reply()).into()),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = Request::HandOver {
            ballot: (*request.from_leader()).into(),
            successor: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        match self.call(request).await.map_err(unreachable)? {
            Reply::Received => Ok(Ok(())),
            _ => Err(unreachable(unexpected_reply()).into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        if self.network.audit.findings().is_disputed() {
            // A copy of this state would give it a majority, whether it is right or wrong.
            return Err(unreachable(io::Error::other("this leader's state is disputed")).into());
        }
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = transfer::send(self, vote.into(), snapshot.snapshot) => {
                Ok(SnapshotResponse::new(sent.map_err(unreachable)?.into()))
            }
        }
    }
}
