//! The steps that look after copies: damage, repair, the search for orphans, and a restore.

use super::cluster::DISKS;
use super::*;
use crate::cluster::damage;
use crate::keyspace::EXTRA_REFERENCES;
use crate::repair::orphans::References;
use crate::repair::walk;

/// A repair that has begun, and whose target has its copy.
pub struct OpenRepair {
    /// The piece as the beginning of the repair left its record.
    owned: OwnedPiece,
    target: DiskId,
}

impl Run {
    fn live_pieces(&self) -> Vec<OwnedPiece> {
        let state = self.world.state();
        let mut progress = Walk::default();
        let mut pieces = Vec::new();
        while !progress.ended {
            pieces.extend(walk::next_page(state.lockers(), &mut progress).unwrap());
        }
        pieces
    }

    fn is_split(&self, piece: PieceId) -> bool {
        self.world.state().lockers().get(&EXTRA_REFERENCES.key(piece)).unwrap().is_some()
    }

    /// A disk loses its copy of a piece, and a scrub marks that.
    pub fn damage_copy(&mut self) -> bool {
        let under_repair = self.repair.as_ref().map(|repair| repair.owned.piece.id);
        let mut pieces = self.live_pieces();
        pieces.retain(|owned| Some(owned.piece.id) != under_repair);
        let Some(owned) = pieces.choose(&mut self.rng).cloned() else { return false };
        let disk = self.any(&owned.piece.disks);
        self.disks.copies.remove(&(disk, owned.piece.id));
        let counts = self.world.act::<(u64, u64)>(Action::Damaged(vec![(owned, disk)]));
        assert_eq!(counts, Ok((1, 1)));
        true
    }

    /// The leader's rule: a disk that was told to drop a piece gets it again only after it has
    /// carried out every order up to that one.
    fn may_receive(&self, disk: DiskId, piece: &Piece) -> bool {
        let settled = free_orders::settled(self.world.state().cluster(), disk).unwrap();
        piece.dropped.as_ref().is_none_or(|(disks, due)| !disks.contains(&disk) || settled > *due)
    }

    /// Copies one of `pieces` to some disk. Any repair that is open is cut short.
    fn begin_repair_among(&mut self, pieces: &[OwnedPiece]) -> bool {
        let Some(owned) = pieces.choose(&mut self.rng).cloned() else { return false };
        let target = self.any(&DISKS);
        if !self.may_receive(target, &owned.piece) {
            return false;
        }
        let begin = Action::BeginRepair(vec![(owned.clone(), vec![target])]);
        let mut begun: Vec<Option<Piece>> = self.world.act(begin).unwrap();
        let piece = begun.remove(0).expect("the record is as the walk found it");
        self.disks.copies.insert((target, piece.id));
        self.repair = Some(OpenRepair { owned: OwnedPiece { piece, ..owned }, target });
        true
    }

    pub fn begin_repair(&mut self) -> bool {
        self.begin_repair_among(&self.live_pieces())
    }

    pub fn begin_repair_of_split_piece(&mut self) -> bool {
        let mut pieces = self.live_pieces();
        pieces.retain(|owned| self.is_split(owned.piece.id));
        self.begin_repair_among(&pieces)
    }

    /// Records the open repair's new copy, and drops another. That must apply exactly if the
    /// piece's record, and its place, are still those that the repair began with.
    pub fn end_repair(&mut self) -> bool {
        let Some(OpenRepair { owned, target }) = self.repair.take() else { return false };
        let named = [&owned.piece.disks[..], &owned.piece.absent[..]].concat();
        let dropped = Vec::from_iter(Some(self.any(&named)).filter(|disk| *disk != target));
        let find =
            |run: &Self| run.live_pieces().into_iter().find(|now| now.piece.id == owned.piece.id);
        let before = find(self);
        let outcome =
            RepairOutcome { owned: owned.clone(), copied: vec![target], dropped: dropped.clone() };
        self.world.act::<()>(Action::EndRepair(vec![outcome])).unwrap();
        let Some(before) = before else { return false };
        let after = find(self).unwrap().piece;
        if before.piece != owned.piece || before.name != owned.name {
            assert_eq!(after, before.piece);
            return false;
        }
        assert!(after.disks.contains(&target), "{after:?} lacks {target:?}");
        let mut still_named = after.disks.iter().chain(&after.absent);
        assert!(!still_named.any(|disk| dropped.contains(disk)), "{after:?} keeps {dropped:?}");
        true
    }

    pub fn end_repair_of_split_piece(&mut self) -> bool {
        let is_split = self.repair.as_ref().is_some_and(|open| self.is_split(open.owned.piece.id));
        is_split && self.end_repair()
    }

    /// A scrub frees the copies that no record accounts for. Says whether it found any.
    pub fn free_orphans(&mut self) -> bool {
        let mut references = References::default();
        while references.gather(&self.world.state()).unwrap() {}
        let mut orphans: BTreeMap<DiskId, Vec<PieceId>> = BTreeMap::new();
        for (disk, piece) in &self.disks.copies {
            if !references.contains(piece.0) {
                orphans.entry(*disk).or_default().push(*piece);
            }
        }
        assert!(self.has_restored || orphans.is_empty(), "orphans without a restore: {orphans:?}");
        let found_any = !orphans.is_empty();
        let start = change::StartScrub { free_orphans: true };
        let scrub: u64 = self.world.change(start.into()).unwrap();
        for (disk, pieces) in orphans {
            self.world.act::<()>(Action::FreeOrphans { scrub, disk, pieces }).unwrap();
        }
        found_any
    }

    /// Takes a backup with whatever work is in hand, writes an object that the restore will lose,
    /// and restores the backup. The model stays as it was at the backup.
    pub fn back_up_and_restore(&mut self) -> bool {
        let backup = self.world.records.clone();
        self.put_bytes("lost", b"written after the backup");
        self.world.replace_with_backup(backup);
        self.has_restored = true;
        // The leader and the client are new, and know nothing of the old ones' work.
        self.merge = None;
        self.repair = None;
        self.replace_session()
    }

    /// Does the leader's part in removing what a restore left of the pieces that have gone.
    pub fn clean_up_after_restore(&mut self) {
        self.world.open_session();
        self.free_orphans();
        let marks = damage::all_marks(self.world.state().cluster()).unwrap();
        self.world.act::<()>(Action::ForgetDamage(marks.into_iter().collect())).unwrap();
    }

    /// Each disk that a live piece's record names holds the piece, or is marked as damaged.
    pub fn assert_disks_hold_their_copies(&self, when: &str) {
        let marks = damage::all_marks(self.world.state().cluster()).unwrap();
        for OwnedPiece { piece, .. } in self.live_pieces() {
            for copy in piece.disks.iter().map(|disk| (*disk, piece.id)) {
                let is_known = self.disks.copies.contains(&copy) || marks.contains(&copy);
                assert!(is_known, "{when}: {copy:?} has been freed");
            }
        }
    }
}
