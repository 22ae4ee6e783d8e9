//! Carries out a batch of repairs: note the targets, copy, confirm what stays, record.

use std::collections::{BTreeMap, BTreeSet};

use berth_auth::capability::{Access, Claims, Pace};
use berth_auth::receipt::Fingerprint;
use berth_metadata_state::{Action, Extent, Held, Outcome, Piece, State};
use berth_protocol::osd;
use berth_protocol::osd::{Message, PieceAt};
use berth_types::id::{DiskId, PieceId};
use berth_types::{ErrorKind, Result};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::plan::Verdict;
use crate::member::Member;

/// For each disk, enough to keep it busy while sources answer. Its credit bounds the memory.
const LARGE_AT_ONCE: usize = 6;
const SMALL_AT_ONCE: usize = 64;
const LARGE_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub struct Job {
    pub held: Held,
    pub verdict: Verdict,
    pub short: bool,
}

impl Job {
    pub fn bytes(&self) -> u64 {
        u64::from(self.held.piece.stored().len) * self.verdict.targets.len() as u64
    }
}

/// What a disk said of some pieces: those that it lacks, or `None` if it did not answer.
pub type Checked = BTreeMap<DiskId, Option<BTreeSet<PieceId>>>;

impl Member {
    /// Asks each disk about its pieces, all at once.
    pub async fn check(
        &self,
        copies: impl Iterator<Item = (DiskId, Fingerprint)>,
        read: bool,
    ) -> Checked {
        let mut by_disk: BTreeMap<DiskId, Vec<Fingerprint>> = BTreeMap::new();
        copies.for_each(|(disk, piece)| by_disk.entry(disk).or_default().push(piece));
        let ask = |(disk, pieces)| async move {
            let Some(seen) = self.sightings.if_up(disk) else { return (disk, None) };
            (
                disk,
                self.ask_disk(&seen.address, &Message::Check(osd::Check { disk, pieces, read }))
                    .await
                    .ok(),
            )
        };
        join_all(by_disk.into_iter().map(ask)).await.into_iter().collect()
    }

    /// Gives the jobs that were done in full.
    pub async fn carry_out(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
        let begin =
            jobs.iter().map(|job| (job.held.clone(), job.verdict.targets.clone())).collect();
        let begun: Vec<Option<Piece>> = self.propose(Action::BeginRepair(begin)).await?;
        let renew = |(job, piece): (Job, Option<Piece>)| {
            Some(Job { held: Held { piece: piece?, ..job.held }, ..job })
        };
        let jobs: Vec<_> = jobs.into_iter().zip(begun).filter_map(renew).collect();

        let mut outcomes = self.copy_all(&jobs).await;
        let copied =
            |index: &usize| outcomes[*index].copied.len() == jobs[*index].verdict.targets.len();
        let copied: Vec<_> = (0..jobs.len()).filter(copied).collect();
        let confirmed = self.confirm(copied.iter().map(|index| &jobs[*index]).collect()).await?;
        let mut done = Vec::new();
        for (index, _) in copied.into_iter().zip(confirmed).filter(|(_, confirmed)| *confirmed) {
            outcomes[index].dropped = jobs[index].verdict.surplus.clone();
            done.push(jobs[index].clone());
        }
        outcomes.retain(|outcome| !outcome.copied.is_empty() || !outcome.dropped.is_empty());
        self.propose::<()>(Action::EndRepair(outcomes)).await?;
        Ok(done)
    }

    async fn copy_all(&self, jobs: &[Job]) -> Vec<Outcome> {
        let mut by_target: BTreeMap<DiskId, Vec<usize>> = BTreeMap::new();
        for (index, job) in jobs.iter().enumerate() {
            job.verdict
                .targets
                .iter()
                .for_each(|target| by_target.entry(*target).or_default().push(index));
        }
        let fill = |(target, indices): (DiskId, Vec<usize>)| {
            let bytes: u64 =
                indices.iter().map(|index| u64::from(jobs[*index].held.piece.len)).sum();
            let at_once = if bytes / indices.len() as u64 > LARGE_BYTES {
                LARGE_AT_ONCE
            } else {
                SMALL_AT_ONCE
            };
            let copy = move |index: usize| async move {
                (index, target, self.copy(&jobs[index], target).await)
            };
            stream::iter(indices).map(copy).buffer_unordered(at_once).collect::<Vec<_>>()
        };
        let blank =
            |job: &Job| Outcome { held: job.held.clone(), copied: Vec::new(), dropped: Vec::new() };
        let mut outcomes: Vec<_> = jobs.iter().map(blank).collect();
        for (index, target, copied) in
            join_all(by_target.into_iter().map(fill)).await.into_iter().flatten()
        {
            match copied {
                Ok(()) => outcomes[index].copied.push(target),
                // It holds other bytes under the piece's id, and has to drop those first.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    outcomes[index].dropped.push(target)
                }
                Err(error) => {
                    tracing::debug!(%error, piece = %jobs[index].held.piece.id, %target, "a copy failed")
                }
            }
        }
        outcomes
    }

    async fn copy(&self, job: &Job, target: DiskId) -> Result<()> {
        let Held { locker, piece, .. } = &job.held;
        let request = |state: &State| {
            let gone = || ErrorKind::Changed.because("the locker or the disk has gone");
            let (locker, seen) =
                state.locker_by_id(*locker)?.zip(self.sightings.if_up(target)).ok_or_else(gone)?;
            let Fingerprint { len, crc, .. } = piece.stored();
            // A scrub may have found the piece on the target itself.
            let disks = piece
                .disks
                .iter()
                .chain(Some(&target).filter(|_| job.verdict.copies == 0))
                .copied()
                .collect();
            let stored = Piece { len, crc, disks, coded: None, ..piece.clone() };
            let source = self.readable(
                state,
                &locker,
                &Extent { offset: 0, len, piece_offset: 0, piece: stored },
                Pace::Background,
            )?;
            let claims = Claims {
                piece_bytes: len,
                replicas: vec![berth_auth::capability::Replica {
                    disk: target,
                    address: seen.address.clone(),
                }],
                expires: piece.writable_until,
                pace: Pace::Background,
                ..self.claims(state, &locker, Access::Write, piece.id)
            };
            let at = PieceAt {
                capability: self.keyring()?.issue(&claims),
                piece: piece.id,
                disk: target,
            };
            Ok((seen.address, Message::Copy(osd::Copy { at, source })))
        };
        let (address, request) = self.peek(request)?;
        self.ask_disk(&address, &request).await
    }

    /// Whether each job's surplus may go. The copies that stay must be there, and unless a new one
    /// has just been made from them, they are read.
    async fn confirm(&self, jobs: Vec<&Job>) -> Result<Vec<bool>> {
        let kept = |read: bool| {
            let dropping = jobs.iter().filter(move |job| {
                !job.verdict.surplus.is_empty() && job.verdict.targets.is_empty() == read
            });
            dropping
                .flat_map(|job| {
                    job.verdict.kept.iter().map(|disk| (*disk, job.held.piece.stored()))
                })
                .collect::<Vec<_>>()
                .into_iter()
        };
        let answers = [self.check(kept(false), false).await, self.check(kept(true), true).await];
        let (mut confirmed, mut damaged) = (Vec::new(), Vec::new());
        for Job { held, verdict, .. } in jobs {
            let mut sure = true;
            for disk in verdict.kept.iter().filter(|_| !verdict.surplus.is_empty()) {
                let lacks = answers[usize::from(verdict.targets.is_empty())][disk]
                    .as_ref()
                    .map(|bad| bad.contains(&held.piece.id));
                damaged.extend((lacks == Some(true)).then(|| (held.clone(), *disk)));
                sure &= lacks == Some(false);
            }
            confirmed.push(sure);
        }
        if !damaged.is_empty() {
            self.propose::<(u64, u64)>(Action::Damaged(damaged)).await?;
        }
        Ok(confirmed)
    }
}
