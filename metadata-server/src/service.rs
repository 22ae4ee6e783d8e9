//! A request's way through the leader: authenticate, prepare, commit or read, answer.

use std::sync::Arc;
use std::time::Instant;

use berth_metadata_state::{
    Action, Answer, Choice, Principal, State, WRITERS, answer, version_name,
};
use berth_protocol::metadata::admin;
use berth_protocol::metadata::change;
use berth_protocol::metadata::query;
use berth_protocol::metadata::{Admin, Change, Introduction, Message, Query, Ticket};
use berth_protocol::write::{Subject, Written};
use berth_transport::{MemoryGuard, Peer, Reply, Service};
use berth_types::codec::decode;
use berth_types::error::require;
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::key::Permission::FunExe;
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::object::ObjectInfo;
use berth_types::version::Software;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use minicbor::bytes::{ByteArray, ByteVec};

use crate::authenticate::{Visitor, new_key_id};
use crate::member::{Member, refusal};
use crate::reads::Read;

impl Service for Member {
    type Request = Message;
    type Caller = Visitor;
    type Admitted = (Message, MemoryGuard);

    fn caller(&self, peer: Peer) -> Visitor {
        Visitor::new(peer)
    }

    async fn admit(
        &self,
        visitor: &Visitor,
        request: Message,
        payload: usize,
    ) -> Result<Self::Admitted> {
        require(payload == 0, || "object bytes go to an osd-node, not a metadata server".into())?;
        match self.let_in(visitor, &request).await {
            Ok(memory) => Ok((request, memory)),
            Err(error) => Err(self.redirect(error).await),
        }
    }

    async fn call(
        self: Arc<Self>,
        visitor: Arc<Visitor>,
        (request, memory): Self::Admitted,
        _: Bytes,
    ) -> Result<Reply> {
        let (meter, started) = (self.metrics.meter(&request), Instant::now());
        let outcome = self.serve(&visitor, request).await;
        meter.record(started.elapsed(), outcome.as_ref().err());
        match outcome {
            Ok(answer) => Ok(Reply { memory, ..Reply::encoded(answer.into()) }),
            Err(error) => Err(self.redirect(error).await),
        }
    }
}

/// The object that `change` writes, and how many bytes, unless that is all of it.
fn access(change: &Change) -> Option<(Subject, Option<u64>)> {
    match change {
        Change::Put(change::Put { subject, .. }) => Some((subject.clone(), None)),
        Change::Splice(change::Splice { subject, pieces, .. })
        | Change::SpliceRows(change::SpliceRows { subject, pieces, .. }) => Some((
            subject.clone(),
            Some(pieces.iter().map(|written| u64::from(written.object_bytes())).sum()),
        )),
        _ => None,
    }
}

impl Member {
    /// Checks who sends `request`, and takes the memory for its reply.
    async fn let_in(&self, visitor: &Visitor, request: &Message) -> Result<MemoryGuard> {
        match (request, &visitor.peer) {
            (Message::Raft(_) | Message::Introduce, Peer::Server) => {}
            (Message::Heartbeat(_) | Message::Allowance(..) | Message::Node(_), Peer::Server) => {
                self.require_lead()?
            }
            (
                Message::Raft(_)
                | Message::Heartbeat(_)
                | Message::Allowance(..)
                | Message::Node(_),
                _,
            ) => {
                return Err(ErrorKind::Denied.because("only this cluster's servers may send that"));
            }
            (
                Message::Introduce
                | Message::Admin(Admin::Backup(admin::Backup { salvage: true, .. })),
                _,
            ) => {
                visitor.prove(self)?;
            }
            _ => {
                self.require_lead()?;
                // A member that has just taken the lead may not know yet which keys it was restored with.
                if visitor.prove(self).is_err() {
                    self.read(|_| Ok(())).await?;
                }
                let who = &visitor.prove(self)?.0;
                if let Message::Query(query) = request {
                    return Ok(self.replies.reserve(&visitor.budget, who, query).await);
                }
            }
        }
        Ok(None)
    }

    async fn serve(self: &Arc<Self>, visitor: &Visitor, request: Message) -> Answer {
        let principal = || visitor.prove(self).map(|(principal, _)| principal.clone());
        let action = match request {
            Message::Query(query) => return self.query(visitor, query).await,
            Message::Change(ticket, change) => return self.change(visitor, ticket, change).await,
            Message::Heartbeat(heartbeat) => return self.hear(heartbeat).await.map(answer),
            Message::Allowance(locker, bytes) => return self.allow(locker, bytes).map(answer),
            Message::Admin(request) => return self.administer(&principal()?, request).await,
            Message::Node(query) => return self.answer_node(query).await,
            Message::Introduce => {
                let members = self.consensus.status().members;
                let members = members.into_iter().map(|member| member.address).collect();
                return Ok(answer(Introduction { software: Software::own(), members }));
            }
            Message::Raft(message) => {
                return match self.consensus.handle(Vec::from(message).into()).await {
                    Ok(reply) => Ok(answer(ByteVec::from(Vec::from(reply)))),
                    Err(error) => Err(ErrorKind::Other.because(error.to_string())),
                };
            }
            Message::OpenSession => Action::OpenSession(principal()?),
            Message::RenewSession(id) => Action::RenewSession(principal()?, id),
            Message::CloseSession(id) => Action::CloseSession(principal()?, id),
        };
        self.check_key(&principal()?).await?;
        self.propose_encoded(action).await
    }

    /// Keeps a revoked key's requests out of the log. The state checks again when it applies one.
    async fn check_key(&self, who: &Principal) -> Result<()> {
        let check = |state: &State| state.caller(who).map(drop);
        if *who == Principal::Admin || self.peek(check).is_ok() {
            return Ok(());
        }
        self.read(check).await
    }

    async fn query(&self, visitor: &Visitor, query: Query) -> Answer {
        let (who, secret) = visitor.prove(self)?;
        // The admin can connect while a restore is unfinished, to run it again.
        if matches!((&query, who), (Query::Ping(query::Ping), Principal::Admin)) {
            return self.consensus.read_barrier().await.map(answer).map_err(refusal);
        }
        if let Query::Key(query::Key { name_or_id: name }) = &query {
            let info = self.read(|state| state.key_named(&state.caller(who)?, name)).await?;
            let masked = secret.mask(&info.id, self.keyring()?.access_secret(&info.id));
            return Ok(answer((info, ByteArray::from(masked))));
        }
        if let Query::Locate(query::Locate { locker, name, range, resume, reading }) = query {
            return self
                .locate(who, Read { locker, name, range, resume, reading })
                .await
                .map(answer);
        }
        if let Query::RowGroups(query::RowGroups { locker, name, wanted, resume }) = query {
            return self.groups(who, (&locker, &name), wanted, resume).await.map(answer);
        }
        self.read(|state| self.look_up(state, who, query)).await
    }

    fn look_up(&self, state: &State, who: &Principal, query: Query) -> Answer {
        let caller = &state.caller(who)?;
        Ok(match query {
            Query::Ping(query::Ping) => answer(()),
            Query::Status(query::Status) => {
                caller.require_admin("see the cluster's status")?;
                answer(self.status(state)?)
            }
            Query::Locker(query::Locker { name }) => {
                answer(self.locker_info(state.enter(caller, &name, &[])?))
            }
            Query::List(query::List { listing, cursor, limit }) => {
                state.list(caller, listing, cursor, limit, |locker| self.locker_info(locker))?
            }
            Query::Stat(query::Stat { locker, name }) => {
                answer(state.stat(caller, &locker, &name)?)
            }
            Query::Lease(query::Lease { session, lease: id }) => {
                answer(self.lease_terms(state, who, session, id)?)
            }
            Query::Attributes(query::Attributes { target }) => {
                answer(self.attributes(state, caller, target)?)
            }
            Query::Collection(query::Collection { name }) => {
                answer(state.collection_info(caller, &name)?)
            }
            Query::MapGet(query::MapGet { locker, map, key }) => {
                answer(state.map_get(caller, &locker, &map, &key)?)
            }
            Query::WriteChain(query::WriteChain { locker, name }) => {
                answer(state.write_chain_id(caller, &locker, &name)?)
            }
            Query::Attachments(query::Attachments { target }) => {
                answer(state.attachments(caller, target)?)
            }
            Query::Code(query::Code { locker, name, hash }) => {
                state.require_tenant(
                    &state.enter(caller, &locker, &[FunExe])?,
                    &version_name(&name, hash),
                )?;
                answer(self.code_readables(state, &name, hash)?)
            }
            Query::Scrub(query::Scrub) => {
                caller.require_admin("see a scrub")?;
                answer(state.scrub()?.report)
            }
            Query::Describe(query::Describe { locker, name, parts }) => {
                answer(state.describe(caller, &locker, &name, parts)?)
            }
            Query::BrowseObjects(query::BrowseObjects { browse }) => {
                answer(state.browse_objects(caller, &browse)?)
            }
            Query::BrowseUploads(query::BrowseUploads { browse, after_id: id }) => {
                answer(state.browse_uploads(caller, &browse, id)?)
            }
            Query::Parts(query::Parts { locker, name, upload, after, limit }) => {
                answer(state.upload_parts(caller, (&locker, &name, upload), after, limit)?)
            }
            Query::Signers(query::Signers) => answer(state.signers()?),
            Query::Locate(_) | Query::RowGroups(_) | Query::Key(_) => {
                unreachable!("`query` answers it")
            }
        })
    }

    async fn change(&self, visitor: &Visitor, ticket: Ticket, mut change: Change) -> Answer {
        let (principal, secret) = visitor.prove(self)?;
        self.check_key(principal).await?;
        if let Some((version, feature)) = change.needs() {
            self.require_active(version, &feature).await?;
        }
        let choice = match &mut change {
            Change::CreateLocker(_) => Some(Choice::DefaultReplicas(self.config.default_replicas)),
            Change::CreateKey(_) => Some(Choice::KeyId(new_key_id())),
            Change::BeginUpload(_) => {
                Some(Choice::UploadLife(self.config.abandon_uploads_after.as_millis() as u64))
            }
            Change::OpenLease(change::OpenLease { locker: name, object: _ }) => {
                let plan = |state: &State| {
                    let locker = state.enter(&state.caller(principal)?, name, WRITERS)?;
                    Ok(Choice::Placement(locker.id, self.plan(state, &locker)?))
                };
                Some(self.read(plan).await?)
            }
            Change::Put(change::Put { subject, pieces, attributes, .. })
                if subject.locker == FUNCTIONS_LOCKER =>
            {
                pieces.iter_mut().try_for_each(|written| self.check_receipts(written))?;
                let code =
                    self.inspect(principal, ticket.session, &subject.name, pieces, attributes);
                Some(Choice::Code(code.await?))
            }
            Change::Attach(change::Attach { calls, .. }) => {
                check_count("functions attached to one thing", calls.len(), CHAIN_MAX)?;
                let sealed = std::mem::take(calls)
                    .into_iter()
                    .map(|(call, trigger)| self.seal(call, trigger));
                let all: Vec<_> = sealed.collect::<Result<_>>()?;
                // The key of a misspelt cipher must not reach the log.
                self.read(|state| all.iter().try_for_each(|new| state.resolve(new).map(drop)))
                    .await?;
                Some(Choice::Attached(all))
            }
            Change::Stage(change::Stage { pieces, .. })
            | Change::Put(change::Put { pieces, .. })
            | Change::PutPart(change::PutPart { pieces, .. })
            | Change::SpliceRows(change::SpliceRows { pieces, .. })
            | Change::Splice(change::Splice { pieces, .. }) => {
                pieces.iter_mut().try_for_each(|written| self.check_receipts(written))?;
                None
            }
            _ => None,
        };
        let access = access(&change);
        let makes_key = matches!(change, Change::CreateKey(_));
        let action = Action::Change { principal: principal.clone(), ticket, change, choice };
        let answered = self.propose_encoded(action).await?;
        if let Some((subject, bytes)) = access {
            let bytes =
                bytes.map_or_else(|| decode(&answered).map(|info: ObjectInfo| info.size), Ok)?;
            self.accesses.record(&subject.locker, &subject.name, bytes, self.uptime());
        }
        if !makes_key {
            return Ok(answered);
        }
        let id: String = decode(&answered)?;
        let masked = secret.mask(&id, self.keyring()?.access_secret(&id));
        Ok(answer((id, ByteArray::from(masked))))
    }

    fn check_receipts(&self, written: &mut Written) -> Result<()> {
        let keyring = self.keyring()?;
        for receipt in &mut written.receipts {
            if !keyring.vouches(written.piece, receipt) {
                let message = format!("no disk gave this receipt for piece {}", written.piece.id);
                return Err(ErrorKind::Denied.because(message));
            }
            receipt.mac.clear();
        }
        if let Some(plain) = &mut written.plain {
            if !keyring.vouches_plain(written.piece, plain) {
                let message =
                    format!("no node encoded piece {} from those bytes", written.piece.id);
                return Err(ErrorKind::Denied.because(message));
            }
            plain.mac.clear();
        }
        Ok(())
    }
}
