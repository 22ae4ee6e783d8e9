//! Lets a request in: checks who sends it, finds who pays for it, and waits for that payer's turn.
//!
//! A change that can never succeed is refused here, and costs the other members nothing.

mod demands;
mod payers;
mod sizes;

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;

use berth_fair::{Overloaded, Turn};
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{self, Caller};
use berth_metadata_state::policy;
use berth_metadata_state::record::{Answer, Principal};
use berth_metadata_state::session::exactly_once;
use berth_policy::Policy;
use berth_protocol::metadata::change::Reach;
use berth_protocol::metadata::{Change, Message, Query, Ticket};
use berth_transport::{MemoryGuard, decode_header};
use berth_types::error::{leader_hint, no_quorum, overloaded, require};
use berth_types::tenant::{Payer, TenantId};
use berth_types::{Error, ErrorKind, Result};
use futures_util::FutureExt;
use minicbor::{Decode, Decoder};
use tokio::sync::OwnedSemaphorePermit;

use self::demands::{Right, Sender};
pub use self::payers::{KnownKey, KnownLocker, Payers};
use super::authenticate::{Authenticator, PeerIdentity, Signer};
use super::witness::Witness;
use crate::accounting::{Accounts, ChangeTurn};
use crate::monitoring::QuorumCheck;
use crate::replicated::ReplicatedState;

/// A request, and how long its header was.
pub struct Received {
    pub message: Message,
    pub bytes: usize,
}

impl<'b, C> Decode<'b, C> for Received {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        Ok(Self { message: decoder.decode_with(context)?, bytes: decoder.input().len() })
    }
}

/// A request that may be served now.
pub struct Admitted {
    pub request: Received,
    /// The key that it is served for. A server's request has none.
    pub signer: Option<Signer>,
    /// That key and the request's locker, as the leader knew them.
    pub known: Option<(Arc<KnownKey>, Option<Arc<KnownLocker>>)>,
    pub payers: berth_transport::Payers,
    pub pass: Pass,
}

/// What a request was let in with.
pub enum Pass {
    /// It waits in no queue.
    Free,
    /// Room for its reply.
    Query(MemoryGuard),
    Change(ChangeTurn),
    /// The answer to a change that was applied before, and that its key could no longer make.
    Remembered(Answer),
}

pub struct Admission {
    replicated: Arc<ReplicatedState>,
    accounts: Arc<Accounts>,
    authenticator: Arc<Authenticator>,
    payers: Arc<Payers>,
    witness: Witness,
    quorum: Arc<QuorumCheck>,
    /// This member's address, to which a released client comes back when it has been shed.
    address: String,
}

impl Pass {
    pub fn remembered(&self) -> Option<Answer> {
        match self {
            Self::Remembered(answer) => Some(answer.clone()),
            _ => None,
        }
    }

    /// Ends a change's turn, and gives what must be held until the reply has been written.
    pub fn end(self, has_succeeded: bool) -> MemoryGuard {
        match self {
            Self::Query(room) => return room,
            Self::Change(turn) => turn.end(has_succeeded),
            Self::Free | Self::Remembered(_) => {}
        }
        None
    }
}

impl Admitted {
    /// A request that waits in no queue.
    fn at_once(request: Received, signer: Option<Signer>, tenant: TenantId) -> Self {
        let payers = berth_transport::Payers { request: Payer::tenant(tenant), connection: tenant };
        Self { request, signer, known: None, payers, pass: Pass::Free }
    }
}

/// A change, and all that is known of who asks for it.
#[derive(Clone, Copy)]
struct AskedChange<'a> {
    signer: &'a Signer,
    known: &'a KnownKey,
    locker: Option<&'a KnownLocker>,
    payer: Payer,
    ticket: Ticket,
    change: &'a Change,
}

fn require_a_key(principal: &Principal) -> Result<()> {
    match principal {
        Principal::Anonymous => {
            Err(ErrorKind::Denied.because("that needs an access key: anonymous callers only read"))
        }
        _ => Ok(()),
    }
}

/// The caller, with those grants of prefixes that may count for `change`.
fn for_change<'a>(caller: &'a Caller, change: &Change) -> Cow<'a, Caller> {
    match change.reach() {
        Reach::Locker => Cow::Borrowed(caller),
        Reach::Object(name) => caller.under(name),
        Reach::Several => caller.under_any_prefix(),
    }
}

impl Admission {
    pub fn new(
        authenticator: Arc<Authenticator>,
        payers: Arc<Payers>,
        witness: Witness,
        quorum: Arc<QuorumCheck>,
        address: String,
    ) -> Self {
        let replicated = authenticator.replicated.clone();
        let accounts = witness.accounts.clone();
        Self { replicated, accounts, authenticator, payers, witness, quorum, address }
    }

    /// The tenant of the key that `peer` has proved, as far as this member knows.
    pub fn tenant_of(&self, peer: &PeerIdentity) -> TenantId {
        let known = self.authenticator.prove(peer).and_then(|key| self.payers.key(&key.principal));
        known.map_or(TenantId::STRANGERS, |known| known.home)
    }

    pub async fn admit(&self, peer: &PeerIdentity, request: Received) -> Result<Admitted> {
        match demands::sender(&request.message) {
            Sender::Server => peer.require_server()?,
            Sender::ServerAtLeader => {
                peer.require_server()?;
                self.require_lead(peer)?;
            }
            Sender::ServerOrKey if peer.is_server() => {}
            Sender::ServerOrKey | Sender::Key => {
                let unproved = self.note_unproved(peer, &request);
                let key = self.authenticator.prove(peer).inspect_err(unproved)?.clone();
                require_a_key(&key.principal)?;
                let signer = Signer { key, origin: Some(peer.origin.clone()) };
                return Ok(Admitted::at_once(request, Some(signer), self.tenant_of(peer)));
            }
            Sender::KeyAtLeader => return self.admit_at_leader(peer, request).await,
        }
        Ok(Admitted::at_once(request, None, TenantId::CLUSTER))
    }

    /// Gives what records the refusal of a request whose key was not proved.
    fn note_unproved<'a>(
        &'a self,
        peer: &'a PeerIdentity,
        request: &'a Received,
    ) -> impl Fn(&Error) + Copy {
        |error| self.witness.unproved(peer.claimed_id(), &peer.origin, &request.message, error)
    }

    /// Sends the caller on, unless this member leads. Without a quorum it says so, and takes nothing
    /// into its log even if it was the last to lead. Strangers are not told who the members are.
    fn require_lead(&self, peer: &PeerIdentity) -> Result<()> {
        let leads = self.replicated.require_lead();
        match self.quorum.loss() {
            Some(loss)
                if peer.is_server()
                    || self
                        .authenticator
                        .prove(peer)
                        .is_ok_and(|key| key.principal != Principal::Anonymous) =>
            {
                let leader = leads.as_ref().err().and_then(leader_hint).map(str::to_owned);
                Err(no_quorum(ErrorKind::NotLeader, leader, loss.to_string()))
            }
            _ => leads,
        }
    }

    async fn admit_at_leader(&self, peer: &PeerIdentity, request: Received) -> Result<Admitted> {
        self.require_lead(peer)?;
        let unproved = self.note_unproved(peer, &request);
        let sender = self
            .after_catching_up(|| self.authenticator.prove(peer))
            .await
            .inspect_err(unproved)?;
        let is_by_gateway =
            sender.principal == Principal::Admin && matches!(request.message, Message::OnBehalf(_));
        let (signer, request) = match &request.message {
            Message::OnBehalf(envelope) => {
                let key =
                    self.after_catching_up(|| self.authenticator.on_behalf(sender, envelope)).await;
                // A gateway reports its own refusals.
                let key = if is_by_gateway { key? } else { key.inspect_err(unproved)? };
                let Message::OnBehalf(envelope) = request.message else {
                    unreachable!("it has just matched")
                };
                let origin =
                    if is_by_gateway { envelope.origin } else { Some(peer.origin.clone()) };
                (Signer { key, origin }, decode_header(envelope.message.into()).await?)
            }
            _ => (Signer { key: sender.clone(), origin: Some(peer.origin.clone()) }, request),
        };
        let message = &request.message;
        let is_a_keys = matches!(demands::sender(message), Sender::KeyAtLeader);
        require(is_a_keys && !matches!(message, Message::OnBehalf(_)), || {
            "that request cannot be made on another key's behalf".into()
        })?;

        let locker = match message {
            Message::Query(query) => demands::locker_of_query(query),
            Message::Change(_, change) => demands::right(change).locker(),
            _ => None,
        };
        let locker = locker.and_then(|name| self.payers.locker(name));
        let own_connection = (!is_by_gateway).then_some(peer);
        match self.take_turn(own_connection, &signer, locker.as_deref(), &request).await {
            Ok((known, payer, pass)) => {
                let connection = if is_by_gateway { TenantId::CLUSTER } else { known.home };
                let payers = berth_transport::Payers { request: payer, connection };
                Ok(Admitted {
                    request,
                    signer: Some(signer),
                    known: Some((known, locker)),
                    payers,
                    pass,
                })
            }
            Err(error) => {
                self.witness.turned_down(signer.requester(), message, &error);
                locker.inspect(|locker| self.accounts.traffic.count_request(&locker.name, true));
                Err(error)
            }
        }
    }

    /// Finds who pays for a request of a key that is still valid, and waits for that payer's turn.
    async fn take_turn(
        &self,
        own_connection: Option<&PeerIdentity>,
        signer: &Signer,
        locker: Option<&KnownLocker>,
        Received { message, bytes }: &Received,
    ) -> Result<(Arc<KnownKey>, Payer, Pass)> {
        let principal = &signer.key.principal;
        if !matches!(message, Message::Query(_)) {
            require_a_key(principal)?;
        }
        let known = self.after_catching_up(|| self.payers.key(principal)).await?;
        let payer = known.payer_in(locker);
        let pass = match message {
            Message::Query(query) => self.admit_query(own_connection, payer, query).await?,
            Message::Change(ticket, change) => {
                let asked =
                    AskedChange { signer, known: &known, locker, payer, ticket: *ticket, change };
                self.admit_change(asked, *bytes).await?
            }
            Message::OpenSession | Message::RenewSession(_) | Message::CloseSession(_) => {
                Pass::Change(self.change_turn(payer, 1).await?)
            }
            _ => Pass::Free,
        };
        Ok((known, payer, pass))
    }

    /// One connection that is not read must not hold all of its tenant's room, so a query also
    /// takes room on its key's `own_connection`. A gateway always reads, and its tenants must not
    /// wait for each other.
    async fn admit_query(
        &self,
        own_connection: Option<&PeerIdentity>,
        payer: Payer,
        query: &Query,
    ) -> Result<Pass> {
        let kib = demands::reply_kib(query);
        let own_room = match own_connection {
            Some(peer) => Some(self.connection_room(peer, payer, kib).await?),
            None => None,
        };
        let turn = self.query_turn(payer, kib).await?;
        Ok(Pass::Query(Some(Box::new((own_room, turn)))))
    }

    async fn admit_change(&self, asked: AskedChange<'_>, bytes: usize) -> Result<Pass> {
        sizes::check(asked.change, bytes)?;
        if let Some(answer) = self.check_right(asked).await? {
            return Ok(Pass::Remembered(answer));
        }
        // A temporary key's policy goes into the log with each of its changes.
        let narrowing = asked.signer.key.narrowing.as_ref();
        let of_session = narrowing.and_then(|narrowing| narrowing.policy.as_ref());
        let bytes = bytes + asked.signer.key.policy_bytes;
        let source = demands::source_of(asked.change).and_then(|name| self.payers.locker(name));
        let lockers = asked.locker.into_iter().chain(source.as_deref());
        let policy_values = of_session.map_or(0, Policy::value_count)
            + lockers.filter_map(|locker| locker.policy_values).sum::<usize>();
        let cost = demands::cost(asked.change, bytes, &asked.known.caller, policy_values);
        Ok(Pass::Change(self.change_turn(asked.payer, cost).await?))
    }

    /// Makes `check`, and before it refuses, catches up with the log and makes it again. A member
    /// that has just taken the lead may not have seen a new key, or a restore, which changes the
    /// keys' secrets. Anybody can cause that wait, so it is the strangers'.
    async fn after_catching_up<T>(&self, check: impl Fn() -> Result<T>) -> Result<T> {
        if let Ok(passed) = check() {
            return Ok(passed);
        }
        let catch_up = async {
            let _turn = self.query_turn(Payer::STRANGERS, 16).await?;
            self.replicated.catch_up().await
        };
        Box::pin(catch_up).await?;
        check()
    }

    /// Refuses a change that its key has no right to, and gives any answer that it had before.
    ///
    /// A copy of the change may have been applied before the key lost its right, and then its client
    /// must get the answer that the session remembers. A copy that is still on its way could be
    /// applied if the key gains the right, so a client that has sent one reports an unknown outcome.
    async fn check_right(&self, asked: AskedChange<'_>) -> Result<Option<Answer>> {
        let AskedChange { signer, known, locker, payer, ticket, change } = asked;
        let right = demands::right(change);
        let is_granted = match right {
            Right::InLocker(_, any_of) => {
                for_change(&known.caller, change).holds(payer.locker, any_of)
            }
            Right::AdminOrCreator(action) => {
                known.caller.require_admin(action).is_ok() || known.caller.as_creator().is_some()
            }
            Right::Session => return Ok(None),
            Right::Admin(action) => return known.caller.require_admin(action).map(|()| None),
        };
        let decide = |state: &State| {
            let caller = policy::caller(
                state.lockers(),
                signer.requester(),
                policy::Request::Change(change),
            )?;
            match right {
                Right::InLocker(name, any_of) => access::authorize_locker(
                    state.cluster(),
                    &for_change(&caller, change),
                    name,
                    any_of,
                )
                .map(drop),
                Right::AdminOrCreator(action) if caller.as_creator().is_none() => {
                    caller.require_admin(action)
                }
                _ => Ok(()),
            }
        };
        // A put that the grants allow meets the locker's policy in the log, as it does its quota.
        let is_granted_put = is_granted && matches!(change, Change::Put(_));
        let has_policy = signer.key.narrowing.is_some()
            || (!is_granted_put && locker.is_some_and(|locker| locker.policy_values.is_some()));
        let is_allowed =
            if has_policy { self.replicated.read_stale(decide).is_ok() } else { is_granted };
        if is_allowed {
            return Ok(None);
        }
        let check = |state: &State| {
            access::identify(state.cluster(), &signer.key.principal)?;
            match exactly_once::remembered(state.lockers(), &signer.key.principal, ticket)? {
                None => decide(state).map(|()| None),
                remembered => Ok(remembered),
            }
        };
        let _turn = self.query_turn(payer, 16).await?;
        Box::pin(self.replicated.read_linearizable(check)).await
    }

    /// Waits until a connection has read enough of its replies to have room for another.
    async fn connection_room(
        &self,
        peer: &PeerIdentity,
        payer: Payer,
        kib: u64,
    ) -> Result<OwnedSemaphorePermit> {
        let mut room = pin!(peer.reply_room(kib));
        if let Some(room) = room.as_mut().now_or_never() {
            return Ok(room);
        }
        let place = self.accounts.queues.behind_replies.admit(payer, 1).await;
        let _place = place.map_err(|shed| self.shed(shed))?;
        Ok(room.await)
    }

    async fn query_turn(&self, payer: Payer, kib: u64) -> Result<Turn> {
        self.accounts.queues.queries.admit(payer, kib).await.map_err(|shed| self.shed(shed))
    }

    async fn change_turn(&self, payer: Payer, cost: u64) -> Result<ChangeTurn> {
        self.accounts.queues.admit_change(payer, cost).await.map_err(|shed| self.shed(shed))
    }

    fn shed(&self, _: Overloaded) -> Error {
        let message = "this tenant has more requests waiting than its share: send fewer at once";
        overloaded(Some(&self.address), message.into())
    }
}
