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
use berth_metadata_state::record::Answer;
use berth_metadata_state::session::exactly_once;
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
use self::payers::{KnownKey, Payers};
use super::authenticate::{Authenticator, PeerIdentity, ProvedKey};
use crate::accounting::{Accounts, ChangeTurn};
use crate::background::key_uses::KeyUses;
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
    pub key: Option<Arc<ProvedKey>>,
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
    authenticator: Authenticator,
    payers: Payers,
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
    fn at_once(request: Received, key: Option<Arc<ProvedKey>>, tenant: TenantId) -> Self {
        let payers = berth_transport::Payers { request: Payer::tenant(tenant), connection: tenant };
        Self { request, key, payers, pass: Pass::Free }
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
        authenticator: Authenticator,
        accounts: Arc<Accounts>,
        quorum: Arc<QuorumCheck>,
        key_uses: Arc<KeyUses>,
        address: String,
    ) -> Self {
        let replicated = authenticator.replicated.clone();
        let payers = Payers::new(replicated.clone(), key_uses);
        Self { replicated, accounts, authenticator, payers, quorum, address }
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
                let key = self.authenticator.prove(peer)?.clone();
                return Ok(Admitted::at_once(request, Some(key), self.tenant_of(peer)));
            }
            Sender::KeyAtLeader => return self.admit_at_leader(peer, request).await,
        }
        Ok(Admitted::at_once(request, None, TenantId::CLUSTER))
    }

    /// Sends the caller on, unless this member leads. Without a quorum it says so, and takes nothing
    /// into its log even if it was the last to lead. Strangers are not told who the members are.
    fn require_lead(&self, peer: &PeerIdentity) -> Result<()> {
        let leads = self.replicated.require_lead();
        match self.quorum.loss() {
            Some(loss) if peer.is_server() || self.authenticator.prove(peer).is_ok() => {
                let leader = leads.as_ref().err().and_then(leader_hint).map(str::to_owned);
                Err(no_quorum(ErrorKind::NotLeader, leader, loss.to_string()))
            }
            _ => leads,
        }
    }

    async fn admit_at_leader(&self, peer: &PeerIdentity, request: Received) -> Result<Admitted> {
        self.require_lead(peer)?;
        let sender = self.after_catching_up(|| self.authenticator.prove(peer)).await?;
        let (key, request) = match request.message {
            Message::OnBehalf(request) => {
                let key = self.after_catching_up(|| self.authenticator.on_behalf(sender, &request));
                (key.await?, decode_header(request.message.into()).await?)
            }
            _ => (sender.clone(), request),
        };
        let Received { message, bytes } = request;
        let is_a_keys = matches!(demands::sender(&message), Sender::KeyAtLeader);
        require(is_a_keys && !matches!(message, Message::OnBehalf(_)), || {
            "that request cannot be made on another key's behalf".into()
        })?;

        let known = self.after_catching_up(|| self.payers.key(&key.principal)).await?;
        let is_own_connection = Arc::ptr_eq(&key, sender);
        let connection = if is_own_connection { known.home } else { TenantId::CLUSTER };
        let home = Payer::tenant(known.home);
        let (payer, pass) = match &message {
            Message::Query(query) => {
                self.admit_query(is_own_connection.then_some(peer), &known, query).await?
            }
            Message::Change(ticket, change) => {
                self.admit_change(&key, &known, *ticket, change, bytes).await?
            }
            Message::OpenSession | Message::RenewSession(_) | Message::CloseSession(_) => {
                (home, Pass::Change(self.change_turn(home, 1).await?))
            }
            _ => (home, Pass::Free),
        };
        let payers = berth_transport::Payers { request: payer, connection };
        Ok(Admitted { request: Received { message, bytes }, key: Some(key), payers, pass })
    }

    /// One connection that is not read must not hold all of its tenant's room, so a query also
    /// takes room on its key's `own_connection`. A gateway always reads, and its tenants must not
    /// wait for each other.
    async fn admit_query(
        &self,
        own_connection: Option<&PeerIdentity>,
        known: &KnownKey,
        query: &Query,
    ) -> Result<(Payer, Pass)> {
        let payer = self.payers.in_locker(known, demands::locker_of_query(query));
        let kib = demands::reply_kib(query);
        let own_room = match own_connection {
            Some(peer) => Some(self.connection_room(peer, payer, kib).await?),
            None => None,
        };
        let turn = self.query_turn(payer, kib).await?;
        Ok((payer, Pass::Query(Some(Box::new((own_room, turn))))))
    }

    async fn admit_change(
        &self,
        key: &ProvedKey,
        known: &KnownKey,
        ticket: Ticket,
        change: &Change,
        bytes: usize,
    ) -> Result<(Payer, Pass)> {
        let (payer, remembered) = self.check_right(key, known, ticket, change).await?;
        if let Some(answer) = remembered {
            return Ok((payer, Pass::Remembered(answer)));
        }
        sizes::check(change, bytes)?;
        let turn = self.change_turn(payer, demands::cost(change, bytes, &known.caller)).await?;
        Ok((payer, Pass::Change(turn)))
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

    /// Refuses a change that its key has no right to, and gives its payer and any answer
    /// that it had before.
    ///
    /// A copy of the change may have been applied before the key lost its right, and then its client
    /// must get the answer that the session remembers. A copy that is still on its way could be
    /// applied if the key gains the right, so a client that has sent one reports an unknown outcome.
    async fn check_right(
        &self,
        key: &ProvedKey,
        known: &KnownKey,
        ticket: Ticket,
        change: &Change,
    ) -> Result<(Payer, Option<Answer>)> {
        let right = demands::right(change);
        let (payer, is_allowed) = match right {
            Right::InLocker(name, any_of) => {
                let payer = self.payers.in_locker(known, Some(name));
                (payer, for_change(&known.caller, change).holds(payer.locker, any_of))
            }
            Right::AdminOrCreator(action) => {
                let is_admin = known.caller.require_admin(action).is_ok();
                (Payer::tenant(known.home), is_admin || known.caller.as_creator().is_some())
            }
            Right::Session => return Ok((Payer::tenant(known.home), None)),
            Right::Admin(action) => {
                known.caller.require_admin(action)?;
                return Ok((Payer::CLUSTER, None));
            }
        };
        if is_allowed {
            return Ok((payer, None));
        }
        let check = |state: &State| {
            let caller = access::caller(state.cluster(), &key.principal)?;
            let remembered = exactly_once::remembered(state.lockers(), &key.principal, ticket)?;
            match right {
                _ if remembered.is_some() => {}
                Right::InLocker(name, any_of) => {
                    access::authorize_locker(
                        state.cluster(),
                        &for_change(&caller, change),
                        name,
                        any_of,
                    )?;
                }
                Right::AdminOrCreator(action) if caller.as_creator().is_none() => {
                    caller.require_admin(action)?
                }
                _ => {}
            }
            Ok((payer, remembered))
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
