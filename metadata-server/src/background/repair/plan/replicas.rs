//! Plans for a piece that has replicas: which disks are to get one, and which are to drop theirs.

use std::collections::BTreeSet;

use berth_metadata_state::cluster::spread;
use berth_metadata_state::record::{Holding, OwnedPiece, Piece};
use berth_types::id::DiskId;

use super::rebalance::Move;
use crate::background::repair::fleet::{Fleet, Holder, Presence};
use crate::background::repair::job::{Job, Verdict};
use crate::background::repair::rules::Rule;

impl Fleet {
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
    pub(super) fn others<'a>(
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
            self.count_in_zone(*disk, chosen) == 0 && self.disks[disk].has_room(piece.stored().len)
        };
        self.others(chosen, rule).filter(widens).collect()
    }

    fn count_in_zone(&self, disk: DiskId, others: &[DiskId]) -> usize {
        let zone = &self.disks[&disk].zone;
        others.iter().filter(|other| zone.is_some() && self.disks[other].zone == *zone).count()
    }

    /// Adds the best of `candidates` to `chosen`, on distinct nodes, until it has the replicas.
    pub(super) fn choose(
        &self,
        chosen: &mut Vec<DiskId>,
        candidates: &[DiskId],
        piece: &Piece,
        rule: &Rule,
    ) {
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

    pub(super) fn plan_replicas(&self, owned: OwnedPiece, rule: &Rule) -> Job {
        let piece = &owned.piece;
        let mut verdict = self.judge(piece, rule);
        // A tenant's transition must not leave a piece short because its tier is full or down.
        if verdict.blocked && piece.tier.is_some() && self.count_lasting(piece) < rule.replicas {
            verdict = self.judge(piece, &Rule { tier: None, ..rule.clone() });
        }
        let is_short = verdict.copies < rule.replicas;
        Job::new(owned, verdict, is_short)
    }

    /// How many nodes have a good copy, on a working disk that is not being drained.
    fn count_lasting(&self, piece: &Piece) -> usize {
        let is_good = |disk: &&DiskId| self.is_good(Holding::whole(**disk), piece);
        let holders = piece.disks.iter().filter(is_good).map(|disk| &self.disks[disk]);
        let lasting = holders.filter(|holder| holder.state.takes_pieces());
        lasting.map(|holder| &holder.node).collect::<BTreeSet<_>>().len()
    }

    fn judge(&self, piece: &Piece, rule: &Rule) -> Verdict {
        let mut sound = piece.disks.clone();
        sound.retain(|disk| self.is_sound(Holding::whole(*disk), piece));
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
        let has_source = self.has_source(piece);
        if kept < rule.replicas && has_source {
            let takes = |(disk, holder): &(&DiskId, &Holder)| {
                holder.suits(rule)
                    && self.may_receive(Holding::whole(**disk), piece)
                    && (holder.has_room(piece.stored().len) || piece.disks.contains(disk))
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
                .or_else(|| self.move_to_new_disk(&chosen, piece, rule));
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
        let to = candidates
            .filter(|disk| self.may_receive(Holding::whole(*disk), piece))
            .min_by_key(dislike)?;
        Some((from, to))
    }

    /// A move that brings a new disk nearer to the others, and leaves the piece as well spread.
    fn move_to_new_disk(
        &self,
        holders: &[DiskId],
        piece: &Piece,
        rule: &Rule,
    ) -> Option<(DiskId, DiskId)> {
        let keeps_spread = |Move { from, to, is_from_fuller }: &Move| {
            let neighbour =
                holders.iter().find(|disk| self.disks[disk].node == self.disks[to].node);
            let rest: Vec<_> = holders.iter().copied().filter(|disk| *disk != from.disk).collect();
            neighbour.map_or(*is_from_fuller, |neighbour| *neighbour == from.disk)
                && self.count_in_zone(*to, &rest) <= self.count_in_zone(from.disk, &rest)
        };
        let holdings: Vec<_> = holders.iter().copied().map(Holding::whole).collect();
        let found = self.share_with_new_disk(&holdings, piece, rule, keeps_spread)?;
        Some((found.from.disk, found.to))
    }
}
