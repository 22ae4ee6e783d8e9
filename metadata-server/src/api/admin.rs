//! Serves the admin's work on the metadata servers themselves: members, backups and upgrades.

use std::sync::Arc;

use berth_metadata_state::audit::describe;
use berth_metadata_state::record::{Action, Answer, Principal};
use berth_protocol::Request;
use berth_protocol::metadata::Admin;
use berth_protocol::metadata::admin::{
    AddMember, AnnounceGateway, Backup, BeginRestore, RemoveMember, Restore,
};
use berth_transport::check_address;
use berth_types::version::kind;
use berth_types::{ErrorKind, Result};

use super::authenticate::{ProvedKey, Signer};
use super::response::respond;
use super::witness::Witness;
use crate::admin::{Backups, Upgrade};
use crate::encryption::Encryption;
use crate::monitoring::Checkups;
use crate::replicated::{ReplicatedState, refusal};

pub struct AdminRequests {
    pub replicated: Arc<ReplicatedState>,
    pub backups: Arc<Backups>,
    pub upgrade: Arc<Upgrade>,
    pub checkups: Arc<Checkups>,
    pub encryption: Arc<Encryption>,
    pub witness: Witness,
}

impl AdminRequests {
    pub async fn serve(&self, signer: &Signer, request: Admin) -> Answer {
        let described = describe::admin(&request);
        let is_polled = matches!(request, Admin::Backup(_));
        let outcome = self.carry_out(&signer.key, request).await;
        // A backup's frame is asked for again until it is ready.
        let is_unready = is_polled
            && outcome.as_ref().is_ok_and(|frame| *frame == Backup::encode_response(&None));
        if !is_unready {
            self.witness.administered(signer.requester(), described, outcome.as_ref().err());
        }
        outcome
    }

    async fn carry_out(&self, key: &ProvedKey, request: Admin) -> Answer {
        if key.principal != Principal::Admin {
            return Err(
                ErrorKind::Denied.because("only the admin's key may manage the metadata servers")
            );
        }
        match request {
            Admin::AddMember(add) => respond(add, |add| self.add_member(add)).await,
            Admin::RemoveMember(remove) => {
                respond(remove, |remove| self.remove_member(remove)).await
            }
            Admin::Backup(backup) => respond(backup, |backup| self.backups.frame(backup)).await,
            Admin::BeginRestore(begin) => respond(begin, |begin| self.begin_restore(begin)).await,
            Admin::Restore(restore) => respond(restore, |restore| self.restore(restore)).await,
            Admin::UpgradeStatus(status) => respond(status, |_| self.upgrade.status()).await,
            Admin::FinishUpgrade(finish) => respond(finish, |_| self.upgrade.finish()).await,
            Admin::AnnounceGateway(gateway) => {
                gateway.respond(|gateway| self.note_gateway(gateway))
            }
            Admin::EncryptionStatus(status) => respond(status, |_| self.encryption.status()).await,
            Admin::RotateMasterKey(rotate) => respond(rotate, |_| self.encryption.rotate()).await,
            Admin::ReportRefusals(report) => report.respond(|report| {
                self.witness.reported(report);
                Ok(())
            }),
            Admin::Checkup(checkup) => respond(checkup, |_| self.checkups.checkup()).await,
        }
    }

    fn note_gateway(&self, gateway: AnnounceGateway) -> Result<()> {
        self.upgrade.note_gateway(gateway.clone())?;
        if let Some(vitals) = gateway.vitals {
            self.checkups.note(kind::GATEWAY, &gateway.address, vitals);
        }
        Ok(())
    }

    async fn add_member(&self, AddMember { address }: AddMember) -> Result<()> {
        check_address(&address)?;
        let _no_activation = self.upgrade.hold_off().await;
        self.replicated.consensus().add_member(&address).await.map_err(refusal)
    }

    async fn remove_member(&self, RemoveMember { address_or_id }: RemoveMember) -> Result<()> {
        let is_named =
            |id, address: &str| address_or_id == address || address_or_id == format!("{id:016x}");
        self.replicated.consensus().remove_members(is_named).await.map_err(refusal)
    }

    async fn begin_restore(&self, BeginRestore { id }: BeginRestore) -> Result<bool> {
        self.replicated.propose(Action::BeginRestore(id)).await
    }

    async fn restore(&self, Restore { id, frame }: Restore) -> Result<()> {
        // A longer leap could bring the ids to where they differ from the old ones only in a role.
        let leap = rand::random_range(0..1 << 13);
        self.replicated.propose::<()>(Action::Restore { id, frame, leap }).await?;
        // After the last frame, this member must answer under the restored cluster's id.
        _ = self.replicated.refresh();
        Ok(())
    }
}
