//! Serves queries. Each is answered from one linearizable read of the state.

use std::sync::Arc;

use berth_auth::capability::Claims;
use berth_metadata_state::{Answer, Caller, PLACEMENT_PIECES, Principal, State, version_name};
use berth_protocol::Request;
use berth_protocol::metadata::Query;
use berth_protocol::metadata::query::{Code, Lease, List, Ping};
use berth_protocol::read::Readable;
use berth_protocol::write::LeaseTerms;
use berth_types::Result;
use berth_types::function::common_scope;
use berth_types::id::PieceId;
use berth_types::key::Permission::FunExe;

use super::attribute_pages::AttributePages;
use super::authenticate::ProvedKey;
use super::reads::Reads;
use super::response::respond;
use crate::accounting::Accounts;
use crate::disks::{Capabilities, Liveness};
use crate::functions::Trust;
use crate::monitoring::Overview;
use crate::replicated::ReplicatedState;

pub struct Queries {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub capabilities: Capabilities,
    pub trust: Trust,
    pub accounts: Arc<Accounts>,
    pub overview: Overview,
    pub reads: Reads,
}

impl Queries {
    #[rustfmt::skip]
    pub async fn serve(&self, key: &ProvedKey, query: Query) -> Answer {
        let who = &key.principal;
        match query {
            Query::Locate(query) => respond(query, |query| self.reads.locate(who, query)).await,
            Query::RowGroups(query) => {
                respond(query, |query| self.reads.locate_row_groups(who, query)).await
            }
            Query::Ping(query) => self.ping(who, query).await,
            Query::List(query) => self.list(who, query).await,
            Query::Status(query) => self.look_up(who, query, |state, caller, _| {
                caller.require_admin("see the cluster's status")?;
                self.overview.status(state)
            }).await,
            Query::Scrub(query) => self.look_up(who, query, |state, caller, _| {
                caller.require_admin("see a scrub")?;
                Ok(state.scrub()?.report)
            }).await,
            Query::Key(query) => self.look_up(who, query, |state, caller, query| {
                let info = state.key_named(caller, &query.name_or_id)?;
                let secret = key.mask_secret_of(self.replicated.keyring()?, &info.id);
                Ok((info, secret))
            }).await,
            Query::Locker(query) => self.look_up(who, query, |state, caller, query| {
                Ok(self.accounts.locker_info(state.enter(caller, &query.name, &[])?))
            }).await,
            Query::Lease(query) => self.look_up(who, query, |state, _, query| {
                self.lease_terms(state, who, query)
            }).await,
            Query::WriteChain(query) => self.look_up(who, query, |state, caller, query| {
                state.write_chain_id(caller, &query.locker, &query.name)
            }).await,
            Query::Stat(query) => self.look_up(who, query, |state, caller, query| {
                state.stat(caller, &query.locker, &query.name)
            }).await,
            Query::Attributes(query) => self.look_up(who, query, |state, caller, query| {
                self.attribute_pages().attributes(state, caller, query.target)
            }).await,
            Query::Collection(query) => self.look_up(who, query, |state, caller, query| {
                state.collection_info(caller, &query.name)
            }).await,
            Query::MapGet(query) => self.look_up(who, query, |state, caller, query| {
                state.map_get(caller, &query.locker, &query.map, &query.key)
            }).await,
            Query::Attachments(query) => self.look_up(who, query, |state, caller, query| {
                state.attachments(caller, query.target)
            }).await,
            Query::Code(query) => self.look_up(who, query, |state, caller, query| {
                self.code(state, caller, query)
            }).await,
            Query::Signers(query) => self.look_up(who, query, |state, _, _| state.signers()).await,
            Query::Describe(query) => self.look_up(who, query, |state, caller, query| {
                state.describe(caller, &query.locker, &query.name, query.parts)
            }).await,
            Query::BrowseObjects(query) => self.look_up(who, query, |state, caller, query| {
                state.browse_objects(caller, &query.browse)
            }).await,
            Query::BrowseUploads(query) => self.look_up(who, query, |state, caller, query| {
                state.browse_uploads(caller, &query.browse, query.after_id)
            }).await,
            Query::Parts(query) => self.look_up(who, query, |state, caller, query| {
                let upload = (&*query.locker, &*query.name, query.upload);
                state.upload_parts(caller, upload, query.after, query.limit)
            }).await,
        }
    }

    /// Confirms the lead, checks that the caller's key still exists, and has `read` find the
    /// response.
    async fn look_up<R: Request>(
        &self,
        who: &Principal,
        query: R,
        read: impl FnOnce(&State, &Caller, R) -> Result<R::Response>,
    ) -> Answer {
        let read = |state: &State| read(state, &state.caller(who)?, query);
        self.replicated.read_linearizable(read).await.map(|response| R::encode_response(&response))
    }

    async fn ping(&self, who: &Principal, ping: Ping) -> Answer {
        // The admin can connect while a restore is unfinished, in order to run it again.
        if *who == Principal::Admin {
            return respond(ping, |_| self.replicated.confirm_lead()).await;
        }
        self.look_up(who, ping, |_, _, _| Ok(())).await
    }

    /// The state encodes the page, as the type of its items depends on the listing.
    async fn list(&self, who: &Principal, List { listing, cursor, limit }: List) -> Answer {
        let list = |state: &State| {
            let locker_info = |locker| self.accounts.locker_info(locker);
            state.list(&state.caller(who)?, listing, cursor, limit, locker_info)
        };
        self.replicated.read_linearizable(list).await
    }

    /// Signs a write capability for each placement of a lease.
    fn lease_terms(&self, state: &State, who: &Principal, query: Lease) -> Result<LeaseTerms> {
        let (locker, lease) = state.lease(who, query.session, query.lease)?;
        let plan = &lease.plan;
        let expires = lease.writable_until;
        let chain = state.chain(locker.id, lease.chain)?;
        self.trust.require(state, &chain.0)?;
        let keyring = self.replicated.keyring()?;
        let first_pieces = (query.lease.0..).step_by(PLACEMENT_PIECES as usize).map(PieceId);
        let mut capabilities = Vec::new();
        for (first, disks) in first_pieces.zip(&plan.placements) {
            let claims =
                self.capabilities.write_claims(state, &locker, plan, disks, first, expires)?;
            capabilities.push(keyring.issue(&Claims { chain: lease.chain, ..claims }));
        }
        Ok(LeaseTerms {
            capabilities,
            valid_ms: expires.0.saturating_sub(state.globals.now.0),
            short: plan.placements.iter().any(|disks| disks.len() < plan.replicas.into()),
            cut: common_scope(chain.filters(), plan.stripe_bytes),
            chains_vary: locker.chains_vary,
        })
    }

    fn code(&self, state: &State, caller: &Caller, query: Code) -> Result<Vec<Readable>> {
        let locker = state.enter(caller, &query.locker, &[FunExe])?;
        state.require_tenant(&locker, &version_name(&query.name, query.hash))?;
        self.capabilities.code_readables(state, &query.name, query.hash)
    }

    fn attribute_pages(&self) -> AttributePages<'_> {
        AttributePages { liveness: &self.liveness, accounts: &self.accounts, trust: self.trust }
    }
}
