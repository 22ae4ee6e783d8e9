//! The version gate: which version commands are stamped with, what each server runs, and the
//! activation of a newer version.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use berth_metadata_state::{Action, State};
use berth_protocol::heartbeat::INTERVAL;
use berth_types::error::{require, try_again};
use berth_types::version::{self, FormatVersion, ServerVersion, Software, UpgradeStatus, kind};
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::member::{Member, refusal};

/// A node that has lost the leader goes on serving for 9 s, so it counts for this long after it was
/// taken out of service.
const NODE_COUNTS_MS: u64 = 10_000;
const GATEWAY_SILENCE: Duration = Duration::from_secs(6);
const GATEWAYS_MAX: usize = 1024;
/// How long a new cluster waits for every member to say what it runs.
const FOUNDING_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Gate {
    /// The active version as this member last read it. It only rises, so an old reading is safe.
    active: AtomicU8,
    /// The version that this leader is about to activate. It answers no older node meanwhile.
    activating: AtomicU8,
    finishing: tokio::sync::Mutex<()>,
    /// The version that this member chose for a new cluster, and in which term.
    founding: tokio::sync::Mutex<Option<(u64, FormatVersion)>>,
    /// By address, with when each last announced itself.
    gateways: Mutex<BTreeMap<String, (ServerVersion, Instant)>>,
}

impl Gate {
    pub fn active(&self) -> FormatVersion {
        FormatVersion(self.active.load(SeqCst))
    }

    pub fn note_gateway(&self, name: &str, address: String, software: Software) -> Result<()> {
        let text_bytes =
            name.len() + address.len() + software.release.as_ref().map_or(0, String::len);
        require(text_bytes <= 1024, || "a gateway's name and address are too long".into())?;
        let mut gateways = self.gateways.lock();
        gateways.retain(|_, (_, at)| at.elapsed() < GATEWAY_SILENCE);
        require(gateways.len() < GATEWAYS_MAX || gateways.contains_key(&address), || {
            format!("the leader keeps note of {GATEWAYS_MAX} gateways at most")
        })?;
        let server = version::server(kind::GATEWAY, name, &address, Some(software));
        gateways.insert(address, (server, Instant::now()));
        Ok(())
    }

    fn gateways(&self) -> Vec<ServerVersion> {
        let gateways = self.gateways.lock();
        let live = gateways.values().filter(|(_, at)| at.elapsed() < GATEWAY_SILENCE);
        live.map(|(server, _)| server.clone()).collect()
    }
}

impl Member {
    /// Takes note of the version in a state that has just been read.
    pub fn note_active(&self, version: FormatVersion) {
        if version > self.gate.active() {
            self.gate.active.fetch_max(version.0, SeqCst);
            self.consensus.require_version(version.0);
        }
    }

    /// Refuses `feature` until `version` is active. The check has to come before the log, where an
    /// older member would stop at what it cannot decode.
    pub async fn require_active(&self, version: FormatVersion, feature: &str) -> Result<()> {
        if self.gate.active() >= version {
            return Ok(());
        }
        self.read(|state| state.globals.version.require(version, feature)).await
    }

    /// The version to stamp `action` with.
    pub async fn stamp(&self, action: &Action) -> Result<FormatVersion> {
        match (action, self.gate.active()) {
            (Action::Activate(version), _) => Ok(*version),
            (_, FormatVersion::NONE) => Box::pin(self.founding_version()).await,
            (_, active) => Ok(active),
        }
    }

    /// The version of a cluster whose state seems to be empty. If it truly is, the first command
    /// sets it: to the newest that every member supports.
    async fn founding_version(&self) -> Result<FormatVersion> {
        let mut founding = self.gate.founding.lock().await;
        // The state may only be behind the log, which has to be ruled out.
        self.consensus.read_barrier().await.map_err(refusal)?;
        let stored = self.peek_even_if_restoring(|state| Ok(state.globals.version))?;
        if stored != FormatVersion::NONE {
            return Ok(stored);
        }
        let term = self.consensus.status().term;
        if let Some((_, chosen)) = founding.filter(|(chosen_in, _)| *chosen_in == term) {
            return Ok(chosen);
        }
        let began = Instant::now();
        let least = loop {
            let members = self.member_versions().await;
            match members.iter().map(|member| member.supports).min().flatten() {
                Some(least) => break FormatVersion(least),
                None if began.elapsed() > FOUNDING_PATIENCE => break FormatVersion::FIRST,
                None => sleep(INTERVAL).await,
            }
        };
        *founding = Some((term, least));
        Ok(least)
    }

    /// Turns away an osd-node that is too old. A node exits when it is denied.
    pub fn admit_node(&self, software: &Software) -> Result<()> {
        let (supports, active) = (software.supports, self.gate.active());
        if supports < active {
            return Err(ErrorKind::Denied.because(format!(
                "this osd-node supports version {supports}, and the cluster is at version {active}: \
                 run the newer release here"
            )));
        }
        if supports.0 < self.gate.activating.load(SeqCst) {
            return Err(try_again(&self.config.address, "an upgrade is being finished".into()));
        }
        Ok(())
    }

    pub async fn upgrade_status(&self) -> Result<UpgradeStatus> {
        if self.gate.active() == FormatVersion::NONE {
            // A new cluster gets its version with its first command.
            self.propose::<()>(Action::Tick(0)).await?;
        }
        self.consensus.read_barrier().await.map_err(refusal)?;
        let members = self.member_versions().await;
        // A new leader has yet to hear from the nodes.
        loop {
            let status = self.with_other_servers(members.clone())?;
            let is_unheard = |server: &ServerVersion| {
                server.kind == kind::NODE && server.required && server.supports.is_none()
            };
            let term = self.consensus.leader_term();
            let is_new = term.is_some_and(|term| self.sightings.is_new_leader(term));
            if !is_new || !status.servers.iter().any(is_unheard) {
                return Ok(status);
            }
            sleep(INTERVAL / 5).await;
        }
    }

    pub async fn finish_upgrade(&self) -> Result<UpgradeStatus> {
        let _only_one = self.gate.finishing.lock().await;
        let status = self.upgrade_status().await?;
        version::require_none_behind(&status)?;
        let target = FormatVersion(status.target());
        if target.0 == status.active {
            return Ok(status);
        }
        // An old node that arrives now is either turned away, or seen by the second look.
        self.gate.activating.store(target.0, SeqCst);
        let activate = async {
            let members = self.member_versions().await;
            version::require_none_behind(&self.with_other_servers(members.clone())?)?;
            self.propose::<()>(Action::Activate(target)).await?;
            self.with_other_servers(members)
        };
        let outcome = activate.await;
        self.gate.activating.store(0, SeqCst);
        outcome.inspect(|_| tracing::info!(version = target.0, "the upgrade is finished"))
    }

    /// Asks each member, learners too, what it runs at this moment.
    async fn member_versions(&self) -> Vec<ServerVersion> {
        let mut answers = self.consensus.ask_software().await;
        let raft = self.consensus.status();
        let describe = |member: &berth_consensus::Member| {
            let software = match member.id == raft.member_id {
                true => Some(Software::own()),
                false => answers.remove(&member.id).map(|answer| Software {
                    release: answer.release,
                    supports: FormatVersion(answer.supports),
                }),
            };
            version::server(kind::MEMBER, &format!("{:016x}", member.id), &member.address, software)
        };
        raft.members.iter().map(describe).collect()
    }

    fn with_other_servers(&self, members: Vec<ServerVersion>) -> Result<UpgradeStatus> {
        self.peek_even_if_restoring(|state| {
            let mut status = UpgradeStatus::default();
            status.active = state.globals.version.0;
            status.servers = [members, self.node_versions(state)?, self.gate.gateways()].concat();
            Ok(status)
        })
    }

    /// One entry for each osd-node, however many disks it has.
    fn node_versions(&self, state: &State) -> Result<Vec<ServerVersion>> {
        let mut nodes = BTreeMap::new();
        for disk in state.disks()?.iter().filter(|disk| !disk.is_replaced()) {
            let (name, address) = (&disk.entry.node, &disk.entry.address);
            let software = self.sightings.software(disk.entry.id);
            let may_serve = disk.in_service
                || software.is_some()
                || state.globals.now < disk.down_since.plus_ms(NODE_COUNTS_MS);
            let mut node = version::server(kind::NODE, name, address, software);
            node.required = may_serve;
            // A disk that its node has left out says nothing about that node.
            let known = nodes.entry((name.clone(), address.clone())).or_insert(node.clone());
            if (node.supports, node.required) > (known.supports, known.required) {
                *known = node;
            }
        }
        Ok(nodes.into_values().collect())
    }
}
