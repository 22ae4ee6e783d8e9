//! One running member: its way to the replicated state, and what it holds in memory beside it.

use std::sync::OnceLock;

use berth_auth::keyring::Keyring;
use berth_consensus::{Consensus, Refused};
use berth_metadata_state::{Action, Answer, Command, State};
use berth_protocol::osd;
use berth_transport::Pool;
use berth_types::codec::{Decodable, decode, encode};
use berth_types::error::not_leader;
use berth_types::id::ClusterId;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use prometheus::Registry;
use tokio::time::Instant;

use crate::Config;
use crate::accesses::Accesses;
use crate::admin::Backups;
use crate::authenticate::Admin;
use crate::delivery::Delivery;
use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::placement::Charges;
use crate::repair::Progress;
use crate::replies::KeyBudgets;
use crate::sightings::Sightings;
use crate::upgrade::Gate;

pub struct Member {
    pub config: Config,
    pub admin: Admin,
    pub consensus: Consensus,
    pub sightings: Sightings,
    pub charges: Charges,
    pub delivery: Delivery,
    pub limits: Limits,
    pub accesses: Accesses,
    pub metrics: Metrics,
    pub repair: Progress,
    pub backups: Backups,
    pub gate: Gate,
    pub replies: KeyBudgets,
    /// Connections to the osd-nodes.
    pub disks: Pool,
    /// Held while a function that is being put is in memory.
    pub inspecting: tokio::sync::Mutex<()>,
    started: Instant,
    identity: OnceLock<(ClusterId, Keyring)>,
    /// Takes the place of `identity` once the state says that it came from a backup.
    restored: OnceLock<(ClusterId, Keyring)>,
}

pub fn refusal(refused: Refused) -> Error {
    match refused {
        Refused::NotLeader { leader } => not_leader(leader),
        Refused::Unavailable(cause) => ErrorKind::Unavailable.because(cause),
        Refused::Unsafe(cause) => ErrorKind::Invalid.because(cause),
    }
}

impl Member {
    pub fn new(
        config: Config,
        admin: Admin,
        consensus: Consensus,
        registry: &Registry,
    ) -> Result<Self> {
        let metrics =
            Metrics::new(registry).map_err(|e| ErrorKind::Other.because(e.to_string()))?;
        Ok(Self {
            disks: config.security.pool(),
            inspecting: Default::default(),
            config,
            admin,
            consensus,
            sightings: Sightings::default(),
            charges: Charges::default(),
            delivery: Delivery::default(),
            limits: Limits::default(),
            accesses: Accesses::new(),
            metrics,
            started: Instant::now(),
            identity: OnceLock::new(),
            restored: OnceLock::new(),
            repair: Progress::default(),
            backups: Backups::default(),
            gate: Gate::default(),
            replies: KeyBudgets::default(),
        })
    }

    /// The clock of the load windows and limits, in seconds.
    pub fn uptime(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    fn identity(&self) -> Result<&(ClusterId, Keyring)> {
        if let Some(identity) = self.restored.get().or(self.identity.get()) {
            return Ok(identity);
        }
        let id = self.consensus.cluster_id().ok_or_else(|| not_leader(None))?.into();
        Ok(self
            .identity
            .get_or_init(|| (id, Keyring::new(&self.config.security.cluster_secret, id))))
    }

    pub fn cluster_id(&self) -> Result<ClusterId> {
        Ok(self.identity()?.0)
    }

    pub fn keyring(&self) -> Result<&Keyring> {
        Ok(&self.identity()?.1)
    }

    /// Sends the caller on, unless this member believes that it leads.
    pub fn require_lead(&self) -> Result<()> {
        match self.consensus.leader_term() {
            Some(_) => Ok(()),
            None => Err(not_leader(self.consensus.status().leader)),
        }
    }

    /// While this member hands over the lead, holds a caller that is to be sent on until there is a
    /// leader to send it to. It would otherwise go to and fro, with ever longer pauses.
    pub async fn redirect(&self, error: Error) -> Error {
        match error.kind() == ErrorKind::NotLeader && self.consensus.is_leaving() {
            true => not_leader(self.consensus.settled_leader().await),
            false => error,
        }
    }

    /// Commits `action`, and returns its encoded answer.
    pub async fn propose_encoded(&self, action: Action) -> Answer {
        let stamp = self.stamp(&action).await?;
        let unix_ms = berth_world::unix_ms();
        let read_ms = self.config.capability_ttl.as_millis() as u64;
        match self.consensus.propose(Command { unix_ms, read_ms, action }.to_bytes(stamp)).await {
            Ok(answer) => decode(&answer)?,
            Err(Refused::Unavailable(cause)) => Err(ErrorKind::OutcomeUnknown.because(cause)),
            Err(refused) => Err(refusal(refused)),
        }
    }

    pub async fn propose<T: Decodable>(&self, action: Action) -> Result<T> {
        decode(&self.propose_encoded(action).await?)
    }

    /// Reads a state that holds every change answered before now.
    pub async fn read<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.consensus.read_barrier().await.map_err(refusal)?;
        self.peek(read)
    }

    /// Reads a committed state, which may be an old one.
    pub fn peek<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.peek_even_if_restoring(|state| state.require_whole().and_then(|()| read(state)))
    }

    /// As [`peek`](Self::peek), but the state may hold only a part of a backup.
    pub fn peek_even_if_restoring<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.consensus.read(|view| {
            let state = State::open(view)?;
            self.note_active(state.globals.version);
            if let Some(id) = state.globals.cluster {
                self.restored
                    .get_or_init(|| (id, Keyring::new(&self.config.security.cluster_secret, id)));
            }
            read(&state)
        })
    }

    /// Sends a request to an osd-node.
    pub async fn ask_disk<T: Decodable>(&self, address: &str, request: &osd::Message) -> Result<T> {
        decode(&self.disks.call(address, 0, encode(request).into(), Bytes::new()).await?.0)
    }
}
