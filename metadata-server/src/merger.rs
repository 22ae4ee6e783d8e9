//! Has osd-nodes rewrite runs of small extents as single pieces, in the background.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::{Claims, Pace};
use berth_metadata_state::{Action, Extent, Locker, MergeResult, MergeTarget, Reserved, State};
use berth_protocol::osd;
use berth_protocol::osd::PieceAt;
use berth_protocol::write::Written;
use berth_types::limits::CHAIN_INPUT_MAX_BYTES;
use berth_types::{ErrorKind, Result};
use futures_util::StreamExt;
use tokio::time::sleep;

use crate::member::Member;
use crate::merge_plan::{SOURCES_MAX, runs};

const LOOK: Duration = Duration::from_millis(250);
const AFTER_FAILURE: Duration = Duration::from_secs(2);
const OBJECTS_AT_ONCE: usize = 2;
const PAGE_EXTENTS: usize = 4 * SOURCES_MAX;

pub async fn run(member: Arc<Member>) {
    let mut cursor = Vec::new();
    loop {
        sleep(LOOK).await;
        let targets =
            member.require_lead().and_then(|()| member.peek(|s| s.merge_targets(&mut cursor)));
        let tidy = |target| Merger { member: &member, target }.tidy();
        let outcomes = futures_util::stream::iter(targets.unwrap_or_default()).map(tidy);
        let outcomes: Vec<_> = outcomes.buffer_unordered(OBJECTS_AT_ONCE).collect().await;
        if let Some(error) = outcomes.into_iter().find_map(Result::err) {
            tracing::debug!(%error, "a merge was put off");
            sleep(AFTER_FAILURE).await;
        }
    }
}

struct Merger<'a> {
    member: &'a Member,

    target: MergeTarget,
}

impl Merger<'_> {
    async fn tidy(self) -> Result<()> {
        let begin = Action::BeginMerging(self.target.clone());
        let Some(spliced) = self.member.propose::<Option<Range<u64>>>(begin).await? else {
            return Ok(());
        };
        let locker = self.member.peek(|state| state.locker_by_id(self.target.locker))?;
        // The neighbours within a stripe may share a run, or a piece, with what was spliced.
        let margin = locker.map_or(0, |locker| locker.info.stripe_bytes.into());
        let around = spliced.start.saturating_sub(margin)..spliced.end.saturating_add(margin);
        // The results of one pass may make a run for the next. Each pass leaves fewer extents.
        for _ in 0..3 {
            if !self.pass(around.clone()).await? {
                break;
            }
        }
        self.member.propose(Action::EndMerging(self.target.clone())).await
    }

    /// Whether it merged anything.
    async fn pass(&self, mut range: Range<u64>) -> Result<bool> {
        let mut merged = false;
        loop {
            let page =
                |state: &State| state.merge_candidates(&self.target, range.clone(), PAGE_EXTENTS);
            let Some((locker, extents)) = self.member.peek(page)? else { return Ok(false) };
            for run in runs(&extents, locker.info.stripe_bytes.min(CHAIN_INPUT_MAX_BYTES)) {
                match self.merge(&locker, run).await {
                    // The write that changed it has left a new note.
                    Err(error) if error.kind() == ErrorKind::Changed => {}
                    // Its codec would fail again. The small extents will do.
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

    async fn merge(&self, locker: &Locker, run: &[Extent]) -> Result<()> {
        let Self { member, target } = self;
        let weaker =
            || ErrorKind::Unavailable.because("the merged piece would have too few copies");
        let plan = member.peek(|state| {
            let chain = state.chain(locker.id, run[0].piece.chain())?;
            let trusted = member.require_trust(state, &chain.0[chain.filters().len()..]);
            trusted.map_err(|error| ErrorKind::FunctionFailed.because(error.to_string()))?;
            member.plan(state, locker)
        })?;
        let disks =
            plan.placements.first().filter(|disks| disks.len() == usize::from(plan.replicas));
        let disks = disks.ok_or_else(weaker)?.clone();
        let reserved: Reserved = member.propose(Action::ReservePiece(disks.clone())).await?;
        let (address, request) = member.peek(|state| {
            // Only an extent that is still referred to may be given a capability.
            let span = run[0].offset..run[run.len() - 1].end();
            let now = state.merge_candidates(target, span, run.len())?;
            let changed = || ErrorKind::Changed.because("the extents changed before the merge");
            let (locker, _) = now.filter(|(_, now)| now == run).ok_or_else(changed)?;
            let claims = member.write_claims(
                state,
                &locker,
                &plan,
                &disks,
                reserved.piece,
                reserved.expires(),
            )?;
            let claims = Claims {
                pieces: 1,
                quorum: plan.replicas,
                pace: Pace::Background,
                chain: run[0].piece.chain(),
                ..claims
            };
            let capability = member.keyring()?.issue(&claims);
            let at = PieceAt { capability, piece: reserved.piece, disk: disks[0] };
            let sources =
                run.iter().map(|extent| member.readable(state, &locker, extent, Pace::Background));
            let request =
                osd::Message::Merge(osd::Merge { at, sources: sources.collect::<Result<_>>()? });
            Ok((claims.replicas[0].address.clone(), request))
        })?;
        let mut written: Written = member.ask_disk(&address, &request).await?;
        if std::mem::take(&mut written.receipts).len() < disks.len() {
            return Err(weaker());
        }
        let sources = run.iter().map(|extent| (extent.piece.id, extent.piece_offset, extent.len));
        let (offset, sources) = (run[0].offset, sources.collect());
        let result = MergeResult {
            reserved,
            written,
            disks,
            offset,
            sources,
            arrangement: plan.arrangement,
        };
        member.propose(Action::Merged(target.clone(), result)).await
    }
}
