//! Serves changes: checks what only the leader can check, adds what only it can choose, and
//! commits.
//!
//! The state encodes a change's response, as its session must remember those bytes for a retry.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::secret::random;
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::{self, MAY_SEND_BYTES};
use berth_metadata_state::cluster::{lockers, ownership};
use berth_metadata_state::record::{Action, Answer, LeaderInput, Principal};
use berth_protocol::Request;
use berth_protocol::metadata::change::{
    CreateKey, OpenLease, Put, PutLocked, PutPart, Splice, SpliceRows, Stage, StagePart,
    UpdateLockerV2,
};
use berth_protocol::metadata::session::{CloseSession, RenewSession};
use berth_protocol::metadata::{Change, Ticket};
use berth_protocol::write::{Subject, Written};
use berth_types::codec::{decode, encode};
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::id::SessionId;
use berth_types::locker::configure;
use berth_types::object::ObjectInfo;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use minicbor::bytes::ByteVec;

use super::authenticate::ProvedKey;
use super::key_secrets;
use crate::accounting::Accounts;
use crate::disks::Placer;
use crate::functions::{Attacher, Inspector};
use crate::replicated::ReplicatedState;
use crate::rule_book::RuleBook;
use crate::volume_guard::VolumeGuard;

pub struct Changes {
    pub replicated: Arc<ReplicatedState>,
    pub placer: Arc<Placer>,
    pub inspector: Inspector,
    pub attacher: Attacher,
    pub volume_guard: Arc<VolumeGuard>,
    pub accounts: Arc<Accounts>,
    pub rule_book: Arc<RuleBook>,
    pub default_replicas: u8,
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
}

impl AfterCommit {
    fn of(change: &Change) -> Self {
        let bytes_in =
            |pieces: &[Written]| pieces.iter().map(|it| u64::from(it.object_bytes())).sum();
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
            _ => Self::Nothing,
        }
    }
}

impl Changes {
    pub async fn serve(
        &self,
        key: &ProvedKey,
        ticket: Ticket,
        mut change: Change,
        bytes: usize,
    ) -> Answer {
        let who = &key.principal;
        if let Some((version, feature)) = change.needs() {
            self.replicated.require_active(version, &feature).await?;
        }
        self.check_receipts(&mut change)?;
        self.check_lower_quota(who, &change)?;
        self.volume_guard.admit(who, ticket, &change, bytes).await?;
        let input = self.leader_input(key, ticket.session, &mut change).await?;
        let after_commit = AfterCommit::of(&change);

        let action = Action::Change { principal: who.clone(), ticket, change, input };
        let answer = self.replicated.propose_encoded(action).await;
        let response = answer.map_err(|error| self.volume_guard.send_back_here(error))?;
        self.finish(key, after_commit, response)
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

    /// Checks that the disks really gave the receipts for a change's pieces. The MACs are then
    /// cleared, as the log has no use for them.
    fn check_receipts(&self, change: &mut Change) -> Result<()> {
        for written in pieces_of(change) {
            let keyring = self.replicated.keyring()?;
            let piece = written.piece;
            for receipt in &mut written.receipts {
                if !keyring.vouches(piece, receipt) {
                    let message = format!("no disk gave this receipt for piece {}", piece.id);
                    return Err(ErrorKind::Denied.because(message));
                }
                receipt.mac.clear();
            }
            if let Some(plain) = &mut written.plain {
                if !keyring.vouches_plain(piece, plain) {
                    let message = format!("no node encoded piece {} from those bytes", piece.id);
                    return Err(ErrorKind::Denied.because(message));
                }
                plain.mac.clear();
            }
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
            let caller = access::caller(state.cluster(), who)?;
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
        key: &ProvedKey,
        session: SessionId,
        change: &mut Change,
    ) -> Result<Option<LeaderInput>> {
        let who = &key.principal;
        let for_locker = LeaderInput::Locker {
            default_replicas: self.default_replicas,
            reservable_iops: self.reservable_iops,
        };
        Ok(Some(match change {
            Change::CreateLockerV2(_) | Change::UpdateLockerV2(_) | Change::CloneLocker(_) => {
                for_locker
            }
            Change::CreateLocker(_) | Change::UpdateLocker(_)
                if self.replicated.active_version() > FormatVersion::FIRST =>
            {
                for_locker
            }
            Change::CreateLocker(_) => LeaderInput::DefaultReplicas(self.default_replicas),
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
                LeaderInput::Code(self.inspector.inspect(who, session, put).await?)
            }
            Change::Attach(attach) => {
                LeaderInput::Attached(self.attacher.seal_calls(who, attach).await?)
            }
            _ => return Ok(None),
        }))
    }

    /// Chooses the disks that the lease's pieces will go to.
    async fn place_lease(&self, who: &Principal, lease: &OpenLease) -> Result<LeaderInput> {
        let place = |state: &State| {
            let caller = access::caller(state.cluster(), who)?;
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

/// The written pieces that `change` hands in.
fn pieces_of(change: &mut Change) -> &mut [Written] {
    match change {
        Change::Stage(Stage { pieces, .. })
        | Change::StagePart(StagePart { pieces, .. })
        | Change::Put(Put { pieces, .. })
        | Change::PutLocked(PutLocked { put: Put { pieces, .. }, .. })
        | Change::PutPart(PutPart { pieces, .. })
        | Change::Splice(Splice { pieces, .. })
        | Change::SpliceRows(SpliceRows { pieces, .. }) => pieces,
        _ => &mut [],
    }
}

/// A random key id. It is in upper case, as S3 tools expect, which also keeps ids apart from keys'
/// names.
fn new_key_id() -> String {
    format!("BK{}", hex::encode_upper(random::<12>()))
}
