//! The leader's steps: jobs, merges, repair, the search for orphans, and restoring a backup. Long
//! work goes on a little in each step, so that pieces become shared in the middle of it.

use super::*;
use crate::repair::orphans::References;
use crate::repair::walk;

/// Repair adds copies on this disk, and drops them again.
const SPARE: DiskId = DiskId(8);

#[derive(Default)]
pub struct Upkeep {
    /// A restored backup leaves orphans, so only some runs have one.
    restores_backups: bool,
    on_spare: BTreeSet<PieceId>,
    repair: Option<RepairOutcome>,
    /// A walk, and the pieces that were live at its start and that it has yet to meet.
    walk: Option<(Walk, BTreeSet<PieceId>)>,
    /// A search, and the pieces that were on the disk at its start.
    search: Option<(References, Vec<PieceId>)>,
}

impl Upkeep {
    pub fn new(restores_backups: bool) -> Self {
        Self { restores_backups, ..Self::default() }
    }
}

impl Run {
    fn live_pieces(&self) -> BTreeSet<PieceId> {
        self.world.walk().iter().map(|owned| owned.piece.id).collect()
    }

    /// Runs some jobs, and has the disks obey at once. Says whether any were due.
    pub fn collect(&mut self) -> bool {
        let any_due = self.world.collect_once();
        self.note_scheduled_snapshots();
        self.obey_orders();
        any_due
    }

    fn obey_orders(&mut self) {
        for disk in [DISK, SPARE] {
            for order in free_orders::pending(self.world.state().cluster(), disk).unwrap() {
                let stays = |id: &PieceId| !order.pieces.iter().any(|range| range.contains(&id.0));
                match disk {
                    DISK => self.world.disk.retain(|id, _| stays(id)),
                    _ => self.upkeep.on_spare.retain(stays),
                }
                let report =
                    DiskUpdate { freed: vec![order.serial], ..update(disk.0, &disk.0.to_string()) };
                self.world.act::<()>(Action::Disks(vec![report])).unwrap();
            }
        }
    }

    pub fn run_due_jobs(&mut self, _: &str) -> bool {
        self.collect()
    }

    pub fn tick(&mut self, ms: u64) {
        _ = self.world.act::<()>(Action::RenewSession(Principal::Admin, self.world.ticket.session));
        self.world.unix_ms += ms;
        self.world.act::<()>(Action::Tick(ms)).unwrap();
    }

    pub fn pass_time(&mut self, _: &str) -> bool {
        let ms = self.rng.random_range(1..2 * READ_MS);
        self.tick(ms);
        true
    }

    pub fn merge(&mut self, locker: &str) -> bool {
        let name = self.any(&NAMES);
        let before = self.live_pieces();
        let outcome = self.world.merge_in(locker, name);
        _ = outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Changed));
        self.live_pieces() != before
    }

    /// Begins to add or to drop a copy, or ends that. It must apply wherever the piece has gone.
    pub fn go_on_repairing(&mut self, _: &str) -> bool {
        let Some(outcome) = self.upkeep.repair.take() else { return self.begin_repair() };
        let id = outcome.owned.piece.id;
        let adds = outcome.dropped.is_empty();
        self.world.act::<()>(Action::EndRepair(vec![outcome])).unwrap();
        let Some(after) = self.world.walk().into_iter().find(|owned| owned.piece.id == id) else {
            return false;
        };
        assert_eq!(after.piece.disks.contains(&SPARE), adds, "{after:?}");
        after.shared().is_some()
    }

    /// Gives up a repair that is under way. A transition would change the record that it planned on.
    pub fn abandon_repair(&mut self) {
        self.upkeep.repair = None;
    }

    fn begin_repair(&mut self) -> bool {
        let mut pieces = self.world.walk();
        for OwnedPiece { piece, .. } in pieces.iter().filter(|it| it.piece.disks.contains(&SPARE)) {
            assert!(self.upkeep.on_spare.contains(&piece.id), "a copy of {piece:?} has been freed");
        }
        pieces.retain(|owned| owned.piece.dropped.is_none());
        let Some(mut owned) = self.pick(pieces) else { return false };
        if owned.piece.disks.contains(&SPARE) {
            self.upkeep.repair =
                Some(RepairOutcome { owned, copied: vec![], dropped: vec![SPARE] });
            return false;
        }
        let begin = Action::BeginRepair(vec![(owned.clone(), vec![SPARE])]);
        owned.piece = self.world.act::<Vec<Option<Piece>>>(begin).unwrap().remove(0).unwrap();
        self.upkeep.on_spare.insert(owned.piece.id);
        self.upkeep.repair = Some(RepairOutcome { owned, copied: vec![SPARE], dropped: vec![] });
        false
    }

    /// Reads a page. A walk that ends must have met each piece that was live throughout.
    pub fn go_on_walking(&mut self, _: &str) -> bool {
        let begun = self.upkeep.walk.take();
        let (mut progress, mut unmet) =
            begun.unwrap_or_else(|| (Walk::default(), self.live_pieces()));
        for owned in walk::next_page(self.world.state().lockers(), &mut progress).unwrap() {
            unmet.remove(&owned.piece.id);
        }
        if !progress.ended {
            self.upkeep.walk = Some((progress, unmet));
            return false;
        }
        assert!(unmet.is_disjoint(&self.live_pieces()), "the walk missed some of {unmet:?}");
        true
    }

    /// Reads a few pages. A search that ends frees the orphans, which only a restore leaves.
    pub fn go_on_seeking_orphans(&mut self, _: &str) -> bool {
        let begin = || (References::default(), self.world.disk.keys().copied().collect());
        let (mut references, held) = self.upkeep.search.take().unwrap_or_else(begin);
        if (0..2).all(|_| references.gather(&self.world.state()).unwrap()) {
            self.upkeep.search = Some((references, held));
            return false;
        }
        let live = self.live_pieces();
        for orphan in held.into_iter().filter(|piece| !references.contains(piece.0)) {
            assert!(!live.contains(&orphan), "{orphan:?} is live, and is taken for an orphan");
            self.upkeep.on_spare.remove(&orphan);
            let was_there = self.world.disk.remove(&orphan).is_some();
            assert!(self.upkeep.restores_backups || !was_there, "{orphan:?} has leaked");
        }
        true
    }

    /// The backup has whatever jobs are in hand. The model stays as it is.
    pub fn back_up_and_restore(&mut self, _: &str) -> bool {
        if !self.upkeep.restores_backups {
            return false;
        }
        self.world.replace_with_backup(self.world.records.clone());
        self.world.open_session();
        let on_spare = std::mem::take(&mut self.upkeep.on_spare);
        self.upkeep = Upkeep { on_spare, ..Upkeep::new(true) };
        while self.world.state().globals().uncounted_from.is_some() {
            invariants::assert_hold(&self.world.records, "after a restore");
            self.collect();
        }
        true
    }

    /// Deletes everything, and checks that nothing is left on the disks or in the state.
    pub fn assert_nothing_leaks(mut self) {
        self.lift_legal_holds();
        self.tick(past::RETENTION_MS);
        for locker in std::mem::take(&mut self.model).into_keys() {
            self.world.delete_locker(locker).unwrap();
        }
        self.world
            .act::<()>(Action::CloseSession(Principal::Admin, self.world.ticket.session))
            .unwrap();
        for _ in 0..4 {
            while self.collect() {
                invariants::assert_hold(&self.world.records, "while everything is deleted");
            }
            self.tick(5 * READ_MS);
        }
        if !self.upkeep.restores_backups {
            assert_eq!(
                (self.world.disk.len(), self.upkeep.on_spare.len()),
                (0, 0),
                "pieces leaked"
            );
        }
        self.world.assert_no_record_is_left();
    }
}
