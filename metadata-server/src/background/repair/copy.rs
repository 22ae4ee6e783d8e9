//! Carries out a batch of repairs: note the targets, copy, confirm what stays, record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use berth_auth::capability::{Access, Claims, Pace, Replica};
use berth_auth::receipt::Fingerprint;
use berth_metadata_state::State;
use berth_metadata_state::record::Holding;
use berth_metadata_state::record::{Action, Extent, OwnedPiece, Piece, RepairOutcome};
use berth_protocol::osd::{self, PieceAt};
use berth_protocol::read::Readable;
use berth_types::Error;
use berth_types::erasure::Role;
use berth_types::id::{DiskId, PieceId};
use berth_types::{ErrorKind, Result};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::job::Job;
use super::rules;
use crate::disks::Reader;
use crate::disks::{Capabilities, Liveness, OsdNodes, base_claims};
use crate::replicated::ReplicatedState;

/// How many copies a disk is asked for at once: enough to keep it busy while the sources answer.
/// Its credit bounds the memory.
pub(super) const LARGE_AT_ONCE: usize = 6;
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
    pub fn is_good(&self, Holding { disk, role }: Holding, piece: &Piece) -> Option<bool> {
        self.0.get(&disk).map(|bad| !bad.contains(&role.id_of(piece.id)))
    }
}

impl Copier {
    /// Returns the jobs that were done in full.
    pub async fn carry_out(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
        let (recodes, copies): (Vec<_>, Vec<_>) =
            jobs.into_iter().partition(|job| job.recode.is_some());
        let mut done = Vec::new();
        if !copies.is_empty() {
            done.extend(self.carry_out_copies(copies).await?);
        }
        if !recodes.is_empty() {
            done.extend(self.carry_out_recodes(recodes).await?);
        }
        Ok(done)
    }

    async fn carry_out_copies(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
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

    /// Asks each disk about its replicas and shards, all at once.
    pub async fn check<'a>(
        &self,
        copies: impl IntoIterator<Item = &'a (OwnedPiece, Holding)>,
        depth: CheckDepth,
    ) -> Checked {
        let mut by_disk: BTreeMap<DiskId, Vec<Fingerprint>> = BTreeMap::new();
        for (owned, held) in copies {
            by_disk.entry(held.disk).or_default().push(owned.piece.stored_as(held.role));
        }
        let ask = |(disk, pieces)| async move {
            let address = self.liveness.if_up(disk)?.address;
            let request = osd::Check { disk, pieces, read: depth == CheckDepth::Bytes };
            let bad = self.osd_nodes.call(&address, request).await.ok()?;
            Some((disk, BTreeSet::from_iter(bad)))
        };
        Checked(join_all(by_disk.into_iter().map(ask)).await.into_iter().flatten().collect())
    }

    /// Gives how many of these a record still counts on, and how many of those are now marked.
    pub async fn mark_damaged(&self, copies: Vec<(OwnedPiece, Holding)>) -> Result<(u64, u64)> {
        if copies.is_empty() {
            return Ok((0, 0));
        }
        // Format version 1 has only the action for replicas.
        let action = if copies.iter().all(|(_, held)| held.role == Role::WHOLE) {
            Action::Damaged(copies.into_iter().map(|(owned, held)| (owned, held.disk)).collect())
        } else {
            Action::DamagedShards(copies)
        };
        self.replicated.propose(action).await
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
                (index, target, self.copy_replica(&jobs[index], target).await)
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

    async fn copy_replica(&self, job: &Job, target: DiskId) -> Result<()> {
        let piece = &job.owned.piece;
        let mut disks = piece.disks.clone();
        // With no good copy on record, a scrub may have found the piece on the target itself.
        if job.verdict.copies == 0 {
            disks.push(target);
        }
        self.copy(&job.owned, piece.stored(), disks, target).await
    }

    /// Has `target` fetch a replica or a shard of a piece from one of `disks`.
    pub(super) async fn copy(
        &self,
        owned: &OwnedPiece,
        what: Fingerprint,
        disks: Vec<DiskId>,
        target: DiskId,
    ) -> Result<()> {
        let Fingerprint { id, len, crc } = what;
        let plain =
            Piece { encoded: None, encrypted_crc: None, shards: None, ..owned.piece.clone() };
        let (address, request) = self.replicated.read_stale(|state| {
            let source = self.source(state, owned, Piece { id, len, crc, disks, ..plain })?;
            let (address, at) =
                self.at_first(&self.write_claims(state, owned, what, &[target])?)?;
            Ok((address, osd::Copy { at, source }))
        })?;
        self.osd_nodes.call(&address, request).await
    }

    /// The right to read all of `piece` as it is stored, for the repair of `owned`.
    pub(super) fn source(
        &self,
        state: &State,
        owned: &OwnedPiece,
        piece: Piece,
    ) -> Result<Readable> {
        let locker = rules::holders(state, owned, 1)?.pop().ok_or_else(gone)?;
        let Fingerprint { len, crc, .. } = piece.stored();
        let as_stored = Piece { len, crc, encoded: None, encrypted_crc: None, ..piece };
        let whole = Extent { offset: 0, len, piece_offset: 0, piece: as_stored };
        self.capabilities.readable(state, &locker, &whole, Reader::Background)
    }

    /// The claims to write `what` to `disks`, for the repair of `owned`.
    pub(super) fn write_claims(
        &self,
        state: &State,
        owned: &OwnedPiece,
        what: Fingerprint,
        disks: &[DiskId],
    ) -> Result<Claims> {
        let locker = rules::holders(state, owned, 1)?.pop().ok_or_else(gone)?;
        let replica = |&disk: &DiskId| {
            Ok(Replica { disk, address: self.liveness.if_up(disk).ok_or_else(gone)?.address })
        };
        Ok(Claims {
            piece_bytes: what.len,
            replicas: disks.iter().map(replica).collect::<Result<_>>()?,
            expires: owned.piece.writable_until,
            pace: Pace::Background,
            ..base_claims(state, &locker, Access::Write, what.id)
        })
    }

    /// Signs `claims`, for a request to the first of their disks. Gives that one's address too.
    pub(super) fn at_first(&self, claims: &Claims) -> Result<(String, PieceAt)> {
        let Replica { disk, address } = claims.replicas.first().ok_or_else(gone)?.clone();
        let capability = self.replicated.keyring()?.issue(claims);
        Ok((address, PieceAt { capability, piece: claims.first_piece, disk }))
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
            for held in kept_to_confirm(job) {
                let is_good = checked.is_good(held, &job.owned.piece);
                if is_good == Some(false) {
                    damaged.push((job.owned.clone(), held));
                }
                all_good &= is_good == Some(true);
            }
            confirmed.push(all_good);
        }
        self.mark_damaged(damaged).await?;
        Ok(confirmed)
    }

    /// Checks the copies that stay, for those of `jobs` that call for this `depth`.
    async fn check_kept(&self, jobs: &[&Job], depth: CheckDepth) -> Checked {
        let mut copies = Vec::new();
        for job in jobs.iter().filter(|job| depth_for(job) == depth) {
            copies.extend(kept_to_confirm(job).map(|held| (job.owned.clone(), held)));
        }
        self.check(&copies, depth).await
    }
}

fn gone() -> Error {
    ErrorKind::Changed.because("the locker or the disk has gone")
}

/// The copies that stay need no check if none is to be dropped.
fn kept_to_confirm(job: &Job) -> impl Iterator<Item = Holding> {
    let kept = job.verdict.kept.iter().filter(|_| !job.verdict.surplus.is_empty());
    kept.copied().map(Holding::whole)
}

/// A new copy was checked as it was made. Without one, the copies that stay have to be read.
fn depth_for(job: &Job) -> CheckDepth {
    if job.verdict.targets.is_empty() { CheckDepth::Bytes } else { CheckDepth::Index }
}
