//! Members check each other. Once a second each greets the others, and learns from their reports
//! whether its own state has diverged, or its directory is an old copy. If so, it fences itself.
//!
//! A member only ever fences itself, and for a checksum only if a majority share another. So one
//! member with a wrong state cannot stop a sound one.

mod checksum;
mod fence;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use minicbor::{Decode, Encode};
use parking_lot::Mutex;
use tokio::sync::watch;

use self::checksum::{Comparison, Dispute, compare};
use self::fence::Fence;
pub use self::fence::Fenced;
use self::witness::{Progress, Witness};
use crate::Config;
use crate::config::Software;
use crate::storage::map::{AppliedMap, Checkpoint};
use crate::volume::{Measured, ReportedVolumes, Volume};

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
    /// Its latest checkpoints, oldest first.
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
    #[n(7)]
    volume: Option<Volume>,
}

/// What the latest round found.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// The other members that have fenced themselves, by id.
    pub fenced: BTreeMap<u64, Fenced>,
    /// The last checkpoint at which a majority had this member's checksum.
    pub confirmed_index: u64,
    dispute: Option<Dispute>,
}

impl Findings {
    /// Whether this member and another differ, and no majority says which is right.
    pub fn is_disputed(&self) -> bool {
        self.dispute.is_some()
    }
}

/// One member's side of the checks.
pub(crate) struct Audit {
    pub fence: Fence,
    pub witness: Witness,
    software: Software,
    map: AppliedMap,
    /// Random, so that others can tell this run of the member from an earlier one.
    run: u64,
    recovered_index: u64,
    durable_index: AtomicU64,
    leaving: AtomicBool,
    findings: Mutex<Findings>,
    own_volume: Mutex<Option<Measured>>,
    volumes: Mutex<ReportedVolumes>,
    first_round_ended: watch::Sender<bool>,
}

impl Audit {
    /// `recovered_index` is the last entry that the directory's log or snapshot holds.
    pub fn open(config: &Config, map: AppliedMap, recovered_index: u64) -> io::Result<Self> {
        let dir: &Path = &config.dir;
        Ok(Self {
            fence: Fence::open(dir.join("fenced"))?,
            witness: Witness::open(dir.join("witness")),
            software: config.software.clone(),
            map,
            run: rand::random_range(1..u64::MAX),
            recovered_index,
            durable_index: AtomicU64::new(0),
            leaving: AtomicBool::new(false),
            findings: Mutex::default(),
            own_volume: Mutex::default(),
            volumes: Mutex::default(),
            first_round_ended: watch::Sender::new(false),
        })
    }

    pub fn report(&self) -> Report {
        Report {
            software: self.software.clone(),
            leaving: self.is_leaving(),
            fenced: self.fence.cause(),
            checkpoints: self.map.checkpoints(),
            recovered_index: self.recovered_index,
            progress: Progress { run: self.run, durable_index: self.durable_index() },
            witnessed: self.witness.all(),
            volume: self.own_volume(),
        }
    }

    pub fn set_own_volume(&self, measured: Measured) {
        *self.own_volume.lock() = Some(measured);
    }

    pub fn own_volume(&self) -> Option<Volume> {
        let measured = *self.own_volume.lock();
        measured.map(|measured| measured.now(&self.map))
    }

    pub fn volume_of(&self, member_id: u64) -> Option<Volume> {
        let measured = self.volumes.lock().get(member_id);
        measured.map(|measured| measured.now(&self.map))
    }

    pub fn findings(&self) -> Findings {
        self.findings.lock().clone()
    }

    /// Decides whether this member may take part in Raft. At its start that waits until it has
    /// heard what the others know of it: an old copy that voted could help to drop an answered
    /// write.
    pub async fn clearance(&self) -> io::Result<()> {
        _ = self.first_round_ended.subscribe().wait_for(|ended| *ended).await;
        self.fence.cause().map_or(Ok(()), |cause| {
            Err(io::Error::other(format!("this member takes no part, because {cause}")))
        })
    }

    /// Lets through the Raft messages that wait in [`clearance`](Self::clearance).
    pub fn end_round(&self) {
        self.first_round_ended.send_replace(true);
    }

    pub fn durable_index(&self) -> u64 {
        self.durable_index.load(Relaxed)
    }

    pub fn set_durable_index(&self, index: u64) {
        self.durable_index.store(index, Relaxed);
    }

    pub fn leave(&self) {
        self.leaving.store(true, Relaxed);
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// Whether this member or the one that made `report` knows the other to be an old copy.
    pub fn either_is_old_copy(&self, own_id: u64, other_id: u64, report: &Report) -> bool {
        self.is_accused_by(own_id, report)
            || self.witness.accuses(other_id, report.progress.run, report.recovered_index)
    }

    fn is_accused_by(&self, own_id: u64, report: &Report) -> bool {
        let seen = report.witnessed.get(&own_id);
        seen.is_some_and(|seen| seen.is_lost_by(self.run, self.recovered_index))
    }

    /// Takes in one round's reports, by member id, and says whether this member must be fenced.
    pub fn judge(
        &self,
        own_id: u64,
        voters: &BTreeSet<u64>,
        reports: &BTreeMap<u64, Report>,
    ) -> Option<Fenced> {
        let mut findings = self.findings.lock();
        findings.fenced.clear();
        self.volumes.lock().begin_round();
        let mut checkpoints = BTreeMap::from([(own_id, self.map.checkpoints())]);
        for (&id, report) in reports {
            if self.is_accused_by(own_id, report) {
                return Some(Fenced::OldCopy);
            }
            self.witness.note(id, report.progress, report.recovered_index);
            if let Some(volume) = report.volume {
                let measured = Measured::new(volume, &self.map);
                self.volumes.lock().renew(id, measured);
            }
            match report.fenced {
                Some(cause) => _ = findings.fenced.insert(id, cause),
                None => _ = checkpoints.insert(id, report.checkpoints.clone()),
            }
        }
        let comparison = compare(own_id, voters, &checkpoints);
        let was_disputed = findings.is_disputed();
        findings.dispute = Dispute::after_round(findings.dispute, &comparison);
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
