//! Serves changes: checks what only the leader can check, adds what only it can choose, and
//! commits.
//!
//! The state encodes a change's response, as its session must remember those bytes for a retry.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::secret::random;
use berth_metadata_state::State;
use berth_metadata_state::audit::describe;
use berth_metadata_state::cluster::access::{self, MAY_SEND_BYTES};
use berth_metadata_state::cluster::{lockers, ownership};
use berth_metadata_state::policy;
use berth_metadata_state::record::{Action, Answer, LeaderInput, Principal, Requester, WrappedKey};
use berth_metadata_state::session::exactly_once;
use berth_policy::Policy;
use berth_protocol::Request;
use berth_protocol::heartbeat;
use berth_protocol::metadata::change::{
    AccessEdit, CloneLocker, CreateKey, CreateLocker, CreateLockerV2, OpenLease, Put, PutLocked,
    SetAccess, Splice, SpliceRows, UpdateLocker, UpdateLockerV2,
};
use berth_protocol::metadata::session::{CloseSession, RenewSession};
use berth_protocol::metadata::{Change, Ticket};
use berth_protocol::write::{Subject, Written};
use berth_types::Result;
use berth_types::codec::{decode, encode};
use berth_types::erasure::Erasure;
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::id::SessionId;
use berth_types::locker::names_redundancy;
use berth_types::locker::{NamedSettings, configure};
use berth_types::object::ObjectInfo;
use berth_types::version::FormatVersion;
use minicbor::bytes::ByteVec;

use super::admission::Payers;
use super::authenticate::{ProvedKey, Signer};
use super::key_secrets;
use super::witness::Witness;
use super::written;
use crate::accounting::Accounts;
use crate::accounting::Footprint;
use crate::disks::Placer;
use crate::encryption::Encryption;
use crate::functions::{Attacher, Inspector};
use crate::replicated::ReplicatedState;
use crate::rule_book::RuleBook;
use crate::volume_guard::VolumeGuard;

/// Every node that works has heard of a commit by then.
const NODES_HEAR_WITHIN: Duration = heartbeat::INTERVAL.saturating_mul(2);

pub struct Changes {
    pub encryption: Arc<Encryption>,
    pub payers: Arc<Payers>,
    pub witness: Witness,
    pub replicated: Arc<ReplicatedState>,
    pub placer: Arc<Placer>,
    pub inspector: Inspector,
    pub attacher: Attacher,
    pub volume_guard: Arc<VolumeGuard>,
    pub accounts: Arc<Accounts>,
    pub rule_book: Arc<RuleBook>,
    pub default_replicas: u8,
    pub default_erasure: Option<Erasure>,
    pub reservable_iops: u64,
    pub abandon_uploads_after: Duration,
}

/// What the leader has left to do once a change is committed.
enum AfterCommit {
    Nothing,
    /// Count a write of the whole object, whose size is in the response, and add its expiry.
    CountPut(Subject),
    /// Count a write of this many bytes, and add the object's expiry.
    CountSplice(Subject, u64),
    /// Count a write of this many bytes to a table.
    CountRows(Subject, u64),
    /// Add the expiry of the object that the response is, unless it is empty.
    AddExpiry,
    /// Add the new key's secret to the response. The state never holds one.
    AddSecret,
    /// Have the next request see the new settings of the locker with this name.
    ForgetLocker(String),
    /// Forget what has been written to the locker with this name.
    ForgetWrites(String),
}

impl AfterCommit {
    fn of(change: &Change) -> Self {
        match change {
            Change::Put(put) | Change::PutLocked(PutLocked { put, .. }) => {
                Self::CountPut(put.subject.clone())
            }
            Change::Splice(Splice { subject, pieces, .. }) => {
                Self::CountSplice(subject.clone(), bytes_in(pieces))
            }
            Change::SpliceRows(SpliceRows { subject, pieces, .. }) => {
                Self::CountRows(subject.clone(), bytes_in(pieces))
            }
            Change::CompleteUpload(_)
            | Change::CopyObject(_)
            | Change::MoveObject(_)
            | Change::Relabel(_) => Self::AddExpiry,
            Change::CreateKey(_) | Change::CreateKeyV2(_) => Self::AddSecret,
            Change::UpdateLocker(UpdateLocker { name, .. })
            | Change::UpdateLockerV2(UpdateLockerV2(UpdateLocker { name, .. }))
            | Change::SetAccess(SetAccess { locker: name, .. }) => Self::ForgetLocker(name.clone()),
            Change::DeleteLocker(delete) => Self::ForgetWrites(delete.name.clone()),
            _ => Self::Nothing,
        }
    }
}

impl Changes {
    pub async fn serve(
        &self,
        signer: &Signer,
        ticket: Ticket,
        mut change: Change,
        bytes: usize,
    ) -> Answer {
        let prepared = self.prepare(signer, ticket, &mut change, bytes).await;
        let input = prepared.inspect_err(|error| {
            self.witness.refused(signer.requester(), || describe::change(&change), error)
        })?;
        let after_commit = AfterCommit::of(&change);
        let taken_in = written::pieces_of(&mut change)
            .map(|(subject, pieces)| (subject.locker.clone(), Footprint::of_written(pieces)));
        let starts_encrypting =
            matches!(input, Some(LeaderInput::Locker { data_key: Some(_), .. }))
                && matches!(
                    change,
                    Change::UpdateLocker(_)
                        | Change::UpdateLockerV2(_)
                        | Change::PrepareEncryption(_)
                );

        let key = &signer.key;
        let has_origins = self.replicated.active_version() > FormatVersion::FIRST;
        let origin = signer.origin.clone().filter(|_| has_origins);
        let narrowing = key.narrowing.clone().map(Box::new);
        let action = Action::Change {
            principal: key.principal.clone(),
            ticket,
            change,
            input,
            origin,
            narrowing,
        };
        let answer = self.replicated.propose_encoded(action).await;
        let response = answer.map_err(|error| self.volume_guard.send_back_here(error))?;

        if let Some((locker, footprint)) = taken_in {
            self.accounts.traffic.count(&locker, |counts| counts.bytes_in += footprint.bytes);
            self.accounts.footprints.note_written(&locker, footprint);
        }
        if starts_encrypting {
            // A node that has yet to hear would still store a piece in the clear, under an old lease.
            tokio::time::sleep(NODES_HEAR_WITHIN).await;
        }
        self.finish(key, after_commit, response)
    }

    /// Makes every check that comes before the log, and gives the leader's part of the change.
    async fn prepare(
        &self,
        signer: &Signer,
        ticket: Ticket,
        change: &mut Change,
        bytes: usize,
    ) -> Result<Option<LeaderInput>> {
        let who = &signer.key.principal;
        if let Some((version, feature)) = change.needs() {
            self.replicated.require_active(version, &feature).await?;
        }
        self.take_in_pieces(change).await?;
        if let Err(refusal) = self.check_lower_quota(who, change) {
            // A change that has been applied must get its first answer.
            let remembered = |state: &State| exactly_once::remembered(state.lockers(), who, ticket);
            Box::pin(self.replicated.read_linearizable(remembered))
                .await?
                .ok_or(refusal)
                .map(drop)?;
        }
        self.volume_guard.admit(who, ticket, change, bytes).await?;
        self.leader_input(signer, ticket.session, change).await
    }

    pub async fn open_session(&self, key: &ProvedKey) -> Answer {
        self.replicated.propose_encoded(Action::OpenSession(key.principal.clone())).await
    }

    pub async fn renew_session(&self, key: &ProvedKey, request: RenewSession) -> Answer {
        let action = Action::RenewSession(key.principal.clone(), request.session);
        self.replicated.propose_encoded(action).await
    }

    pub async fn close_session(&self, key: &ProvedKey, request: CloseSession) -> Answer {
        let action = Action::CloseSession(key.principal.clone(), request.session);
        self.replicated.propose_encoded(action).await
    }

    /// Checks a change's pieces, and hides the values of encrypted ones that the log would hold.
    async fn take_in_pieces(&self, change: &mut Change) -> Result<()> {
        let Some((subject, pieces)) = written::pieces_of(change) else { return Ok(()) };
        for piece in pieces.iter_mut() {
            written::check_receipts(self.replicated.keyring()?, piece)?;
        }
        if !pieces.iter().any(written::has_values_to_seal) {
            return Ok(());
        }
        let find = |state: &State| lockers::named(state.cluster(), &subject.locker);
        let locker = Box::pin(self.replicated.read_linearizable(find)).await?;
        let ids = locker.and_then(|locker| Some((locker.id, locker.data_key?)));
        let (locker, id) = ids.ok_or_else(|| access::no_such_locker(&subject.locker))?;
        let key = Box::pin(self.encryption.data_key(locker, id)).await?;
        for piece in pieces.iter_mut().filter(|piece| written::has_values_to_seal(piece)) {
            written::seal_values(&key, piece);
        }
        Ok(())
    }

    /// Keeps a key from taking back the quota of a locker that it has filled with pieces which are
    /// not committed. Only the leader knows of those.
    fn check_lower_quota(&self, who: &Principal, change: &Change) -> Result<()> {
        let (Change::UpdateLocker(update) | Change::UpdateLockerV2(UpdateLockerV2(update))) =
            change
        else {
            return Ok(());
        };
        // The state refuses a change that names no locker of the key's own, or has bad options.
        let lowered = self.replicated.read_stale(|state| {
            let caller = access::identify(state.cluster(), who)?;
            let Some(mut locker) = lockers::own_locker(state.cluster(), &caller, &update.name)?
            else {
                return Ok(None);
            };
            let new = configure(locker.info(), &update.options)?.quota_bytes;
            let old = std::mem::replace(&mut locker.settings.quota_bytes, new);
            Ok((new.unwrap_or(u64::MAX) < old.unwrap_or(u64::MAX)).then_some(locker))
        });
        let Ok(Some(locker)) = lowered else { return Ok(()) };
        match self.accounts.uncommitted.bytes(locker.id) {
            0 => Ok(()),
            bytes => ownership::require_room_for_overhead(&locker, bytes),
        }
    }

    /// What the state needs for `change` and cannot work out itself: a setting, a random id, or
    /// something that takes I/O or the cluster's secret.
    async fn leader_input(
        &self,
        signer: &Signer,
        session: SessionId,
        change: &mut Change,
    ) -> Result<Option<LeaderInput>> {
        let key = &signer.key;
        let who = signer.requester();
        let for_locker = async |change: &Change| {
            self.new_data_key(change).await.map(|data_key| LeaderInput::Locker {
                default_replicas: self.default_replicas,
                default_erasure: self.default_erasure,
                reservable_iops: self.reservable_iops,
                data_key,
            })
        };
        Ok(Some(match change {
            Change::CreateLockerV2(_)
            | Change::UpdateLockerV2(_)
            | Change::CloneLocker(_)
            | Change::PrepareEncryption(_) => for_locker(change).await?,
            Change::CreateLocker(_) | Change::UpdateLocker(_)
                if self.replicated.active_version() > FormatVersion::FIRST =>
            {
                for_locker(change).await?
            }
            Change::SetAccess(SetAccess { locker, edit }) => LeaderInput::Policy(match edit {
                AccessEdit::Policy(Some(document)) => Policy::of_bucket(document, locker)?,
                _ => Policy::default(),
            }),
            Change::CreateLocker(CreateLocker { name, options }) => {
                let takes_default = !names_redundancy(options) && name != FUNCTIONS_LOCKER;
                if takes_default && self.default_erasure.is_some() {
                    let feature = "the default scheme of erasure coding";
                    self.replicated.require_active(FormatVersion(2), feature).await?;
                    return for_locker(change).await.map(Some);
                }
                LeaderInput::DefaultReplicas(self.default_replicas)
            }
            Change::CreateKey(_) => LeaderInput::KeyId(new_key_id()),
            Change::CreateKeyV2(create) => {
                if let Some(imported) = &mut create.imported {
                    key_secrets::take_in(self.replicated.keyring()?, key, imported)?;
                }
                LeaderInput::KeyId(new_key_id())
            }
            Change::BeginUpload(_) | Change::BeginLockedUpload(_) => {
                LeaderInput::UploadLife(self.abandon_uploads_after.as_millis() as u64)
            }
            Change::OpenLease(lease) => self.place_lease(who, lease).await?,
            Change::Put(put) if put.subject.locker == FUNCTIONS_LOCKER => {
                LeaderInput::Code(self.inspector.inspect(who.principal, session, put).await?)
            }
            Change::Attach(attach) => {
                LeaderInput::Attached(self.attacher.seal_calls(who, attach).await?)
            }
            _ => return Ok(None),
        }))
    }

    /// A key for the locker of `change`, if that is to encrypt and seems to have none.
    async fn new_data_key(&self, change: &Change) -> Result<Option<WrappedKey>> {
        let (name, encrypts) = match change {
            Change::PrepareEncryption(prepare) => (&prepare.locker, Some(true)),
            Change::CreateLocker(CreateLocker { name, options })
            | Change::CreateLockerV2(CreateLockerV2(CreateLocker { name, options }))
            | Change::UpdateLocker(UpdateLocker { name, options })
            | Change::UpdateLockerV2(UpdateLockerV2(UpdateLocker { name, options }))
            | Change::CloneLocker(CloneLocker { name, options, .. }) => {
                (name, NamedSettings::of(options).encrypt)
            }
            _ => return Ok(None),
        };
        let has_key = |state: &State| {
            Ok(lockers::named(state.cluster(), name)?
                .is_some_and(|locker| locker.data_key.is_some()))
        };
        if encrypts != Some(true) || self.replicated.read_stale(has_key)? {
            return Ok(None);
        }
        Box::pin(self.encryption.new_key()).await.map(Some)
    }

    /// Chooses the disks that the lease's pieces will go to.
    async fn place_lease(&self, who: Requester<'_>, lease: &OpenLease) -> Result<LeaderInput> {
        let place = |state: &State| {
            let caller =
                policy::caller(state.lockers(), who, policy::Request::Lease(&lease.locker))?;
            let caller = caller.under_any_prefix();
            let locker =
                access::authorize_locker(state.cluster(), &caller, &lease.locker, MAY_SEND_BYTES)?;
            Ok(LeaderInput::Placement(locker.id, self.placer.plan(state, &locker)?))
        };
        self.replicated.read_linearizable(place).await
    }

    /// Turns the state's response into the caller's.
    fn finish(&self, key: &ProvedKey, after_commit: AfterCommit, response: ByteVec) -> Answer {
        match after_commit {
            AfterCommit::Nothing => {}
            AfterCommit::ForgetLocker(name) => self.payers.forget_locker(&name),
            AfterCommit::ForgetWrites(name) => self.accounts.footprints.note_deleted(&name),
            AfterCommit::CountPut(subject) => {
                let info: <Put as Request>::Response = decode(&response)?;
                self.accounts.record_access(&subject.locker, &subject.name, info.size);
                if let Some(info) = self.with_expiry(info) {
                    return Ok(encode(&info).into());
                }
            }
            AfterCommit::CountSplice(subject, bytes) => {
                self.accounts.record_access(&subject.locker, &subject.name, bytes);
                let (offset, info): <Splice as Request>::Response = decode(&response)?;
                if let Some(info) = self.with_expiry(info) {
                    return Ok(Splice::encode_response(&(offset, info)));
                }
            }
            AfterCommit::CountRows(subject, bytes) => {
                self.accounts.record_access(&subject.locker, &subject.name, bytes);
            }
            AfterCommit::AddExpiry => {
                let info: Option<ObjectInfo> = decode(&response)?;
                if let Some(info) = info.and_then(|info| self.with_expiry(info)) {
                    return Ok(encode(&info).into());
                }
            }
            AfterCommit::AddSecret => {
                let id: String = decode(&response)?;
                let secret = key.mask_secret_of(self.replicated.keyring()?, &id);
                return Ok(CreateKey::encode_response(&(id, secret)));
            }
        }
        Ok(response)
    }

    /// Gives `None` if the object's locker has no rules, as the state's response then stands.
    fn with_expiry(&self, mut info: ObjectInfo) -> Option<ObjectInfo> {
        info.under_rules_of?;
        self.rule_book.add_expiry(&mut info);
        Some(info)
    }
}

fn bytes_in(pieces: &[Written]) -> u64 {
    pieces.iter().map(|written| u64::from(written.object_bytes())).sum()
}

/// A random key id. It is in upper case, as S3 tools expect, which also keeps ids apart from keys'
/// names.
fn new_key_id() -> String {
    format!("BK{}", hex::encode_upper(random::<12>()))
}
