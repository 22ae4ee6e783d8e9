//! Reads every copy against its record, has repair mend the bad ones, and reports what is left.

mod search;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{damage, disks, lockers, scrubs};
use berth_metadata_state::record::Piece;
use berth_metadata_state::record::{Action, OwnedPiece, Scrub, Shared, StoredScrubReport, Walk};
use berth_metadata_state::repair::orphans::References;
use berth_metadata_state::repair::{holders, walk};
use berth_protocol::osd;
use berth_types::Result;
use berth_types::health::NAMED_OBJECTS_MAX;
use berth_types::id::ClusterTime;
use berth_types::id::{DiskId, LockerId, PieceId};
use tokio::time::{Instant, sleep, sleep_until};

use self::search::Search;
use super::repair::{CheckDepth, Fleet, Presence, REST_MAX, Repair};
use crate::disks::{Liveness, OsdNodes};
use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(250);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// If a scrub that the state wanted could not read every copy, another follows after this long.
const WANTED_AGAIN: Duration = Duration::from_secs(600);
const ORPHANS_PER_COMMAND: usize = 1024;
/// A disk that keeps coming and going must not keep a scrub from ending.
const SEARCHES_MAX: usize = 3;
/// A working disk has reported an order as done this long after it fell due.
const ORDER_DONE_MS: u64 = 3000;

pub struct Scrubber {
    pub replicated: Arc<ReplicatedState>,
    pub liveness: Arc<Liveness>,
    pub osd_nodes: OsdNodes,
    pub repair: Arc<Repair>,
    /// The time from the end of one scrub to the start of the next, if they are periodic.
    pub every: Option<Duration>,
}

impl Scrubber {
    pub async fn run(self) {
        loop {
            sleep(POLL).await;
            if self.replicated.leader_term().is_some()
                && let Err(error) = self.continue_or_start().await
            {
                tracing::debug!(%error, "a scrub was put off");
            }
        }
    }

    async fn continue_or_start(&self) -> Result<()> {
        let scrub = self.replicated.read_stale(|state| scrubs::latest(state.cluster()))?;
        if scrub.report.running {
            // Until repair has looked, the leader may not have heard from every disk.
            let has_surveyed =
                |_: &State| self.repair.progress.has_surveyed_in(self.replicated.leader_term());
            self.wait_until(scrub.report.number, has_surveyed).await?;
            let scrub =
                self.replicated.read_linearizable(|state| scrubs::latest(state.cluster())).await?;
            return self.carry_out(scrub).await;
        }
        if self.is_due(&scrub)? {
            self.replicated.propose::<u64>(Action::StartPeriodicScrub).await?;
        }
        Ok(())
    }

    /// A scrub is due by its period, or when the state wants one and no disk is away.
    fn is_due(&self, last: &Scrub) -> Result<bool> {
        let (now, wanted) = self.replicated.read_stale(|state| {
            let wanted = state
                .globals()
                .wanted_scrub
                .filter(|_| damage::has_room_for_marks(state.cluster()));
            Ok((state.globals().now, wanted))
        })?;
        let has_passed = |wait: Duration| last.saved.plus_ms(wait.as_millis() as u64) <= now;
        let is_wanted =
            wanted.is_some_and(|number| number > last.report.number || has_passed(WANTED_AGAIN));
        let none_is_away =
            || self.repair.fleet_watch.inputs_if_ready().is_some_and(|now| !now.any_is_away());
        Ok((is_wanted && none_is_away()) || self.every.is_some_and(has_passed))
    }

    /// Waits for `done`. Fails if another scrub takes the place of this `number`, or the lead is
    /// lost.
    async fn wait_until(&self, number: u64, done: impl Fn(&State) -> bool) -> Result<()> {
        let is_done =
            |state: &State| scrubs::require_running(state.cluster(), number).map(|_| done(state));
        while !self.replicated.read_stale(is_done)? {
            sleep(POLL).await;
            self.replicated.require_lead()?;
        }
        Ok(())
    }

    async fn carry_out(&self, mut scrub: Scrub) -> Result<()> {
        self.check_every_copy(&mut scrub).await?;
        let generation =
            self.replicated.read_stale(|state| Ok(state.globals().repair_generation))?;
        let is_mended = |state: &State| {
            state.globals().damaged_copies == 0 || self.repair.progress.has_settled(generation)
        };
        self.wait_until(scrub.report.number, is_mended).await?;
        scrub.report = self.search_all_disks(&scrub.report).await?;
        self.find_orphans(&mut scrub.report).await?;
        scrub.report.running = false;
        let StoredScrubReport { copies, damaged_copies, unreadable_objects, orphans, .. } =
            scrub.report;
        tracing::info!(copies, damaged_copies, unreadable_objects, orphans, "a scrub has ended");
        self.replicated.propose(Action::Scrubbed(scrub.into())).await
    }

    /// Walks the rest of the records, and commits its place so that a new leader can go on there.
    async fn check_every_copy(&self, scrub: &mut Scrub) -> Result<()> {
        let number = scrub.report.number;
        let mut saved_at = Instant::now();
        while !scrub.walk.ended {
            self.replicated.require_lead()?;
            let began = Instant::now();
            let page = self.replicated.read_stale(|state| {
                scrubs::require_running(state.cluster(), number)?;
                walk::next_page(state.lockers(), &mut scrub.walk)
            })?;
            self.check_page(&page, &mut scrub.report).await?;
            if saved_at.elapsed() >= SAVE_EVERY || scrub.walk.ended {
                self.replicated.propose::<()>(Action::Scrubbed(scrub.clone().into())).await?;
                saved_at = Instant::now();
            }
            // Nobody waits for a periodic scrub, so it leaves the disks alone for most of the time.
            let rest = if scrub.periodic { began.elapsed() * 3 } else { Duration::ZERO };
            self.rest(number, rest.min(REST_MAX)).await?;
        }
        Ok(())
    }

    /// Sleeps, but fails as soon as another scrub is asked for in place of this `number`.
    async fn rest(&self, number: u64, length: Duration) -> Result<()> {
        let end = Instant::now() + length;
        loop {
            sleep_until(end.min(Instant::now() + POLL)).await;
            if Instant::now() >= end {
                return Ok(());
            }
            self.replicated.read_stale(|state| scrubs::require_running(state.cluster(), number))?;
        }
    }

    async fn check_page(&self, page: &[OwnedPiece], report: &mut StoredScrubReport) -> Result<()> {
        let copies: Vec<_> = page
            .iter()
            .flat_map(|owned| owned.piece.holdings().map(|held| (owned.clone(), held)))
            .collect();
        let checked = self.repair.copier.check(&copies, CheckDepth::Bytes).await;
        let mut damaged = Vec::new();
        for (owned, held) in copies {
            let Some(is_good) = checked.is_good(held, &owned.piece) else {
                report.unchecked_copies += 1;
                continue;
            };
            report.copies += 1;
            report.bytes += u64::from(owned.piece.stored_as(held.role).len);
            if !is_good {
                damaged.push((owned, held));
            }
        }
        let (found, marked) = self.repair.copier.mark_damaged(damaged).await?;
        report.damaged_copies += found;
        report.unmended_copies += found - marked;
        Ok(())
    }

    /// Adds the unreadable objects to a report. A disk that comes up meanwhile may hold their
    /// pieces, so the search is then made again. So it is if a disk was passed over because an order to
    /// drop such a piece may have been on its way.
    async fn search_all_disks(&self, so_far: &StoredScrubReport) -> Result<StoredScrubReport> {
        let read_fleet =
            || self.replicated.read_stale(|state| self.repair.fleet_watch.fleet(state));
        let mut report = so_far.clone();
        for _ in 0..SEARCHES_MAX {
            report = so_far.clone();
            let searched = read_fleet()?;
            let began = self.replicated.read_stale(|state| Ok(state.globals().now))?;
            let last_order = self.name_unreadable(&searched, &mut report).await?;
            let settles = last_order.map(|due| due.plus_ms(ORDER_DONE_MS));
            if let Some(settles) = settles.filter(|settles| *settles > began) {
                self.wait_until(report.number, |state| state.globals().now > settles).await?;
                continue;
            }
            let now = read_fleet()?;
            let has_come_up =
                |disk: &DiskId| now.is(*disk, Presence::Up) && !searched.is(*disk, Presence::Up);
            if report.unreadable_objects == 0 || !now.disks.keys().any(has_come_up) {
                break;
            }
        }
        Ok(report)
    }

    /// Counts the copies that are still damaged, and names the objects that lack a good one. Gives when
    /// the last order falls due that repair has given about their pieces.
    async fn name_unreadable(
        &self,
        fleet: &Fleet,
        report: &mut StoredScrubReport,
    ) -> Result<Option<ClusterTime>> {
        let mut last_order = None;
        let mut walk = Walk::default();
        let mut last_name = None;
        let mut shared = BTreeSet::new();
        let mut has_searched = false;
        while !walk.ended {
            let mut lost = Vec::new();
            for owned in
                self.replicated.read_stale(|state| walk::next_page(state.lockers(), &mut walk))?
            {
                let piece = &owned.piece;
                if fleet.count_good(piece) < piece.needed() {
                    lost.push(owned);
                } else {
                    report.unmended_copies += count_damaged(fleet, piece);
                }
            }
            has_searched |= !lost.is_empty();
            for owned in (Search { repair: &self.repair, fleet }).recover(lost).await? {
                report.unmended_copies += count_damaged(fleet, &owned.piece);
                last_order = last_order.max(owned.piece.last_drop_due());
                if let Some(record) = owned.shared() {
                    shared.insert(record);
                    continue;
                }
                // An object's pieces come one after the other, and it is counted once.
                let object = (owned.locker, owned.name);
                if last_name.as_ref() != Some(&object) {
                    self.report_unreadable(object.0, &object.1, report)?;
                    last_name = Some(object);
                }
            }
            tokio::task::yield_now().await;
        }
        if has_searched {
            self.repair.progress.forget_survey();
        }
        self.name_holders(&shared, report).await?;
        Ok(last_order)
    }

    /// A shared piece has no name, so this takes another look through the objects.
    async fn name_holders(
        &self,
        lost: &BTreeSet<Shared>,
        report: &mut StoredScrubReport,
    ) -> Result<()> {
        let mut search = holders::Search::default();
        while !lost.is_empty() && !search.has_ended() {
            let found = self.replicated.read_stale(|state| search.next(state.lockers(), lost))?;
            if let Some((locker, name)) = found {
                self.report_unreadable(locker, &name, report)?;
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn report_unreadable(
        &self,
        locker: LockerId,
        name: &str,
        report: &mut StoredScrubReport,
    ) -> Result<()> {
        let locker = self.replicated.read_stale(|state| lockers::by_id(state.cluster(), locker))?;
        let Some(locker) = locker else { return Ok(()) };
        report.unreadable_objects += 1;
        if report.unreadable_names.len() < NAMED_OBJECTS_MAX {
            report.unreadable_names.push(format!("{}/{name}", locker.name));
        }
        Ok(())
    }

    /// Counts the pieces on disks that no record refers to, and frees them if the scrub is to.
    async fn find_orphans(&self, report: &mut StoredScrubReport) -> Result<()> {
        let mut references = References::default();
        while self.replicated.read_stale(|state| references.gather(state))? {
            tokio::task::yield_now().await;
        }
        let disks = self.replicated.read_stale(|state| disks::all(state.cluster()))?;
        for disk in disks.into_iter().map(|disk| disk.entry.id) {
            // No lease has the lower ids, under which a disk probes and measures itself.
            let mut from = PieceId(berth_protocol::overhead::LEASE_PIECES);
            while let Some(heard) = self.liveness.if_up(disk) {
                let inventory = osd::Inventory { disk, from };
                let mut pieces = self.osd_nodes.call(&heard.address, inventory).await?;
                let Some((last, _)) = pieces.last() else { break };
                from = PieceId(last.0 + 1);
                pieces.retain(|(piece, _)| !references.contains(piece.0));
                for (piece, bytes) in &pieces {
                    tracing::debug!(%disk, piece = piece.0, bytes, "found an orphan");
                }
                report.orphans += pieces.len() as u64;
                report.orphan_bytes += pieces.iter().map(|(_, len)| u64::from(*len)).sum::<u64>();
                if !report.frees_orphans {
                    continue;
                }
                for orphans in pieces.chunks(ORPHANS_PER_COMMAND) {
                    let pieces = orphans.iter().map(|(piece, _)| *piece).collect();
                    let free = Action::FreeOrphans { scrub: report.number, disk, pieces };
                    self.replicated.propose::<()>(free).await?;
                }
            }
        }
        Ok(())
    }
}

fn count_damaged(fleet: &Fleet, piece: &Piece) -> u64 {
    piece.holdings().filter(|held| !fleet.is_sound(*held, piece)).count() as u64
}
