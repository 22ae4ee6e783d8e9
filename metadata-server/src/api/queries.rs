//! Serves queries. Each is answered from one linearizable read of the state, but for the listings,
//! which take several steps.

use std::sync::Arc;

use berth_auth::capability::{Claims, CountedLease};
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{ANY_GRANT, Caller};
use berth_metadata_state::cluster::{keys, locker_access, scrubs, signers};
use berth_metadata_state::collection::{lifecycle, maps};
use berth_metadata_state::function::{attachments, catalog, chains};
use berth_metadata_state::lifecycle::rules;
use berth_metadata_state::multipart::parts;
use berth_metadata_state::object::{labels, read};
use berth_metadata_state::record::{Answer, Principal, Requester, version_name};
use berth_metadata_state::session::leases;
use berth_protocol::Request;
use berth_protocol::metadata::Query;
use berth_protocol::metadata::query::{Audit, AuditPage, Code, Lease, Parts, Ping};
use berth_protocol::overhead::Room;
use berth_protocol::read::Readable;
use berth_protocol::write::LeaseTerms;
use berth_types::ErrorKind;
use berth_types::Result;
use berth_types::function::common_scope;
use berth_types::key::Permission::FunExe;
use berth_types::object::ObjectInfo;
use berth_types::status::ClusterStatus;
use berth_types::tenant::Payer;
use berth_types::version::FormatVersion;

use super::asked::Asked;
use super::attribute_pages::AttributePages;
use super::authenticate::{Authenticator, Signer};
use super::key_secrets;
use super::listings::Listing;
use super::reads::Reads;
use super::response::respond;
use super::temporary_keys;
use crate::accounting::Accounts;
use crate::audit::AuditLog;
use crate::disks::{Capabilities, Liveness};
use crate::functions::Trust;
use crate::monitoring::Overview;
use crate::replicated::ReplicatedState;
use crate::rule_book::RuleBook;

pub struct Queries {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub capabilities: Capabilities,
    pub trust: Trust,
    pub accounts: Arc<Accounts>,
    pub overview: Overview,
    pub reads: Reads,
    pub authenticator: Arc<Authenticator>,
    pub audit_log: Arc<AuditLog>,
    pub rule_book: Arc<RuleBook>,
}

impl Queries {
    #[rustfmt::skip]
    pub async fn serve(&self, signer: &Signer, payer: Payer, query: &Query) -> Answer {
        let key = &signer.key;
        let who = Asked { who: signer.requester(), query };
        let listing = || Listing::new(&self.replicated, who);
        match query.clone() {
            Query::Locate(query) => respond(query, |query| self.reads.locate(who, query)).await,
            Query::Assume(query) => {
                Box::pin(respond(query, |query| temporary_keys::assume(&self.authenticator, key, query))).await
            }
            Query::Redeem(query) => {
                Box::pin(respond(query, |query| temporary_keys::redeem(&self.authenticator, key, query))).await
            }
            Query::Audit(query) => Box::pin(respond(query, |query| self.audit(who, query))).await,
            Query::Access(query) => self.look_up(who, query, |state, caller, query| {
                locker_access::info(state.cluster(), caller, query)
            }).await,
            Query::RowGroups(query) => {
                respond(query, |query| self.reads.locate_row_groups(who, query)).await
            }
            Query::Ping(query) => self.ping(who, query).await,
            Query::WhoPays(query) => self.look_up(who, query, |_, _, _| Ok(payer)).await,
            Query::List(query) => Box::pin(listing().list(query, &self.accounts)).await,
            Query::Status(query) => respond(query, |_| Box::pin(self.status(who))).await,
            Query::Scrub(query) => self.look_up(who, query, |state, caller, _| {
                caller.require_admin("see a scrub")?;
                Ok(scrubs::latest(state.cluster())?.report.into())
            }).await,
            Query::Key(query) => self.look_up(who, query, |state, caller, query| {
                let found = keys::named(state.cluster(), caller, &query.name_or_id)?;
                key_secrets::of_generated(self.replicated.keyring()?, key, found)
            }).await,
            Query::ImportedKey(query) => self.look_up(who, query, |state, caller, query| {
                let found = keys::named(state.cluster(), caller, &query.name_or_id)?;
                key_secrets::of_imported(self.replicated.keyring()?, key, found)
            }).await,
            Query::Locker(query) => self.look_up(who, query, |state, caller, query| {
                let locker = state.lockers().locker_of_view(caller, &query.name, ANY_GRANT)?;
                Ok(match caller.has_grant_in(locker.id) {
                    true => self.accounts.locker_info(locker, state.globals().placement_epoch),
                    false => locker.info_for_outsiders(),
                })
            }).await,
            Query::Lease(query) => self.look_up(who, query, |state, _, query| {
                self.lease_terms(state, who.who, query)
            }).await,
            Query::WriteChain(query) => self.look_up(who, query, |state, caller, query| {
                chains::id_for_write(state.lockers(), caller, query)
            }).await,
            Query::Stat(query) => self.look_up_object(who, query, |info| info, |state, caller, query| {
                read::stat(state.lockers(), caller, query)
            }).await,
            Query::Attributes(query) => self.look_up(who, query, |state, caller, query| {
                self.attribute_pages().attributes(state, caller, query.target)
            }).await,
            Query::Collection(query) => self.look_up(who, query, |state, caller, query| {
                lifecycle::info(state.lockers(), caller, query)
            }).await,
            Query::MapGet(query) => self.look_up(who, query, |state, caller, query| {
                maps::get(state.lockers(), caller, query)
            }).await,
            Query::Attachments(query) => self.look_up(who, query, |state, caller, query| {
                attachments::of_target(state.lockers(), caller, query.target)
            }).await,
            Query::Code(query) => self.look_up(who, query, |state, caller, query| {
                self.code(state, caller, query)
            }).await,
            Query::Signers(query) => self.look_up(who, query, |state, _, _| {
                signers::all(state.cluster())
            }).await,
            Query::Lifecycle(query) => {
                // The rules are sent as they are stored.
                let read = |state: &State, caller: &Caller| rules::get(state.lockers(), caller, query);
                self.read_as(who, read).await.map(Into::into)
            }
            Query::Describe(query) => self.look_up_object(who, query, |it| &mut it.info, |state, caller, query| {
                let view = query.locker.clone();
                let mut described = labels::describe(state.lockers(), caller, query)?;
                who.hide_tags(state, &view, &described.info.name, &mut described.labels)?;
                Ok(described)
            }).await,
            Query::BrowseObjects(query) => {
                Box::pin(respond(query, |query| listing().browse_objects(query))).await
            }
            Query::BrowseUploads(query) => {
                Box::pin(respond(query, |query| listing().browse_uploads(query))).await
            }
            Query::BrowseVersions(query) => {
                Box::pin(respond(query, |query| listing().browse_versions(query))).await
            }
            Query::Parts(query) => self.parts(who, query).await,
        }
    }

    /// Confirms the lead, decides on the caller, and has `read` find the
    /// response.
    async fn look_up<R: Request>(
        &self,
        who: Asked<'_>,
        query: R,
        read: impl FnOnce(&State, &Caller, R) -> Result<R::Response>,
    ) -> Answer {
        let response = self.read_as(who, |state, caller| read(state, caller, query)).await?;
        Ok(R::encode_response(&response))
    }

    /// As [`look_up`](Self::look_up), and adds the expiry of the object in the response.
    async fn look_up_object<R: Request>(
        &self,
        who: Asked<'_>,
        query: R,
        object_in: impl FnOnce(&mut R::Response) -> &mut ObjectInfo,
        read: impl FnOnce(&State, &Caller, R) -> Result<R::Response>,
    ) -> Answer {
        let mut response = self.read_as(who, |state, caller| read(state, caller, query)).await?;
        self.rule_book.add_expiry(object_in(&mut response));
        Ok(R::encode_response(&response))
    }

    async fn parts(&self, who: Asked<'_>, query: Parts) -> Answer {
        let locker = query.locker.clone();
        let read = |state: &State, caller: &Caller| parts::list(state.lockers(), caller, query);
        let (mut upload, parts) = self.read_as(who, read).await?;
        // The request has succeeded, and must not fail for the sake of this.
        upload.expiry = self.rule_book.expiry_of_upload(&locker, &upload).unwrap_or_default();
        Ok(Parts::encode_response(&(upload, parts)))
    }

    async fn read_as<T>(
        &self,
        who: Asked<'_>,
        read: impl FnOnce(&State, &Caller) -> Result<T>,
    ) -> Result<T> {
        let as_caller = |state: &State| read(state, &who.caller(state)?);
        self.replicated.read_linearizable(as_caller).await
    }

    async fn ping(&self, who: Asked<'_>, ping: Ping) -> Answer {
        // The admin can connect while a restore is unfinished, in order to run it again.
        if *who.who.principal == Principal::Admin {
            return respond(ping, |_| self.replicated.confirm_lead()).await;
        }
        self.look_up(who, ping, |_, _, _| Ok(())).await
    }

    async fn status(&self, who: Asked<'_>) -> Result<ClusterStatus> {
        let authorize =
            |state: &State| who.caller(state)?.require_admin("see the cluster's status");
        self.replicated.read_linearizable(authorize).await?;
        let lockers = self.replicated.all_lockers().await?;
        self.replicated.read_stale(|state| self.overview.status(state, &lockers))
    }

    async fn audit(&self, who: Asked<'_>, query: Audit) -> Result<AuditPage> {
        self.replicated.require_active(FormatVersion(2), "the audit log").await?;
        let caller = self.read_as(who, |_, caller| Ok(caller.clone())).await?;
        self.audit_log.search(who.who, &caller, query).await
    }

    /// Signs a write capability for each placement of a lease.
    fn lease_terms(&self, state: &State, who: Requester, query: Lease) -> Result<LeaseTerms> {
        let (locker, lease) = leases::authorize(state.lockers(), who, query.session, query.lease)?;
        if locker.data_key.is_some() && lease.is_encrypted.is_none() {
            return Err(ErrorKind::Expired.because("the locker has just begun to encrypt"));
        }
        let plan = &lease.plan;
        let expires = lease.writable_until;
        let chain = chains::get(state.lockers(), locker.id, lease.chain)?;
        let filter_count = chain.filter_count();
        let steps = chain.into_steps();
        self.trust.require(state, &steps)?;
        let keyring = self.replicated.keyring()?;

        let counted = self.accounts.uncommitted.room(&locker).map(|room| CountedLease {
            session: query.session,
            room_bytes: if let Room::Bytes(bytes) = room { bytes } else { 0 },
        });
        let data_key = lease.is_encrypted.and(locker.data_key);
        let issue =
            |claims| keyring.issue(&Claims { chain: lease.chain, counted, data_key, ..claims });
        let (replicated, coded) =
            self.capabilities.lease_claims(state, &locker, plan, query.lease, expires)?;
        let mut slow_disks = self.liveness.stragglers();
        slow_disks.retain(|slow| plan.placements.iter().any(|disks| disks.last() == Some(slow)));
        Ok(LeaseTerms {
            slow_disks,
            capabilities: replicated.into_iter().map(issue).collect(),
            coded: coded.into_iter().map(issue).collect(),
            valid_ms: expires.0.saturating_sub(state.globals().now.0),
            short: plan.is_short(),
            cut: common_scope(&steps[..filter_count], plan.stripe_bytes),
            chains_vary: locker.usage.chains_vary,
        })
    }

    fn code(&self, state: &State, caller: &Caller, query: Code) -> Result<Vec<Readable>> {
        let locker =
            state.lockers().locker_of_view(&caller.under_any_prefix(), &query.locker, &[FunExe])?;
        catalog::require_tenant(state.lockers(), &locker, &version_name(&query.name, query.hash))?;
        self.capabilities.code_readables(state, &query.name, query.hash)
    }

    fn attribute_pages(&self) -> AttributePages<'_> {
        AttributePages { liveness: &self.liveness, accounts: &self.accounts, trust: self.trust }
    }
}
