//! Has osd-nodes rewrite runs of small extents as single pieces.

mod plan;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::{Claims, Pace};
use berth_auth::receipt::Receipt;
use berth_metadata_state::State;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::function::chains;
use berth_metadata_state::object::merge;
use berth_metadata_state::record::{
    Action, Extent, Locker, MergeResult, MergeTarget, Plan, ReservedPiece,
};
use berth_protocol::osd::{self, PieceAt};
use berth_types::id::DiskId;
use berth_types::limits::CHAIN_INPUT_MAX_BYTES;
use berth_types::{Error, ErrorKind, Result};
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use self::plan::{SOURCES_MAX, runs};
use crate::disks::{Capabilities, OsdNodes, Placer, Reader};
use crate::functions::Trust;
use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(250);
const AFTER_FAILURE: Duration = Duration::from_secs(2);
const OBJECTS_AT_ONCE: usize = 2;
const PAGE_EXTENTS: usize = 4 * SOURCES_MAX;
/// The pieces that one pass makes may form a run for the next. Each pass leaves fewer extents.
const PASSES_MAX: usize = 3;

pub struct Merger {
    pub replicated: Arc<ReplicatedState>,
    pub placer: Arc<Placer>,
    pub capabilities: Capabilities,
    pub osd_nodes: OsdNodes,
    pub trust: Trust,
}

/// Where a merged piece is to be written.
struct Destination {
    plan: Plan,
    disks: Vec<DiskId>,
    reserved: ReservedPiece,
}

impl Merger {
    pub async fn run(self) {
        let mut cursor = Vec::new();
        loop {
            sleep(POLL).await;
            if self.replicated.leader_term().is_none() {
                continue;
            }
            let targets =
                self.replicated.read_stale(|state| merge::due(state.lockers(), &mut cursor));
            let merges = stream::iter(targets.unwrap_or_default()).map(|t| self.merge_object(t));
            let outcomes: Vec<_> = merges.buffer_unordered(OBJECTS_AT_ONCE).collect().await;
            if let Some(error) = outcomes.into_iter().find_map(Result::err) {
                tracing::debug!(%error, "a merge was put off");
                sleep(AFTER_FAILURE).await;
            }
        }
    }

    async fn merge_object(&self, target: MergeTarget) -> Result<()> {
        let begin = Action::BeginMerging(target.clone());
        let Some(spliced) = self.replicated.propose::<Option<Range<u64>>>(begin).await? else {
            return Ok(());
        };
        let locker =
            self.replicated.read_stale(|state| lockers::by_id(state.cluster(), target.locker))?;
        // The neighbours within a stripe may share a run, or a piece, with what was spliced.
        let margin = locker.map_or(0, |locker| locker.settings.stripe_bytes.into());
        let around = spliced.start.saturating_sub(margin)..spliced.end.saturating_add(margin);
        for _ in 0..PASSES_MAX {
            if !self.pass(&target, around.clone()).await? {
                break;
            }
        }
        self.replicated.propose(Action::EndMerging(target)).await
    }

    /// Merges the runs in `range`, and says whether there were any.
    async fn pass(&self, target: &MergeTarget, mut range: Range<u64>) -> Result<bool> {
        let mut merged = false;
        loop {
            let page = |state: &State| {
                merge::candidates(state.lockers(), target, range.clone(), PAGE_EXTENTS)
            };
            let Some((locker, extents)) = self.replicated.read_stale(page)? else {
                return Ok(false);
            };
            for run in runs(&extents, locker.settings.stripe_bytes.min(CHAIN_INPUT_MAX_BYTES)) {
                match self.merge_run(target, &locker, run).await {
                    // The write that changed the run has marked the object for merging again.
                    Err(error) if error.kind() == ErrorKind::Changed => {}
                    // The run's codec would fail again, so its small extents are left as they are.
                    Err(error) if error.kind() == ErrorKind::FunctionFailed => {}
                    Err(error) => return Err(error),
                    Ok(()) => merged = true,
                }
            }
            match extents.get(PAGE_EXTENTS - 1) {
                Some(last) => range.start = last.end(),
                None => return Ok(merged),
            }
            tokio::task::yield_now().await;
        }
    }

    /// Reserves a piece, has a node fill it with the run's bytes, and commits it in the run's
    /// place.
    async fn merge_run(&self, target: &MergeTarget, locker: &Locker, run: &[Extent]) -> Result<()> {
        self.replicated.read_stale(|state| merge::require_settled(state.lockers(), target, run))?;
        let destination = self.reserve_destination(locker, run).await?;
        let prepare = |state: &State| self.merge_request(state, target, run, &destination);
        let (address, request) = self.replicated.read_stale(prepare)?;
        let mut written = self.osd_nodes.call(&address, request).await?;

        let Destination { plan, disks, reserved } = destination;
        written.encrypted_crc = written.receipts.first().and_then(Receipt::encrypted_crc);
        if std::mem::take(&mut written.receipts).len() < disks.len() {
            return Err(too_few_copies());
        }
        let sources = run.iter().map(|extent| (extent.piece.id, extent.piece_offset, extent.len));
        let result = MergeResult {
            reserved,
            written,
            disks,
            offset: run[0].offset,
            sources: sources.collect(),
            placement_epoch: plan.placement_epoch,
        };
        self.replicated.propose(Action::Merged(target.clone(), result)).await
    }

    async fn reserve_destination(&self, locker: &Locker, run: &[Extent]) -> Result<Destination> {
        let plan = self.replicated.read_stale(|state| {
            let chain = chains::get(state.lockers(), locker.id, run[0].piece.chain())?;
            let filter_count = chain.filter_count();
            let codecs = &chain.into_steps()[filter_count..];
            let trusted = self.trust.require(state, codecs);
            trusted.map_err(|error| ErrorKind::FunctionFailed.because(error.to_string()))?;
            // The plan carries the present placement epoch, so it needs the present settings too.
            let gone = || ErrorKind::Changed.because("the locker has been deleted");
            let locker = lockers::by_id(state.cluster(), locker.id)?.ok_or_else(gone)?;
            self.placer.plan(state, &locker)
        })?;
        let disks =
            plan.placements.first().filter(|disks| disks.len() == usize::from(plan.replicas));
        let disks = disks.ok_or_else(too_few_copies)?.clone();
        let reserved = self.replicated.propose(Action::ReservePiece(disks.clone())).await?;
        Ok(Destination { plan, disks, reserved })
    }

    /// The request to merge `run`, and the address of the node that is to get it.
    fn merge_request(
        &self,
        state: &State,
        target: &MergeTarget,
        run: &[Extent],
        Destination { plan, disks, reserved }: &Destination,
    ) -> Result<(String, osd::Merge)> {
        // Only an extent that is still referred to may be given a capability.
        let span = run[0].offset..run[run.len() - 1].end();
        let current = merge::candidates(state.lockers(), target, span, run.len())?;
        let changed = || ErrorKind::Changed.because("the extents changed before the merge");
        let (locker, _) = current.filter(|(_, extents)| extents == run).ok_or_else(changed)?;

        let piece = reserved.piece;
        let claims = Claims {
            pieces: 1,
            quorum: plan.replicas,
            pace: Pace::Background,
            chain: run[0].piece.chain(),
            data_key: locker.data_key.filter(|_| run[0].piece.is_encrypted()),
            ..self.capabilities.write_claims(
                state,
                &locker,
                plan,
                disks,
                piece,
                reserved.expires(),
            )?
        };
        let capability = self.replicated.keyring()?.issue(&claims);
        let at = PieceAt { capability, piece, disk: disks[0] };
        let source =
            |extent| self.capabilities.readable(state, &locker, extent, Reader::Background);
        let sources = run.iter().map(source).collect::<Result<_>>()?;
        Ok((claims.replicas[0].address.clone(), osd::Merge { at, sources }))
    }
}

/// A merge must not leave bytes with fewer copies than they had.
fn too_few_copies() -> Error {
    ErrorKind::Unavailable.because("the merged piece would have too few copies")
}
