//! A request's way through the leader.
//!
//! The transport decodes it. `admission` checks its sender and waits for its tenant's turn. Then
//! `dispatch` hands it to the module for its kind, which prepares it, commits or reads, and
//! answers.
//!
//! A put opens a lease in `changes`, gets the lease's capabilities from `queries`, and comes back
//! to `changes` with the disks' receipts. A get is one `Locate`, which `queries` hands to `reads`.

mod admin;
mod admission;
mod asked;
mod attribute_pages;
mod authenticate;
mod changes;
mod key_secrets;
mod listings;
mod nodes;
mod queries;
mod reads;
mod response;
mod temporary_keys;
mod tokens;
mod witness;
mod written;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use berth_metadata_state::cluster::access::unknown_key;
use berth_metadata_state::record::Answer;
use berth_protocol::Request;
use berth_protocol::metadata::peer::{Allowance, Introduce, MasterKeys, Raft};
use berth_protocol::metadata::session::{CloseSession, RenewSession};
use berth_protocol::metadata::{Introduction, Message};
use berth_transport::{Payers, Peer, Reply, Service};
use berth_types::error::{not_leader, require};
use berth_types::tenant::TenantId;
use berth_types::version::Software;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use minicbor::bytes::ByteVec;

pub use self::admin::AdminRequests;
pub use self::admission::{Admission, Payers as KnownPayers};
use self::admission::{Admitted, Received};
pub use self::authenticate::{AdminKey, Authenticator};
use self::authenticate::{PeerIdentity, Signer};
pub use self::changes::Changes;
pub use self::nodes::Nodes;
pub use self::queries::Queries;
pub use self::reads::Reads;
use self::response::respond;
pub use self::witness::Witness;
use crate::accounting::Accounts;
use crate::encryption::Encryption;
use crate::monitoring::{Checkups, Metrics, QuorumCheck};
use crate::replicated::ReplicatedState;

/// The service that a metadata server offers on its port.
pub struct Api {
    pub replicated: Arc<ReplicatedState>,
    pub metrics: Arc<Metrics>,
    pub quorum: Arc<QuorumCheck>,
    pub checkups: Arc<Checkups>,
    pub accounts: Arc<Accounts>,
    pub encryption: Arc<Encryption>,
    pub witness: Witness,
    /// Whether the port has TLS.
    pub is_secure: bool,
    pub admission: Admission,
    pub queries: Queries,
    pub changes: Changes,
    pub admin: AdminRequests,
    pub nodes: Nodes,
}

impl Service for Api {
    const SHARES_THREADS: bool = true;
    type Request = Received;
    type Caller = PeerIdentity;
    type Admitted = Admitted;

    fn caller(&self, peer: Peer, address: IpAddr) -> PeerIdentity {
        PeerIdentity::new(peer, address, self.is_secure)
    }

    async fn admit(
        &self,
        peer: &PeerIdentity,
        request: Received,
        payload: usize,
    ) -> Result<Self::Admitted> {
        require(payload == 0, || "object bytes go to an osd-node, not a metadata server".into())?;
        match self.admission.admit(peer, request).await {
            Ok(admitted) => Ok(admitted),
            Err(error) => Err(self.await_successor(error).await),
        }
    }

    fn holder(&self, peer: &PeerIdentity) -> TenantId {
        self.admission.tenant_of(peer)
    }

    fn payers(&self, request: &Admitted) -> Payers {
        request.payers
    }

    async fn call(
        self: Arc<Self>,
        _: Arc<PeerIdentity>,
        request: Admitted,
        _: Bytes,
    ) -> Result<Reply> {
        let Admitted { request, signer, known, payers, pass } = request;
        let meter = self.metrics.meter(&request.message);
        let started = Instant::now();
        let (known_key, locker) = known.unzip();
        let locker = locker.flatten();
        let outcome = match (pass.remembered(), request.message, signer.as_ref().zip(known_key)) {
            (Some(answer), ..) => answer,
            (None, Message::Query(query), Some((signer, known))) => {
                let outcome = self.queries.serve(signer, payers.request, &query).await;
                self.witness.served(
                    signer.requester(),
                    known.caller.name(),
                    &query,
                    locker.as_deref(),
                    outcome.as_ref().err(),
                );
                outcome
            }
            (None, message, _) => self.dispatch(signer.as_ref(), message, request.bytes).await,
        };
        meter.record(started.elapsed(), outcome.as_ref().err());
        locker
            .inspect(|locker| self.accounts.traffic.count_request(&locker.name, outcome.is_err()));
        let memory = pass.end(outcome.is_ok());
        match outcome {
            Ok(response) => Ok(Reply { memory, ..Reply::encoded(response.into()) }),
            Err(error) => Err(self.await_successor(error).await),
        }
    }
}

impl Api {
    /// Serves any request but a key's query.
    async fn dispatch(&self, signer: Option<&Signer>, message: Message, bytes: usize) -> Answer {
        let signer = || signer.ok_or_else(unknown_key);
        match message {
            Message::Query(_) => Err(unknown_key()),
            Message::Change(ticket, change) => {
                self.changes.serve(signer()?, ticket, change, bytes).await
            }
            Message::OpenSession => self.changes.open_session(&signer()?.key).await,
            Message::RenewSession(session) => {
                self.changes.renew_session(&signer()?.key, RenewSession { session }).await
            }
            Message::CloseSession(session) => {
                self.changes.close_session(&signer()?.key, CloseSession { session }).await
            }
            Message::Admin(request) => Box::pin(self.admin.serve(signer()?, request)).await,
            Message::MasterKeys => MasterKeys.respond(|_| self.encryption.given_ids()),
            Message::Node(query) => self.nodes.serve(query).await,
            Message::Heartbeat(heartbeat) => {
                respond(heartbeat, |heartbeat| self.nodes.heartbeat(heartbeat)).await
            }
            Message::Allowance(locker, bytes) => {
                Allowance { locker, bytes }.respond(|request| self.nodes.allowance(request))
            }
            Message::Raft(message) => respond(Raft { message }, |raft| self.deliver(raft)).await,
            Message::Introduce => Introduce.respond(|_| Ok(self.introduction())),
            Message::OnBehalf(_) => unreachable!("admission has taken the request out of it"),
        }
    }

    /// Hands another member's message to Raft.
    async fn deliver(&self, Raft { message }: Raft) -> Result<ByteVec> {
        match self.replicated.consensus().handle(Vec::from(message).into()).await {
            Ok(reply) => Ok(Vec::from(reply).into()),
            Err(error) => Err(ErrorKind::Other.because(error.to_string())),
        }
    }

    fn introduction(&self) -> Introduction {
        let members = self.replicated.consensus().status().members;
        let members = members.into_iter().map(|member| member.address).collect();
        Introduction {
            software: Software::own(),
            members,
            commits: Some(self.quorum.commits()),
            quorum_loss: self.quorum.loss(),
            vitals: Some(self.checkups.own_vitals()),
        }
    }

    /// While this member hands over the lead, holds back a redirection until it can name the new
    /// leader. The caller would otherwise go to and fro, with ever longer pauses.
    async fn await_successor(&self, error: Error) -> Error {
        let consensus = self.replicated.consensus();
        if error.kind() == ErrorKind::NotLeader && consensus.is_leaving() {
            return not_leader(consensus.settled_leader().await);
        }
        error
    }
}
