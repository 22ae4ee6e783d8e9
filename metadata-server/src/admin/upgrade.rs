//! Finds out what each server runs, and activates a newer format version once all support it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::disks;
use berth_metadata_state::record::Action;
use berth_protocol::heartbeat::INTERVAL;
use berth_protocol::metadata::admin::AnnounceGateway;
use berth_types::error::{require, try_again};
use berth_types::version::{self, FormatVersion, ServerVersion, Software, UpgradeStatus, kind};
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::disks::Liveness;
use crate::replicated::{ReplicatedState, member_versions};

/// A node that has lost the leader goes on serving for 9 s, so it counts for this long after it was
/// taken out of service.
const NODE_COUNTS_MS: u64 = 10_000;
const GATEWAY_SILENCE: Duration = Duration::from_secs(6);
const GATEWAYS_MAX: usize = 1024;

pub struct Upgrade {
    replicated: Arc<ReplicatedState>,
    liveness: Arc<Liveness>,
    own_address: String,
    /// The version that this leader is about to activate, or 0. It answers no older node meanwhile.
    activating: AtomicU8,
    /// Held while an upgrade is being finished, or a member is being added.
    finishing: tokio::sync::Mutex<()>,
    /// By address, with when each last announced itself.
    gateways: Mutex<BTreeMap<String, (ServerVersion, Instant)>>,
}

impl Upgrade {
    pub fn new(
        replicated: Arc<ReplicatedState>,
        liveness: Arc<Liveness>,
        own_address: String,
    ) -> Self {
        Self {
            replicated,
            liveness,
            own_address,
            activating: AtomicU8::new(0),
            finishing: Default::default(),
            gateways: Mutex::default(),
        }
    }

    pub async fn status(&self) -> Result<UpgradeStatus> {
        if self.replicated.active_version() == FormatVersion::NONE {
            // A new cluster gets its version with its first command.
            self.replicated.propose::<()>(Action::Tick(0)).await?;
        }
        self.replicated.confirm_lead().await?;
        let members = member_versions(self.replicated.consensus()).await;
        let is_unheard_node = |server: &ServerVersion| {
            server.kind == kind::NODE && server.required && server.supports.is_none()
        };
        // A new leader waits to hear from the nodes, so as not to call them silent.
        loop {
            let status = self.status_with(members.clone())?;
            let term = self.replicated.leader_term();
            let is_new_leader = term.is_some_and(|term| self.liveness.is_new_leader(term));
            if !is_new_leader || !status.servers.iter().any(is_unheard_node) {
                return Ok(status);
            }
            sleep(INTERVAL / 5).await;
        }
    }

    /// Activates the newest format version, or names the servers that are behind.
    pub async fn finish(&self) -> Result<UpgradeStatus> {
        let _only_one = self.finishing.lock().await;
        let status = self.status().await?;
        version::require_none_behind(&status)?;
        let target = FormatVersion(status.target());
        if target.0 == status.active {
            return Ok(status);
        }
        self.activating.store(target.0, SeqCst);
        let outcome = self.activate(target).await;
        self.activating.store(0, SeqCst);
        outcome.inspect(|_| tracing::info!(version = target.0, "the upgrade is finished"))
    }

    /// Looks at every server a second time, and commits the activation. An old node that has
    /// arrived since the first look is either seen here, or turned away because of `activating`.
    async fn activate(&self, target: FormatVersion) -> Result<UpgradeStatus> {
        let members = member_versions(self.replicated.consensus()).await;
        version::require_none_behind(&self.status_with(members.clone())?)?;
        self.replicated.propose::<()>(Action::Activate(target)).await?;
        self.status_with(members)
    }

    /// Waits for an upgrade that is being finished, and keeps another from starting while the guard
    /// lives. A member that joined between the last look and the activation would be checked by
    /// neither.
    pub async fn hold_off(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.finishing.lock().await
    }

    /// Turns away an osd-node that is too old. A node exits when it is denied.
    pub fn admit_node(&self, software: &Software) -> Result<()> {
        let supports = software.supports;
        let active = self.replicated.active_version();
        if supports < active {
            return Err(ErrorKind::Denied.because(format!(
                "this osd-node supports version {supports}, and the cluster is at version {active}: \
                 run the newer release here"
            )));
        }
        if supports.0 < self.activating.load(SeqCst) {
            return Err(try_again(&self.own_address, "an upgrade is being finished".into()));
        }
        Ok(())
    }

    pub fn note_gateway(&self, gateway: AnnounceGateway) -> Result<()> {
        let AnnounceGateway { name, address, software, .. } = gateway;
        let text_bytes =
            name.len() + address.len() + software.release.as_ref().map_or(0, String::len);
        require(text_bytes <= 1024, || "a gateway's name and address are too long".into())?;
        let mut gateways = self.gateways.lock();
        gateways.retain(|_, (_, at)| at.elapsed() < GATEWAY_SILENCE);
        require(gateways.len() < GATEWAYS_MAX || gateways.contains_key(&address), || {
            format!("the leader keeps note of {GATEWAYS_MAX} gateways at most")
        })?;
        let server = version::server(kind::GATEWAY, &name, &address, Some(software));
        gateways.insert(address, (server, Instant::now()));
        Ok(())
    }

    /// The status of these `members`, and of the nodes and gateways as they were last heard.
    fn status_with(&self, members: Vec<ServerVersion>) -> Result<UpgradeStatus> {
        self.replicated.read_stale_even_if_restoring(|state| {
            let mut status = UpgradeStatus::default();
            status.active = state.globals().format_version.0;
            status.servers =
                [members, self.node_versions(state)?, self.gateway_versions()].concat();
            Ok(status)
        })
    }

    /// One entry for each osd-node, however many disks it has.
    fn node_versions(&self, state: &State) -> Result<Vec<ServerVersion>> {
        let mut nodes = BTreeMap::new();
        for disk in disks::all(state.cluster())?.iter().filter(|disk| !disk.is_replaced()) {
            let name = &disk.entry.node;
            let address = &disk.entry.address;
            let software = self.liveness.software(disk.entry.id);
            let may_serve = disk.in_service
                || software.is_some()
                || state.globals().now < disk.down_since.plus_ms(NODE_COUNTS_MS);
            let mut node = version::server(kind::NODE, name, address, software);
            node.required = may_serve;
            // A node may have left a disk out at its start, so the disk that says most speaks for
            // it.
            let known = nodes.entry((name.clone(), address.clone())).or_insert(node.clone());
            if (node.supports, node.required) > (known.supports, known.required) {
                *known = node;
            }
        }
        Ok(nodes.into_values().collect())
    }

    fn gateway_versions(&self) -> Vec<ServerVersion> {
        let gateways = self.gateways.lock();
        let live = gateways.values().filter(|(_, at)| at.elapsed() < GATEWAY_SILENCE);
        live.map(|(server, _)| server.clone()).collect()
    }
}
