//! Decides, for one piece, which disks are to get a copy and which are to drop theirs.

use std::collections::BTreeSet;

use berth_metadata_state::cluster::spread;
use berth_metadata_state::record::{DiskState, OwnedPiece, Piece};
use berth_types::id::DiskId;

use super::fleet::{Fleet, Holder, Presence};
use super::rules::Rule;

/// Repair leaves this part of a disk to clients' writes.
const ROOM_FRACTION: u64 = 20;

/// A piece, and what is to be done about it.
#[derive(Clone)]
pub struct Job {
    pub owned: OwnedPiece,
    pub verdict: Verdict,
    /// It has fewer good copies on working disks than its locker asks for.
    pub short: bool,
}

impl Job {
    /// Whether any copy is to be made or dropped.
    pub fn has_work(&self) -> bool {
        !self.verdict.targets.is_empty() || !self.verdict.surplus.is_empty()
    }

    /// Whether anything is wrong with the piece, even if nothing can be done about it now.
    pub fn is_troubled(&self) -> bool {
        self.has_work() || self.short || self.verdict.blocked || self.verdict.poorly_spread
    }

    /// The bytes that it copies.
    pub fn bytes(&self) -> u64 {
        u64::from(self.owned.piece.stored().len) * self.verdict.targets.len() as u64
    }
}

/// Where one piece's copies are to be.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verdict {
    /// Its good copies on working disks.
    pub copies: usize,
    /// It needs a copy that no disk can take now.
    pub blocked: bool,
    /// It has all its copies, in fewer zones than it could be in.
    pub poorly_spread: bool,
    /// It needs a copy that a working disk may soon be able to take.
    pub waiting: bool,
    /// The copies that stay.
    pub kept: Vec<DiskId>,
    /// The disks that are to get a copy.
    pub targets: Vec<DiskId>,
    /// The copies to drop, once every target has its copy and the kept ones are confirmed.
    pub surplus: Vec<DiskId>,
}

impl Holder {
    /// The part of the disk that would be in use after `change` bytes more.
    fn fill(&self, change: i64) -> f64 {
        self.used_bytes.saturating_add_signed(change) as f64 / self.capacity_bytes as f64
    }

    fn suits(&self, rule: &Rule) -> bool {
        self.state.takes_pieces() && rule.tier.is_none_or(|tier| tier == self.tier)
    }

    fn has_room(&self, piece: &Piece) -> bool {
        self.free_bytes >= self.capacity_bytes / ROOM_FRACTION + u64::from(piece.stored().len)
    }
}

impl Fleet {
    pub fn is(&self, disk: DiskId, presence: Presence) -> bool {
        self.disks.get(&disk).is_some_and(|holder| holder.presence == presence)
    }

    pub fn is_sound(&self, disk: DiskId, piece: &Piece) -> bool {
        piece.disks.contains(&disk) && !self.damaged.contains(&(disk, piece.id))
    }

    /// Whether `disk` is up, and has no order to drop the piece still on its way. Such an order
    /// would take a new copy with it.
    pub fn may_receive(&self, disk: DiskId, piece: &Piece) -> bool {
        let awaits_order = |(disks, due): &(Vec<DiskId>, _)| {
            disks.contains(&disk) && self.disks[&disk].settled <= *due
        };
        self.is(disk, Presence::Up) && !piece.dropped.as_ref().is_some_and(awaits_order)
    }

    pub fn count_zones(&self, disks: &[DiskId]) -> usize {
        let holders = disks.iter().map(|disk| &self.disks[disk]);
        spread::count_zones(holders.map(|holder| (holder.zone.as_deref(), holder.node.as_str())))
    }

    fn is_poorly_spread(&self, disks: &[DiskId], rule: &Rule) -> bool {
        // Nearly every piece of a survey takes this short way.
        let shares_a_zone = |disk: &DiskId| self.count_in_zone(*disk, disks) > 1;
        disks.iter().any(shares_a_zone) && self.count_zones(disks) < rule.replicas.min(rule.zones)
    }

    /// The working disks that suit `rule`, on other nodes than all of `chosen`.
    fn others<'a>(
        &'a self,
        chosen: &'a [DiskId],
        rule: &'a Rule,
    ) -> impl Iterator<Item = DiskId> + 'a {
        let is_other = move |(_, holder): &(&DiskId, &Holder)| {
            holder.presence == Presence::Up
                && holder.suits(rule)
                && chosen.iter().all(|other| self.disks[other].node != holder.node)
        };
        self.disks.iter().filter(is_other).map(|(disk, _)| *disk)
    }

    /// Those of them that are in other zones too, and have room for `piece`.
    fn in_other_zones(&self, chosen: &[DiskId], piece: &Piece, rule: &Rule) -> Vec<DiskId> {
        let widens = |disk: &DiskId| {
            self.count_in_zone(*disk, chosen) == 0 && self.disks[disk].has_room(piece)
        };
        self.others(chosen, rule).filter(widens).collect()
    }

    fn count_in_zone(&self, disk: DiskId, others: &[DiskId]) -> usize {
        let zone = &self.disks[&disk].zone;
        others.iter().filter(|other| zone.is_some() && self.disks[other].zone == *zone).count()
    }

    /// Adds the best of `candidates` to `chosen`, on distinct nodes, until it has the replicas.
    fn choose(&self, chosen: &mut Vec<DiskId>, candidates: &[DiskId], piece: &Piece, rule: &Rule) {
        while chosen.len() < rule.replicas {
            let apart = |disk: &&DiskId| {
                chosen.iter().all(|other| self.disks[other].node != self.disks[disk].node)
            };
            let rank = |disk: &&DiskId| {
                // Mending a copy where it is takes no more room.
                let down = !self.is(**disk, Presence::Up);
                let new = !piece.disks.contains(disk);
                (
                    down,
                    new,
                    self.count_in_zone(**disk, chosen),
                    self.disks[disk].is_slow,
                    !rule.booked.contains(disk),
                    self.disks[disk].fill(0).to_bits(),
                )
            };
            let Some(best) = candidates.iter().filter(apart).min_by_key(rank) else { return };
            chosen.push(*best);
        }
    }

    /// Decides on a piece. A job that is to be done must be [counted](Self::count_planned) too.
    pub fn plan(&self, owned: OwnedPiece, rule: &Rule) -> Job {
        let piece = &owned.piece;
        let mut verdict = self.judge(piece, rule);
        // A tenant's transition must not leave a piece short because its tier is full or down.
        if verdict.blocked && piece.tier.is_some() && self.count_lasting(piece) < rule.replicas {
            verdict = self.judge(piece, &Rule { tier: None, ..rule.clone() });
        }
        Job { owned, short: verdict.copies < rule.replicas, verdict }
    }

    /// How many nodes have a good copy, on a working disk that is not being drained.
    fn count_lasting(&self, piece: &Piece) -> usize {
        let is_good =
            |disk: &&DiskId| self.is_sound(**disk, piece) && self.is(**disk, Presence::Up);
        let holders = piece.disks.iter().filter(is_good).map(|disk| &self.disks[disk]);
        let lasting = holders.filter(|holder| holder.state.takes_pieces());
        lasting.map(|holder| &holder.node).collect::<BTreeSet<_>>().len()
    }

    fn judge(&self, piece: &Piece, rule: &Rule) -> Verdict {
        let mut sound = piece.disks.clone();
        sound.retain(|disk| self.is_sound(*disk, piece));
        let mut working = sound.clone();
        working.retain(|disk| self.is(*disk, Presence::Up));
        let copies = working.len();
        let poorly_spread = copies >= rule.replicas && self.is_poorly_spread(&working, rule);
        // A piece that is down to one copy of three does not wait for its disks to come back.
        let waits = copies > 1 || rule.replicas < 3;
        let counts = |disk| self.is(disk, Presence::Up) || (waits && self.is(disk, Presence::Away));
        sound.retain(|disk| counts(*disk) && self.disks[disk].suits(rule));
        let mut chosen = Vec::new();
        self.choose(&mut chosen, &sound, piece, rule);
        let mut kept = chosen.len();
        // A copy that is marked as damaged may yet be read whole.
        let has_source = piece.disks.iter().any(|disk| self.is(*disk, Presence::Up));
        if kept < rule.replicas && has_source {
            let takes = |(disk, holder): &(&DiskId, &Holder)| {
                holder.suits(rule)
                    && self.may_receive(**disk, piece)
                    && (holder.has_room(piece) || piece.disks.contains(disk))
            };
            let candidates: Vec<_> =
                self.disks.iter().filter(takes).map(|(disk, _)| *disk).collect();
            self.choose(&mut chosen, &candidates, piece, rule);
        }
        let whole =
            chosen.len() == rule.replicas && chosen.iter().all(|disk| self.is(*disk, Presence::Up));
        if whole && kept == rule.replicas {
            let mut next = self
                .move_to_new_zone(&chosen, piece, rule)
                .or_else(|| self.share_with_new_disk(&chosen, piece, rule));
            while let Some((from, to)) = next.filter(|(from, _)| chosen[..kept].contains(from)) {
                chosen.retain(|disk| *disk != from);
                chosen.push(to);
                kept -= 1;
                next = self.move_to_new_zone(&chosen, piece, rule);
            }
        }
        let others =
            piece.disks.iter().chain(&piece.absent).filter(|disk| whole && !chosen.contains(disk));
        let surplus = others.copied().collect();
        let blocked = chosen.len() < rule.replicas;
        // The disks that were passed over lack room, or have an old copy to drop first.
        let waiting = if blocked {
            has_source && self.others(&chosen, rule).next().is_some()
        } else {
            whole
                && self.is_poorly_spread(&chosen, rule)
                && !self.in_other_zones(&chosen, piece, rule).is_empty()
        };
        let targets = chosen.split_off(kept);
        Verdict { copies, blocked, poorly_spread, waiting, surplus, targets, kept: chosen }
    }

    /// A move from a zone with several copies to one with none. No other move takes a zone from a
    /// piece, so these come to an end.
    fn move_to_new_zone(
        &self,
        holders: &[DiskId],
        piece: &Piece,
        rule: &Rule,
    ) -> Option<(DiskId, DiskId)> {
        if !self.is_poorly_spread(holders, rule) {
            return None;
        }
        let dislike =
            |disk: &DiskId| (!rule.booked.contains(disk), self.disks[disk].fill(0).to_bits());
        let from = holders
            .iter()
            .copied()
            .max_by_key(|disk| (self.count_in_zone(*disk, holders), dislike(disk)))?;
        let candidates = self.in_other_zones(holders, piece, rule).into_iter();
        let to = candidates.filter(|disk| self.may_receive(*disk, piece)).min_by_key(dislike)?;
        Some((from, to))
    }

    /// A move that brings a new disk nearer to the others, and leaves the piece as well spread.
    fn share_with_new_disk(
        &self,
        holders: &[DiskId],
        piece: &Piece,
        rule: &Rule,
    ) -> Option<(DiskId, DiskId)> {
        let len = i64::from(piece.stored().len);
        let wants = |(to, new): &(&DiskId, &Holder)| {
            new.state == DiskState::Filling
                && !piece.disks.contains(to)
                && new.suits(rule)
                && new.has_room(piece)
                && self.may_receive(**to, piece)
                && (rule.booked.is_empty() || rule.booked.contains(to))
        };
        let source = |(to, new): (&DiskId, &Holder)| {
            let peers = || {
                self.disks.values().filter(|disk| {
                    disk.tier == new.tier
                        && disk.state.takes_pieces()
                        && disk.presence == Presence::Up
                })
            };
            let mean = peers().map(|disk| disk.used_bytes as f64).sum::<f64>()
                / peers().map(|disk| disk.capacity_bytes as f64).sum::<f64>();
            let neighbour = holders.iter().find(|disk| self.disks[disk].node == new.node);
            let gives = |from: &&DiskId| {
                let old = &self.disks[from];
                let rest: Vec<_> = holders.iter().copied().filter(|disk| disk != *from).collect();
                let eligible = neighbour.map_or(old.fill(0) > mean, |neighbour| neighbour == *from);
                eligible
                    && old.tier == new.tier
                    && old.fill(-len) >= new.fill(len)
                    && self.count_in_zone(*to, &rest) <= self.count_in_zone(**from, &rest)
            };
            holders
                .iter()
                .filter(gives)
                .max_by_key(|from| self.disks[from].fill(0).to_bits())
                .map(|from| (*from, *to))
        };
        self.disks
            .iter()
            .filter(wants)
            .filter_map(source)
            .min_by_key(|(_, to)| self.disks[to].fill(0).to_bits())
    }

    /// Counts a job in the disks' figures, for the pieces that follow.
    pub fn count_planned(&mut self, job: &Job) {
        let Job { owned: OwnedPiece { piece, .. }, verdict, .. } = job;
        let len = u64::from(piece.stored().len);
        for disk in verdict.targets.iter().filter(|disk| !piece.disks.contains(disk)) {
            self.disks.entry(*disk).and_modify(|holder| {
                holder.used_bytes += len;
                holder.free_bytes = holder.free_bytes.saturating_sub(len);
            });
        }
        for disk in verdict.surplus.iter().filter(|disk| piece.disks.contains(disk)) {
            self.disks
                .entry(*disk)
                .and_modify(|holder| holder.used_bytes = holder.used_bytes.saturating_sub(len));
        }
    }
}
