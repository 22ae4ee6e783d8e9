//! Carries out a batch of repairs: note the targets, copy, confirm what stays, record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use berth_auth::capability::{Access, Claims, Pace, Replica};
use berth_auth::receipt::Fingerprint;
use berth_metadata_state::State;
use berth_metadata_state::record::{Action, Extent, OwnedPiece, Piece, RepairOutcome};
use berth_protocol::osd::{self, PieceAt};
use berth_types::id::{DiskId, PieceId};
use berth_types::{ErrorKind, Result};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::plan::Job;
use super::rules;
use crate::disks::Reader;
use crate::disks::{Capabilities, Liveness, OsdNodes, base_claims};
use crate::replicated::ReplicatedState;

/// How many copies a disk is asked for at once: enough to keep it busy while the sources answer.
/// Its credit bounds the memory.
const LARGE_AT_ONCE: usize = 6;
const SMALL_AT_ONCE: usize = 64;
const LARGE_BYTES: u64 = 256 << 10;

pub struct Copier {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub capabilities: Capabilities,
    pub osd_nodes: OsdNodes,
}

/// How closely a disk looks at a copy.
#[derive(Clone, Copy, PartialEq)]
pub enum CheckDepth {
    /// It looks the piece up in its index.
    Index,
    /// It reads the piece, and checks its bytes.
    Bytes,
}

/// The pieces that each disk found missing or wrong. A disk that did not answer is left out.
pub struct Checked(BTreeMap<DiskId, BTreeSet<PieceId>>);

impl Checked {
    /// Whether a copy that was asked about is good, or `None` if its disk did not answer.
    pub fn is_good(&self, disk: DiskId, piece: PieceId) -> Option<bool> {
        self.0.get(&disk).map(|bad| !bad.contains(&piece))
    }
}

impl Copier {
    /// Returns the jobs that were done in full.
    pub async fn carry_out(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
        let jobs = self.begin(jobs).await?;
        let mut outcomes = self.copy_all(&jobs).await;
        let is_copied =
            |index: &usize| outcomes[*index].copied.len() == jobs[*index].verdict.targets.len();
        let copied: Vec<_> = (0..jobs.len()).filter(is_copied).collect();
        let confirmed = self.confirm(copied.iter().map(|index| &jobs[*index]).collect()).await?;
        let mut done = Vec::new();
        for (index, _) in copied.into_iter().zip(confirmed).filter(|(_, confirmed)| *confirmed) {
            outcomes[index].dropped = jobs[index].verdict.surplus.clone();
            done.push(jobs[index].clone());
        }
        outcomes.retain(|outcome| !outcome.copied.is_empty() || !outcome.dropped.is_empty());
        self.replicated.propose::<()>(Action::EndRepair(outcomes)).await?;
        Ok(done)
    }

    /// Asks each disk about its copies, all at once.
    pub async fn check(&self, copies: Vec<(DiskId, Fingerprint)>, depth: CheckDepth) -> Checked {
        let mut by_disk: BTreeMap<DiskId, Vec<Fingerprint>> = BTreeMap::new();
        for (disk, piece) in copies {
            by_disk.entry(disk).or_default().push(piece);
        }
        let ask = |(disk, pieces)| async move {
            let address = self.liveness.if_up(disk)?.address;
            let request = osd::Check { disk, pieces, read: depth == CheckDepth::Bytes };
            let bad = self.osd_nodes.call(&address, request).await.ok()?;
            Some((disk, BTreeSet::from_iter(bad)))
        };
        Checked(join_all(by_disk.into_iter().map(ask)).await.into_iter().flatten().collect())
    }

    /// Commits the targets as disks that may hold their pieces. Returns the jobs that the state has
    /// accepted, each with its piece's new record.
    async fn begin(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
        let targets =
            jobs.iter().map(|job| (job.owned.clone(), job.verdict.targets.clone())).collect();
        let begun: Vec<Option<Piece>> =
            self.replicated.propose(Action::BeginRepair(targets)).await?;
        let with_new_record = |(job, piece): (Job, Option<Piece>)| {
            Some(Job { owned: OwnedPiece { piece: piece?, ..job.owned }, ..job })
        };
        Ok(jobs.into_iter().zip(begun).filter_map(with_new_record).collect())
    }

    /// Makes every job's copies, and returns an outcome for each job.
    async fn copy_all(&self, jobs: &[Job]) -> Vec<RepairOutcome> {
        let mut by_target: BTreeMap<DiskId, Vec<usize>> = BTreeMap::new();
        for (index, job) in jobs.iter().enumerate() {
            for target in &job.verdict.targets {
                by_target.entry(*target).or_default().push(index);
            }
        }
        let fill = |(target, indices): (DiskId, Vec<usize>)| {
            let bytes: u64 =
                indices.iter().map(|index| u64::from(jobs[*index].owned.piece.len)).sum();
            let are_large = bytes / indices.len() as u64 > LARGE_BYTES;
            let at_once = if are_large { LARGE_AT_ONCE } else { SMALL_AT_ONCE };
            let copy = move |index: usize| async move {
                (index, target, self.copy(&jobs[index], target).await)
            };
            stream::iter(indices).map(copy).buffer_unordered(at_once).collect::<Vec<_>>()
        };
        let results = join_all(by_target.into_iter().map(fill)).await;

        let blank = |job: &Job| RepairOutcome {
            owned: job.owned.clone(),
            copied: Vec::new(),
            dropped: Vec::new(),
        };
        let mut outcomes: Vec<_> = jobs.iter().map(blank).collect();
        for (index, target, result) in results.into_iter().flatten() {
            match result {
                Ok(()) => outcomes[index].copied.push(target),
                // The target holds other bytes under the piece's id, and has to drop those first.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    outcomes[index].dropped.push(target)
                }
                Err(error) => {
                    let piece = jobs[index].owned.piece.id;
                    tracing::debug!(%error, %piece, %target, "a copy failed");
                }
            }
        }
        outcomes
    }

    async fn copy(&self, job: &Job, target: DiskId) -> Result<()> {
        let prepare = |state: &State| self.copy_request(state, job, target);
        let (address, request) = self.replicated.read_stale(prepare)?;
        self.osd_nodes.call(&address, request).await
    }

    /// The request that has `target` fetch a job's piece, and the address of its node.
    fn copy_request(
        &self,
        state: &State,
        job: &Job,
        target: DiskId,
    ) -> Result<(String, osd::Copy)> {
        let piece = &job.owned.piece;
        let gone = || ErrorKind::Changed.because("the locker or the disk has gone");
        let locker = rules::holders(state, &job.owned, 1)?.pop().ok_or_else(gone)?;
        let address = self.liveness.if_up(target).ok_or_else(gone)?.address;

        let mut disks = piece.disks.clone();
        // With no good copy on record, a scrub may have found the piece on the target itself.
        if job.verdict.copies == 0 {
            disks.push(target);
        }
        let Fingerprint { len, crc, .. } = piece.stored();
        let as_stored =
            Piece { len, crc, disks, encoded: None, encrypted_crc: None, ..piece.clone() };
        let whole = Extent { offset: 0, len, piece_offset: 0, piece: as_stored };
        let source = self.capabilities.readable(state, &locker, &whole, Reader::Background)?;

        let claims = Claims {
            piece_bytes: len,
            replicas: vec![Replica { disk: target, address: address.clone() }],
            expires: piece.writable_until,
            pace: Pace::Background,
            ..base_claims(state, &locker, Access::Write, piece.id)
        };
        let capability = self.replicated.keyring()?.issue(&claims);
        let at = PieceAt { capability, piece: piece.id, disk: target };
        Ok((address, osd::Copy { at, source }))
    }

    /// Whether each job's surplus may go, which it may only if all the copies that stay are good.
    /// Those that are not are marked as damaged.
    async fn confirm(&self, jobs: Vec<&Job>) -> Result<Vec<bool>> {
        let looked_up = self.check_kept(&jobs, CheckDepth::Index).await;
        let read = self.check_kept(&jobs, CheckDepth::Bytes).await;
        let mut confirmed = Vec::new();
        let mut damaged = Vec::new();
        for job in jobs {
            let checked = match depth_for(job) {
                CheckDepth::Index => &looked_up,
                CheckDepth::Bytes => &read,
            };
            let mut all_good = true;
            for disk in disks_to_confirm(job) {
                let is_good = checked.is_good(*disk, job.owned.piece.id);
                if is_good == Some(false) {
                    damaged.push((job.owned.clone(), *disk));
                }
                all_good &= is_good == Some(true);
            }
            confirmed.push(all_good);
        }
        if !damaged.is_empty() {
            self.replicated.propose::<(u64, u64)>(Action::Damaged(damaged)).await?;
        }
        Ok(confirmed)
    }

    /// Checks the copies that stay, for those of `jobs` that call for this `depth`.
    async fn check_kept(&self, jobs: &[&Job], depth: CheckDepth) -> Checked {
        let mut copies = Vec::new();
        for job in jobs.iter().filter(|job| depth_for(job) == depth) {
            let piece = job.owned.piece.stored();
            copies.extend(disks_to_confirm(job).iter().map(|disk| (*disk, piece)));
        }
        self.check(copies, depth).await
    }
}

/// The copies that stay need no check if none is to be dropped.
fn disks_to_confirm(job: &Job) -> &[DiskId] {
    if job.verdict.surplus.is_empty() { &[] } else { &job.verdict.kept }
}

/// A new copy was checked as it was made. Without one, the copies that stay have to be read.
fn depth_for(job: &Job) -> CheckDepth {
    if job.verdict.targets.is_empty() { CheckDepth::Bytes } else { CheckDepth::Index }
}
