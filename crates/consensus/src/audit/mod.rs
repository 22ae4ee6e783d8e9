//! Members check each other. Once a second each greets the others, and learns from their reports
//! whether its own state has diverged, or its directory is an old copy. If so, it fences itself.
//!
//! A member only ever judges itself, so a faulty one cannot stop a sound one on its word about
//! checksums alone.

mod checksum;
mod fence;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{io, mem};

use minicbor::{Decode, Encode};
use openraft::async_runtime::watch::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

pub(crate) use self::checksum::Checkpoint;
use self::checksum::{Comparison, compare};
use self::fence::Fence;
pub use self::fence::Fenced;
use self::witness::{Progress, Witness};
use crate::Config;
use crate::config::Software;
use crate::log::Log;
use crate::message::Greeting;
use crate::network::Network;
use crate::store::Store;
use crate::types::{Batch, Raft};

const ROUND: Duration = Duration::from_secs(1);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const SAVE_WITNESS_ROUNDS: u64 = 10;

/// What a member says of itself in a greeting. A member of version 1 says none of it.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Report {
    #[n(0)]
    pub software: Software,
    /// It has been told to stop, and must not be handed the lead.
    #[n(1)]
    pub leaving: bool,
    #[n(2)]
    pub fenced: Option<Fenced>,
    /// Its latest ones, oldest first.
    #[n(3)]
    checkpoints: Vec<Checkpoint>,
    /// The end of its log when this run began.
    #[n(4)]
    recovered_index: u64,
    #[n(5)]
    progress: Progress,
    /// How far it has seen each other member get.
    #[n(6)]
    witnessed: BTreeMap<u64, Progress>,
}

/// What the latest round found.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// The other members that have fenced themselves, by id.
    pub fenced: BTreeMap<u64, Fenced>,
    /// The last checkpoint at which a majority had this member's checksum.
    pub confirmed_index: u64,
    /// This member and another differ, and no majority says which is right.
    pub disputed: bool,
}

/// One member's side of the checks.
pub(crate) struct Audit {
    pub fence: Fence,
    pub witness: Witness,
    software: Software,
    store: Store,
    /// Random, so that others can tell this run of the member from an earlier one.
    run: u64,
    recovered_index: u64,
    durable_index: AtomicU64,
    leaving: AtomicBool,
    findings: Mutex<Findings>,
    first_round_ended: watch::Sender<bool>,
}

impl Audit {
    /// `recovered_index` is the last entry that the directory's log or snapshot holds.
    pub fn open(config: &Config, store: Store, recovered_index: u64) -> io::Result<Self> {
        let dir: &Path = &config.dir;
        Ok(Self {
            fence: Fence::open(dir.join("fenced"))?,
            witness: Witness::open(dir.join("witness")),
            software: config.software.clone(),
            store,
            run: rand::random_range(1..u64::MAX),
            recovered_index,
            durable_index: AtomicU64::new(0),
            leaving: AtomicBool::new(false),
            findings: Mutex::default(),
            first_round_ended: watch::Sender::new(false),
        })
    }

    pub fn report(&self) -> Report {
        Report {
            software: self.software.clone(),
            leaving: self.is_leaving(),
            fenced: self.fence.cause(),
            checkpoints: self.store.checkpoints(),
            recovered_index: self.recovered_index,
            progress: Progress { run: self.run, durable_index: self.durable_index.load(Relaxed) },
            witnessed: self.witness.all(),
        }
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    /// Decides whether this member may take part in Raft. At its start that waits until it has heard
    /// what the others know of it: an old copy that voted could help to drop an answered write.
    pub async fn clearance(&self) -> io::Result<()> {
        _ = self.first_round_ended.subscribe().wait_for(|ended| *ended).await;
        self.fence.cause().map_or(Ok(()), |cause| {
            Err(io::Error::other(format!("this member takes no part, because {cause}")))
        })
    }

    pub fn leave(&self) {
        self.leaving.store(true, Relaxed);
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// Takes in one round's reports, by member id, and says whether they condemn this member.
    fn judge(
        &self,
        own_id: u64,
        voters: &BTreeSet<u64>,
        reports: &BTreeMap<u64, Report>,
    ) -> Option<Fenced> {
        let mut findings = self.findings.lock();
        findings.fenced.clear();
        let mut checkpoints = BTreeMap::from([(own_id, self.store.checkpoints())]);
        for (&id, report) in reports {
            let seen = report.witnessed.get(&own_id);
            if seen.is_some_and(|seen| seen.is_lost_by(self.run, self.recovered_index)) {
                return Some(Fenced::OldCopy);
            }
            self.witness.note(id, report.progress, report.recovered_index);
            match report.fenced {
                Some(cause) => _ = findings.fenced.insert(id, cause),
                None => _ = checkpoints.insert(id, report.checkpoints.clone()),
            }
        }
        let comparison = compare(own_id, voters, &checkpoints);
        let disputed = matches!(comparison, Comparison::Disputed(_));
        let was_disputed = mem::replace(&mut findings.disputed, disputed);
        match comparison {
            Comparison::Outvoted(index) => {
                tracing::error!(index, "a majority of the members have another checksum");
                return Some(Fenced::Diverged);
            }
            Comparison::Confirmed(index) => findings.confirmed_index = index,
            Comparison::Disputed(index) if !was_disputed => tracing::warn!(
                index,
                "another member has another checksum, and no majority says which is right yet"
            ),
            Comparison::Disputed(_) | Comparison::Nothing => {}
        }
        None
    }
}

/// Checks this member against the others, until it is fenced.
pub(crate) async fn run(audit: Arc<Audit>, raft: Raft, network: Network, peers: Vec<String>) {
    check_until_fenced(&audit, &raft, &network, &peers).await;
    audit.first_round_ended.send_replace(true);
}

async fn check_until_fenced(audit: &Audit, raft: &Raft, network: &Network, peers: &[String]) {
    for round in 1.. {
        if audit.fence.cause().is_some() {
            return;
        }
        let metrics = raft.metrics().borrow_watched().clone();
        let roster = metrics.membership_config.membership();
        let mut addresses: BTreeSet<_> = roster.nodes().map(|(_, node)| &node.addr).collect();
        if addresses.is_empty() {
            addresses.extend(peers);
        }
        let report = |greeting: Greeting| Some((greeting.member_id, greeting.report?));
        let greetings = network.hello_others(addresses).await;
        let reports = greetings.into_iter().filter_map(report).collect();
        if let Some(cause) = audit.judge(metrics.id, &roster.voter_ids().collect(), &reports) {
            return audit.fence.raise(cause).await;
        }
        audit.first_round_ended.send_replace(true);
        if round % SAVE_WITNESS_ROUNDS == 0 {
            audit.witness.keep_only(|id| roster.get_node(&id).is_some());
            audit.witness.save().await;
        }
        sleep(ROUND).await;
    }
}

/// Keeps the index that the others remember of this member current. An entry may be applied before
/// this member's own log has synced it, so the index is given out only after a sync.
pub(crate) async fn publish_progress(audit: Arc<Audit>, raft: Raft, log: Log) {
    loop {
        sleep(ROUND).await;
        let Some(applied) = audit.store.applied().last else { continue };
        let is_news = applied.index > audit.durable_index.load(Relaxed);
        if is_news && has_others(&raft) && log.sync().await.is_ok() {
            audit.durable_index.store(applied.index, Relaxed);
        }
    }
}

/// While this member leads others, marks the places in the log at which all take their checksum.
/// A mark is an entry with no command, which a member of version 1 applies as nothing.
pub(crate) async fn mark_checkpoints(raft: Raft) {
    loop {
        sleep(CHECKPOINT_INTERVAL).await;
        let leads = raft.metrics().borrow_watched().state.is_leader();
        if leads && has_others(&raft) {
            // One that fails is made up for by the next.
            _ = timeout(CHECKPOINT_INTERVAL, raft.client_write(Batch::checkpoint())).await;
        }
    }
}

fn has_others(raft: &Raft) -> bool {
    raft.metrics().borrow_watched().membership_config.nodes().count() > 1
}
