//! Starts a member from its parts, and is the caller's handle to it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use berth_world::{Sabotage, sabotaged};
use bytes::Bytes;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::type_config::alias::WatchReceiverOf;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::audit::Audit;
use crate::background::{audit, maintenance};
use crate::error::Fault;
use crate::membership::changes::{self, JoinRules};
use crate::membership::founding;
use crate::membership::handover::Handover;
use crate::network::Network;
use crate::network::inbound::Inbound;
use crate::recovery::{Recovered, boot_id, recover};
use crate::requests::barrier::{Barrier, leads_alone};
use crate::requests::export;
use crate::requests::proposals::Proposals;
use crate::storage::identity::Identity;
use crate::storage::log::Log;
use crate::storage::map::AppliedMap;
use crate::storage::state_machine::StateMachine;
use crate::types::{Metrics, Raft, Types};
use crate::{
    Apply, Config, Error, Fenced, ObservedApply, Refused, Software, Status, Transport, View, volume,
};

const CLOSE_TIMEOUT: Duration = Duration::from_secs(20);
/// After a failure sled may well be stuck, and the reason should not wait for it.
const FAILED_CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// One member of a cluster that replicates the map.
pub struct Consensus {
    join_rules: JoinRules,
    audit: Arc<Audit>,
    handover: Handover,
    identity: Arc<Identity>,
    raft: Raft,
    metrics: WatchReceiverOf<Types, Metrics>,
    map: AppliedMap,
    log: Log,
    network: Network,
    apply: Apply,
    proposals: Proposals,
    barrier: Barrier,
    inbound: Inbound,
    fault: Fault,
    dir: PathBuf,
    /// None after shutdown.
    running: Mutex<Option<Running>>,
}

struct Running {
    tasks: JoinSet<()>,
    log_syncer: JoinSet<()>,
    lock: Arc<File>,
}

fn stopped(cause: impl ToString) -> Error {
    Error::Stopped(cause.to_string())
}

impl Consensus {
    /// Recovers the member from its directory and starts it, without waiting for its peers. The
    /// only member of a cluster leads when this returns. To drop the future is as safe as a kill.
    pub async fn start(
        config: Config,
        apply: Apply,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, Error> {
        Self::start_observed(config, apply, Box::new(apply), transport).await
    }

    /// As [`start`](Self::start). Committed commands go through `observed`, in their order, and
    /// `apply` serves only to replay the log's tail for an export.
    pub async fn start_observed(
        config: Config,
        apply: Apply,
        observed: Box<ObservedApply>,
        transport: Arc<dyn Transport>,
    ) -> Result<Self, Error> {
        config.check()?;
        let raft_config = Arc::new(config.raft()?);
        let fault = Fault::default();
        let recovery = {
            let config = config.clone();
            let fault = fault.clone();
            berth_world::blocking(move || recover(&config, boot_id(&config.dir), fault))
        };
        let failed = |cause: String| stopped(volume::explain(&config.dir, cause));
        let recovered = fault.unless_raised(recovery).await.map_err(failed)?;
        let Recovered { lock, identity, log, map, audit } = recovered.map_err(stopped)??;

        let mut log_syncer = JoinSet::new();
        log_syncer.spawn(log.clone().keep_synced(fault.clone()));
        let network = Network::new(transport, identity.clone(), &config.address, audit.clone());
        let machine = StateMachine::new(map.clone(), observed);
        let raft =
            Raft::new(identity.member_id, raft_config, network.clone(), log.clone(), machine);
        let raft = fault.unless_raised(raft).await.map_err(failed)?;
        let raft = raft.map_err(|fatal| failed(fatal.to_string()))?;

        let mut tasks = JoinSet::new();
        let (proposals, serve_proposals) = Proposals::new(raft.clone());
        let (barrier, serve_barrier) = Barrier::new(raft.clone());
        tasks.spawn(serve_proposals);
        tasks.spawn(serve_barrier);
        let join_rules =
            JoinRules { own_address: config.address.clone(), least_version: Arc::default() };
        tasks.spawn(changes::reconcile(raft.clone(), network.clone(), join_rules.clone()));
        tasks.spawn(audit::run(audit.clone(), raft.clone(), network.clone(), config.peers.clone()));
        tasks.spawn(audit::publish_progress(audit.clone(), raft.clone(), log.clone(), map.clone()));
        tasks.spawn(audit::mark_checkpoints(raft.clone()));
        tasks.spawn(volume::keep_measured(config.dir.clone(), map.clone(), audit.clone()));
        tasks.spawn(maintenance::run(
            raft.clone(),
            map.clone(),
            network.clone(),
            fault.clone(),
            audit.clone(),
            config.snapshot_after_commands,
        ));
        tasks.spawn({
            let config = config.clone();
            let identity = identity.clone();
            let raft = raft.clone();
            let fault = fault.clone();
            let network = network.clone();
            let audit = audit.clone();
            async move {
                if let Err(error) = founding::found(&config, &identity, &network, &raft).await
                    && audit.fence.cause().is_none()
                {
                    fault.raise(format_args!("cannot found the cluster: {error}"));
                }
            }
        });

        let alone = config.peers.len() == 1;
        let member = Self {
            join_rules,
            handover: Handover::default(),
            dir: config.dir.clone(),
            inbound: Inbound::new(config, identity.clone(), raft.clone(), audit.clone()),
            audit,
            metrics: raft.metrics(),
            running: Mutex::new(Some(Running { tasks, log_syncer, lock })),
            log,
            network,
            apply,
            identity,
            raft,
            map,
            proposals,
            barrier,
            fault,
        };
        if alone && let Err(error) = member.lead_alone().await {
            member.shutdown().await;
            return Err(error);
        }
        Ok(member)
    }

    async fn lead_alone(&self) -> Result<(), Error> {
        let size = |metrics: &Metrics| metrics.membership_config.nodes().count();
        let founded_here = self.identity.cluster().is_none_or(|ours| ours.founders.len() == 1);
        if let Some(cause) = self.fenced() {
            return Err(stopped(cause));
        }
        let mut metrics = self.metrics.clone();
        loop {
            let (leads, members) = {
                let metrics = metrics.borrow_watched();
                (leads_alone(&metrics), size(&metrics))
            };
            if leads {
                return Ok(());
            }
            if members > 1 || (members == 0 && !founded_here) {
                let problem = "one peer is given, but the data is of a cluster with more members";
                return Err(Error::Config(problem.into()));
            }
            tokio::select! {
                biased;
                changed = metrics.changed() => if changed.is_err() {
                    return Err(self.failed().await);
                },
                error = self.failed() => return Err(error),
            }
        }
    }

    /// Answers a message that another member sent through its [`Transport`].
    pub async fn handle(&self, message: Bytes) -> io::Result<Bytes> {
        self.inbound.handle(&message).await
    }

    /// Returns the command's answer once it is durable on a majority and applied here. A command
    /// is at most [`MAX_COMMAND_BYTES`](crate::MAX_COMMAND_BYTES) long.
    pub async fn propose(&self, command: Vec<u8>) -> Result<Vec<u8>, Refused> {
        self.refuse_if_fenced()?;
        self.proposals.propose(command).await
    }

    /// Confirms that this member leads. A [`read`](Self::read) after it sees every command that
    /// was answered before it began.
    pub async fn read_barrier(&self) -> Result<(), Refused> {
        self.refuse_if_fenced()?;
        if leads_alone(&self.metrics.borrow_watched()) || sabotaged(Sabotage::StaleRead) {
            return Ok(());
        }
        self.barrier.pass().await
    }

    fn refuse_if_fenced(&self) -> Result<(), Refused> {
        self.fenced().map_or(Ok(()), |_| Err(Refused::NotLeader { leader: None }))
    }

    /// Why this member neither serves nor votes. It goes on answering the others' greetings, so
    /// that they can say so too.
    pub fn fenced(&self) -> Option<Fenced> {
        self.audit.fence.cause()
    }

    /// Prepares to stop. If this member leads, it has another take over.
    pub async fn leave(&self) {
        self.audit.leave();
        self.handover.run(&self.raft, &self.network).await;
    }

    /// Whether it has been told to [`leave`](Self::leave).
    pub fn is_leaving(&self) -> bool {
        self.audit.is_leaving()
    }

    /// The leader's address. While this member hands over the lead, it waits for the successor.
    pub async fn settled_leader(&self) -> Option<String> {
        self.handover.ended().await;
        self.status().leader
    }

    /// Asks the other members what they run, and gives the answers by member id.
    pub async fn ask_software(&self) -> BTreeMap<u64, Software> {
        let members = self.status().members;
        let greetings = self.network.hello_others(members.iter().map(|other| &other.address)).await;
        greetings.iter().map(|greeting| (greeting.member_id, greeting.software())).collect()
    }

    /// From now on, lets no member join that supports less than this version.
    pub fn require_version(&self, version: u8) {
        self.join_rules.least_version.fetch_max(version, Relaxed);
    }

    /// Runs `f` on one applied state, which never holds half a command. Commands wait meanwhile,
    /// so `f` must be short, and must not call `read` itself.
    pub fn read<T>(&self, f: impl FnOnce(&dyn View) -> T) -> T {
        self.map.read(f)
    }

    /// On the leader, adds the empty member at `address`. It votes once it has caught up.
    pub async fn add_member(&self, address: &str) -> Result<(), Refused> {
        self.read_barrier().await?;
        changes::add(&self.raft, &self.network, &self.join_rules, address).await
    }

    /// On the leader, removes the members that `chosen` picks by id and address.
    pub async fn remove_members(&self, chosen: impl Fn(u64, &str) -> bool) -> Result<(), Refused> {
        self.read_barrier().await?;
        changes::remove(&self.raft, chosen).await
    }

    /// Sends `output` the whole map, as of a moment no earlier than the call. `with_tail` is for a
    /// member that has lost its cluster: it adds what the rest of its log would change.
    pub async fn export(
        &self,
        with_tail: bool,
        output: mpsc::Sender<export::Changes>,
    ) -> io::Result<()> {
        let tail = with_tail.then_some((&self.log, self.apply));
        export::run(&self.raft, &self.map, tail, output).await
    }

    /// The random id chosen at founding. It is known once a barrier or a proposal has succeeded.
    pub fn cluster_id(&self) -> Option<u128> {
        self.identity.cluster_id().map(u128::from_be_bytes)
    }

    /// The term, while this member believes that it leads. Cut off, it may believe so for long.
    pub fn leader_term(&self) -> Option<u64> {
        let metrics = self.metrics.borrow_watched();
        (metrics.state.is_leader() && self.fenced().is_none()).then_some(metrics.current_term)
    }

    /// This member's view of the cluster.
    pub fn status(&self) -> Status {
        Status::new(&self.metrics.borrow_watched(), &self.join_rules.own_address, &self.audit)
    }

    /// Resolves if the member has stopped on a fatal error. A shutdown is not one.
    pub async fn failed(&self) -> Error {
        stopped(volume::explain(&self.dir, self.fault.raised().await))
    }

    /// Stops the member, makes sled durable and releases the directory. Reads fail afterwards.
    pub async fn shutdown(&self) {
        let mut running = self.running.lock().await;
        let Some(Running { mut tasks, mut log_syncer, lock }) = running.take() else { return };
        tasks.shutdown().await;
        self.audit.witness.save().await;
        let has_failed = self.fault.cause().is_some();
        let patience = if has_failed { FAILED_CLOSE_TIMEOUT } else { CLOSE_TIMEOUT };
        // Raft may be waiting for a sync, so the syncer outlives it. It may also be waiting for a
        // sled that is stuck.
        let _ = timeout(patience, self.raft.shutdown()).await;
        log_syncer.shutdown().await;
        let log_closed = self.log.close().await;
        let Ok(map_closed) = timeout(patience, self.map.close()).await else {
            // The writer keeps the directory locked until it is done.
            return tracing::warn!("sled is still busy; the next start checks it");
        };
        if let Err(error) = log_closed.and(map_closed) {
            tracing::warn!(%error, "the member did not stop cleanly");
        }
        let _ = lock.unlock();
    }
}
