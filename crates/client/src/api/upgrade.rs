//! Shows what the servers run, and finishes an upgrade.

use berth_protocol::metadata::peer::Introduce;
use berth_protocol::metadata::{Introduction, admin};
use berth_types::version::{self, FormatVersion, Software, UpgradeStatus, kind};
use berth_types::{ErrorKind, Result};
use futures_util::future::join_all;

use crate::{Client, MemberStatus};

impl Client {
    /// The cluster's active version, and what each server runs.
    pub async fn upgrade_status(&self) -> Result<UpgradeStatus> {
        match self.0.administer(admin::UpgradeStatus).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => self.ask_each_member().await,
            outcome => outcome,
        }
    }

    /// Activates the newest version that the servers run, after which no older release can serve
    /// this cluster. It fails with [`ErrorKind::Unsupported`], and names them, while any are
    /// [behind](UpgradeStatus::behind). With nothing newer to activate, it changes nothing.
    pub async fn finish_upgrade(&self) -> Result<UpgradeStatus> {
        match self.0.administer(admin::FinishUpgrade).await {
            Err(refusal) if refusal.kind() == ErrorKind::Unsupported => {
                // A leader of version 1 does not know the request, and so names nobody.
                version::require_none_behind(&self.upgrade_status().await?)?;
                Err(refusal)
            }
            outcome => outcome,
        }
    }

    /// Asks each member for its version, because a leader of version 1 cannot report on them. Such
    /// a leader does not hear the osd-nodes' versions either, so those stay unknown.
    async fn ask_each_member(&self) -> Result<UpgradeStatus> {
        let ask = async |member: &MemberStatus| {
            let answer = self.0.leader.call_at(&member.address, Introduce).await;
            let software = match answer {
                Ok(Introduction { software, .. }) => Some(software),
                Err(error) => (error.kind() == ErrorKind::Unsupported).then_some(Software::SILENT),
            };
            version::server(kind::MEMBER, &member.id, &member.address, software)
        };
        let cluster = self.status().await?;
        let mut status = UpgradeStatus::default();
        status.active = FormatVersion::FIRST.0;
        status.servers = join_all(cluster.members.iter().map(ask)).await;
        for disk in &cluster.disks {
            let mut node = version::server(kind::NODE, &disk.node, &disk.address, None);
            // Its version is unknown, so it would be wrong to name it as behind.
            node.required = false;
            if !status.servers.contains(&node) {
                status.servers.push(node);
            }
        }
        Ok(status)
    }
}
