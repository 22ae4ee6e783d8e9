//! This member's handle to the state that Raft replicates: propose a change to it, or read it.
//!
//! It also knows the two things that every proposal and proof depends on: the cluster's active
//! format version, and the cluster's id and keys.

mod applied;
mod identity;
mod peers;
mod sabotage;
mod version;

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use berth_auth::keyring::Keyring;
use berth_consensus::{Apply, Consensus, ObservedApply, Refused, Txn};
use berth_metadata_state::State;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::record::{Action, Answer, Command, Locker};
use berth_types::codec::{Decodable, decode};
use berth_types::error::not_leader;
use berth_types::id::ClusterId;
use berth_types::version::{FormatVersion, Software};
use berth_types::{Error, ErrorKind, Result};
use berth_world::{Sabotage, sabotaged};

pub use self::applied::AppliedEvents;
use self::identity::ClusterIdentity;
use self::peers::Peers;
use self::version::FoundingVersion;
pub use self::version::member_versions;
use crate::Config;

pub struct ReplicatedState {
    pub applied_events: Arc<AppliedEvents>,
    consensus: Consensus,
    identity: ClusterIdentity,
    /// How long this member's read capabilities last. Each command tells the state so.
    read_ms: u64,
    /// The active format version as this member last read it. It only rises, so an old reading is
    /// safe.
    active_version: AtomicU8,
    founding_version: tokio::sync::Mutex<FoundingVersion>,
}

/// The error that a caller gets when Raft turns its request down.
pub fn refusal(refused: Refused) -> Error {
    match refused {
        Refused::NotLeader { leader } => not_leader(leader),
        Refused::Unavailable(cause) => ErrorKind::Unavailable.because(cause),
        Refused::Unsafe(cause) => ErrorKind::Invalid.because(cause),
    }
}

/// The error with which the server ends when Raft cannot start or go on.
pub fn stopped(error: berth_consensus::Error) -> Error {
    ErrorKind::Other.because(error.to_string())
}

fn state_machine() -> Apply {
    if sabotaged(Sabotage::FreeLivePiece) { sabotage::apply } else { berth_metadata_state::apply }
}

/// The state machine, which also keeps each change's events if the audit log is on.
fn observed_state_machine(config: &Config, applied: Arc<AppliedEvents>) -> Box<ObservedApply> {
    if !config.audit.is_on() || sabotaged(Sabotage::FreeLivePiece) {
        return Box::new(state_machine());
    }
    Box::new(move |txn: &mut dyn Txn, command: &[u8]| {
        let (answer, observed) = berth_metadata_state::apply_observed(txn, command, true)?;
        applied.observe(observed);
        Ok(answer)
    })
}

impl ReplicatedState {
    /// Recovers this member's copy of the state, and joins the other members.
    pub async fn start(config: &Config) -> Result<Self> {
        let Software { release, supports } = Software::own();
        let settings = berth_consensus::Config {
            dir: config.dir.clone(),
            address: config.address.clone(),
            peers: config.peers.clone(),
            snapshot_after_commands: config.snapshot_after_commands,
            cache_bytes: config.cache_bytes,
            software: berth_consensus::Software { release, supports: supports.0 },
        };
        let peers = Arc::new(Peers::new(config.security.pool()));
        let applied_events = Arc::new(AppliedEvents::default());
        let observed = observed_state_machine(config, applied_events.clone());
        let consensus = Consensus::start_observed(settings, state_machine(), observed, peers).await;
        let replicated = Self {
            applied_events,
            consensus: consensus.map_err(stopped)?,
            identity: ClusterIdentity::new(config.security.cluster_secret.clone()),
            read_ms: config.capability_ttl.as_millis() as u64,
            active_version: AtomicU8::default(),
            founding_version: Default::default(),
        };
        // Data of a newer format version is refused before this member has served anybody.
        if let Err(error) = replicated.refresh() {
            replicated.consensus.shutdown().await;
            return Err(error);
        }
        Ok(replicated)
    }

    /// Commits `action`, and returns the state's answer.
    pub async fn propose<T: Decodable>(&self, action: Action) -> Result<T> {
        decode(&self.propose_encoded(action).await?)
    }

    /// Commits `action`, and returns the answer as the state encoded it. Once a majority has logged
    /// the command, each member gives it to [`berth_metadata_state::apply`], which makes the
    /// answer.
    pub async fn propose_encoded(&self, action: Action) -> Answer {
        let stamp = self.stamp(&action).await?;
        let command = Command { unix_ms: berth_world::unix_ms(), read_ms: self.read_ms, action };
        match self.consensus.propose(command.to_bytes(stamp)).await {
            Ok(answer) => decode(&answer)?,
            Err(Refused::Unavailable(cause)) => Err(ErrorKind::OutcomeUnknown.because(cause)),
            Err(refused) => Err(refusal(refused)),
        }
    }

    /// Reads a state that holds every change answered before now. Only the leader can.
    pub async fn read_linearizable<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.confirm_lead().await?;
        self.read_stale(read)
    }

    /// Reads a committed state, which may be an old one.
    pub fn read_stale<T>(&self, read: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.read_stale_even_if_restoring(|state| {
            state.cluster().require_whole().and_then(|()| read(state))
        })
    }

    /// As [`read_stale`](Self::read_stale), but the state may hold only a part of a backup.
    pub fn read_stale_even_if_restoring<T>(
        &self,
        read: impl FnOnce(&State) -> Result<T>,
    ) -> Result<T> {
        self.consensus.read(|view| {
            let state = State::open_at(view, berth_world::unix_ms())?;
            self.note_active_version(state.globals().format_version);
            if let Some(id) = state.globals().cluster {
                self.identity.note_restored(id);
            }
            read(&state)
        })
    }

    /// Every locker, as of committed states that may be old. They are read a few at a time, as
    /// thousands would hold up Raft for many milliseconds.
    pub async fn all_lockers(&self) -> Result<Vec<Locker>> {
        const STEP_LOCKERS: usize = 128;
        let mut all: Vec<Locker> = Vec::new();
        loop {
            let after = all.last().map_or("", |locker| &locker.name);
            let step =
                self.read_stale(|state| lockers::page(state.cluster(), after, STEP_LOCKERS))?;
            let is_last = step.len() < STEP_LOCKERS;
            all.extend(step);
            if is_last {
                return Ok(all);
            }
            tokio::task::yield_now().await;
        }
    }

    /// Takes the active format version and a restored cluster's id from the state, as every read
    /// does.
    pub fn refresh(&self) -> Result<()> {
        self.read_stale_even_if_restoring(|_| Ok(()))
    }

    /// Waits until this member, as leader, has applied and seen every change answered before now.
    pub async fn catch_up(&self) -> Result<()> {
        self.read_linearizable(|_| Ok(())).await
    }

    /// Has a majority confirm that this member leads, and waits for what they have committed.
    pub async fn confirm_lead(&self) -> Result<()> {
        self.consensus.read_barrier().await.map_err(refusal)
    }

    /// Sends the caller on, unless this member believes that it leads.
    pub fn require_lead(&self) -> Result<()> {
        match self.leader_term() {
            Some(_) => Ok(()),
            None => Err(not_leader(self.consensus.status().leader)),
        }
    }

    /// The term, while this member believes that it leads.
    pub fn leader_term(&self) -> Option<u64> {
        self.consensus.leader_term()
    }

    /// Raft itself, for work on the members and their messages.
    pub fn consensus(&self) -> &Consensus {
        &self.consensus
    }

    pub fn cluster_id(&self) -> Result<ClusterId> {
        Ok(self.identity.current(&self.consensus)?.id)
    }

    pub fn keyring(&self) -> Result<&Keyring> {
        Ok(&self.identity.current(&self.consensus)?.keyring)
    }

    pub fn active_version(&self) -> FormatVersion {
        FormatVersion(self.active_version.load(SeqCst))
    }

    /// Refuses `feature` until `version` is active. The check has to come before the log, where an
    /// older member would stop at what it cannot decode.
    pub async fn require_active(&self, version: FormatVersion, feature: &str) -> Result<()> {
        if self.active_version() >= version {
            return Ok(());
        }
        self.read_linearizable(|state| state.globals().format_version.require(version, feature))
            .await
    }

    fn note_active_version(&self, version: FormatVersion) {
        if version > self.active_version() {
            self.active_version.fetch_max(version.0, SeqCst);
            self.consensus.require_version(version.0);
        }
    }

    /// The format version that a member must support to apply `action`.
    async fn stamp(&self, action: &Action) -> Result<FormatVersion> {
        match (action, self.active_version()) {
            (Action::Activate(version), _) => Ok(*version),
            (_, FormatVersion::NONE) => Box::pin(self.first_stamp()).await,
            (_, active) => Ok(active),
        }
    }

    /// The stamp while the state seems to be empty. If it is, this stamp becomes the active
    /// version.
    async fn first_stamp(&self) -> Result<FormatVersion> {
        let mut founding = self.founding_version.lock().await;
        // The state may only be behind the log, which has to be ruled out.
        self.confirm_lead().await?;
        match self.read_stale_even_if_restoring(|state| Ok(state.globals().format_version))? {
            FormatVersion::NONE => Ok(founding.choose(&self.consensus).await),
            stored => Ok(stored),
        }
    }
}
