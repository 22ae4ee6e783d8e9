//! Carries out a batch of repairs that involve shards: note the targets, write them, and record what
//! the pieces are read from now.

use std::collections::BTreeMap;

use berth_auth::capability::{Claims, ShardClaims};
use berth_metadata_state::State;
use berth_metadata_state::record::{Action, Holding, OwnedPiece, Piece, RecodeOutcome, Shards};
use berth_protocol::osd::{self, Recoded};
use berth_types::id::DiskId;
use berth_types::{ErrorKind, Result};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::copy::{CheckDepth, Copier, LARGE_AT_ONCE};
use super::job::{Job, Recode};

/// A job that the state has accepted, with its piece's new record.
struct Begun {
    job: Job,
    recode: Recode,
}

/// What came of one job's writes.
#[derive(Default)]
struct Writes {
    made: Vec<Holding>,
    /// Their disks hold other bytes under those ids, and have to drop them first.
    conflicting: Vec<Holding>,
    /// The CRC32C of every shard, if the whole piece has been read.
    crcs: Vec<u32>,
}

impl Copier {
    /// Returns the jobs that were done in full.
    pub(super) async fn carry_out_recodes(&self, jobs: Vec<Job>) -> Result<Vec<Job>> {
        let targets = jobs.iter().map(|job| (job.owned.clone(), job.targets().collect())).collect();
        let pieces: Vec<Option<Piece>> =
            self.replicated.propose(Action::BeginRecode(targets)).await?;
        let accepted = |(job, piece): (Job, Option<Piece>)| {
            let job = Job { owned: OwnedPiece { piece: piece?, ..job.owned }, ..job };
            Some(Begun { recode: job.recode.clone()?, job })
        };
        let begun: Vec<_> = jobs.into_iter().zip(pieces).filter_map(accepted).collect();

        let mut all_writes = self.write_all(&begun).await;
        let confirmed = self.confirm_kept(&begun).await?;
        let mut outcomes = Vec::new();
        let mut complete = Vec::new();
        for (index, (Begun { job, recode }, is_confirmed)) in
            begun.into_iter().zip(confirmed).enumerate()
        {
            let writes = all_writes.remove(&index).unwrap_or_default();
            let is_complete = is_confirmed && writes.made.len() == recode.targets().count();
            let outcome = match is_complete {
                true => Some(whole_outcome(&job.owned, &recode, writes)),
                false => partial_outcome(&job.owned, &recode, writes),
            };
            if let Some(outcome) = outcome {
                outcomes.push(outcome);
                complete.push(is_complete.then_some(job));
            }
        }
        let recorded: Vec<bool> = self.replicated.propose(Action::EndRecode(outcomes)).await?;
        let done = complete.into_iter().zip(recorded);
        Ok(done.filter_map(|(job, is_recorded)| job.filter(|_| is_recorded)).collect())
    }

    /// Gives what came of each job that has targets, by its index. A job's first target does its
    /// work.
    async fn write_all(&self, begun: &[Begun]) -> BTreeMap<usize, Writes> {
        let mut by_disk: BTreeMap<DiskId, Vec<usize>> = BTreeMap::new();
        for (index, Begun { recode, .. }) in begun.iter().enumerate() {
            if let Some(first) = recode.targets().next() {
                by_disk.entry(first.disk).or_default().push(index);
            }
        }
        let work_on = |indices: Vec<usize>| {
            let write = |index: usize| async move { (index, self.write(&begun[index]).await) };
            stream::iter(indices).map(write).buffer_unordered(LARGE_AT_ONCE).collect::<Vec<_>>()
        };
        join_all(by_disk.into_values().map(work_on)).await.into_iter().flatten().collect()
    }

    async fn write(&self, Begun { job, recode }: &Begun) -> Writes {
        let Recoded { crcs, outcomes } = if recode.built.is_empty() {
            let moves = recode.moved.iter().map(|target| self.move_shard(&job.owned, *target));
            Recoded { crcs: Vec::new(), outcomes: join_all(moves).await }
        } else {
            let outcome = self.build(&job.owned, recode).await;
            let Ok(recoded) = outcome.inspect_err(|error| {
                tracing::debug!(%error, piece = %job.owned.piece.id, "a piece was not recoded");
            }) else {
                return Writes::default();
            };
            recoded
        };
        let mut writes = Writes { crcs, ..Writes::default() };
        for (target, outcome) in recode.targets().zip(outcomes) {
            match outcome {
                Ok(()) => writes.made.push(target),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    writes.conflicting.push(target)
                }
                Err(error) => {
                    let piece = job.owned.piece.id;
                    tracing::debug!(%error, %piece, target = %target.disk, "a recode failed");
                }
            }
        }
        writes
    }

    /// Copies one shard as if it were a piece, so that no other has to be read.
    async fn move_shard(&self, owned: &OwnedPiece, target: Holding) -> Result<()> {
        let piece = &owned.piece;
        let holders = piece.holdings().filter(|held| held.role == target.role);
        let disks = holders.map(|held| held.disk).collect();
        self.copy(owned, piece.stored_as(target.role), disks, target.disk).await
    }

    async fn build(&self, owned: &OwnedPiece, recode: &Recode) -> Result<Recoded> {
        let prepare = |state: &State| self.recode_request(state, owned, recode);
        let (address, request) = self.replicated.read_stale(prepare)?;
        self.osd_nodes.call(&address, request).await
    }

    /// The request that has the first target fetch a piece and write all the targets, and the
    /// address of its node.
    fn recode_request(
        &self,
        state: &State,
        owned: &OwnedPiece,
        recode: &Recode,
    ) -> Result<(String, osd::Recode)> {
        let piece = &owned.piece;
        let stored = piece.stored();
        let source = self.source(state, owned, recode.found.as_deref().unwrap_or(piece).clone())?;
        let shards = recode.scheme.map(|scheme| {
            let positions = recode.targets().map(|target| target.role.position() as u8).collect();
            let recorded = piece.shards.as_ref().filter(|old| old.scheme.data() == scheme.data());
            let crcs = recorded.map(|old| old.crcs.clone()).unwrap_or_default();
            Box::new(ShardClaims { crcs, ..ShardClaims::to_write(scheme, positions) })
        });
        let longest = recode.targets().map(|target| target.role.len_of(stored.len)).max();
        let disks: Vec<_> = recode.targets().map(|target| target.disk).collect();
        let claims = Claims {
            piece_bytes: longest.unwrap_or(0).max(stored.len),
            shards,
            ..self.write_claims(state, owned, stored, &disks)?
        };
        let (address, at) = self.at_first(&claims)?;
        Ok((address, osd::Recode { at, source }))
    }

    /// Whether what each job keeps is good, where something else is dropped on the strength of that.
    /// A shard that is rebuilt or moved only takes the place of its own old one.
    async fn confirm_kept(&self, begun: &[Begun]) -> Result<Vec<bool>> {
        let relied_on = |Begun { job, recode }: &Begun| -> Vec<(OwnedPiece, Holding)> {
            let only_replaces =
                recode.scheme == job.owned.piece.scheme() && recode.targets().next().is_some();
            let kept = recode.kept.iter().filter(|_| !only_replaces);
            kept.map(|held| (job.owned.clone(), *held)).collect()
        };
        let asked: Vec<_> = begun.iter().map(relied_on).collect();
        let checked = self.check(asked.iter().flatten(), CheckDepth::Bytes).await;
        let is_good = |(owned, held): &(OwnedPiece, Holding)| checked.is_good(*held, &owned.piece);
        let confirmed = asked.iter().map(|kept| kept.iter().all(|it| is_good(it) == Some(true)));
        let confirmed = confirmed.collect();
        let damaged = asked.into_iter().flatten().filter(|it| is_good(it) == Some(false));
        self.mark_damaged(damaged.collect()).await?;
        Ok(confirmed)
    }
}

/// Everything was written, so the piece takes its new form.
fn whole_outcome(owned: &OwnedPiece, recode: &Recode, writes: Writes) -> RecodeOutcome {
    let piece = &owned.piece;
    let afterwards: Vec<_> = recode.afterwards().collect();
    let mut dropped: Vec<_> = piece.possible_holdings().collect();
    // What a scrub has found may not be whole, so the next repair decides on the rest.
    dropped.retain(|held| !afterwards.contains(held) && recode.found.is_none());
    let shards = recode.scheme.map(|scheme| {
        let recorded = piece.shards.as_ref().filter(|old| old.scheme.data() == scheme.data());
        let mut crcs = recorded.map(|old| old.crcs.clone()).unwrap_or_default();
        crcs.extend(writes.crcs.iter().skip(crcs.len()));
        crcs.truncate(scheme.shards().into());
        Box::new(Shards::new(scheme, crcs, afterwards.iter().copied()))
    });
    let replicas = afterwards.iter().filter(|_| shards.is_none());
    let disks = replicas.map(|held| held.disk).collect();
    RecodeOutcome { owned: owned.clone(), disks, shards, written: writes.made, dropped }
}

/// Something failed, so the piece keeps its form. It takes on only the lost shards that have been
/// rebuilt, as some moves without the others might leave too many on one node.
fn partial_outcome(owned: &OwnedPiece, recode: &Recode, writes: Writes) -> Option<RecodeOutcome> {
    let piece = &owned.piece;
    let Writes { made: mut written, conflicting: mut dropped, .. } = writes;
    let keeps_scheme = recode.scheme.is_some() && recode.scheme == piece.scheme();
    written.retain(|made| keeps_scheme && recode.found.is_none() && recode.built.contains(made));
    let is_replaced =
        |held: &Holding| written.iter().any(|made| made.role == held.role && made != held);
    dropped.extend(piece.holdings().filter(is_replaced));

    let mut shards = piece.shards.clone();
    if let Some(shards) = &mut shards {
        let staying = piece.holdings().filter(|held| !dropped.contains(held));
        let held = staying.chain(written.iter().copied());
        **shards = Shards::new(shards.scheme, shards.crcs.clone(), held);
    }
    let mut disks = piece.disks.clone();
    disks.retain(|disk| !dropped.contains(&Holding::whole(*disk)));
    let has_changed = !written.is_empty() || !dropped.is_empty();
    has_changed.then(|| RecodeOutcome { owned: owned.clone(), disks, shards, written, dropped })
}
