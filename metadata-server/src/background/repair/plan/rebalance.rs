//! Gives a new disk its share of the replicas and shards.

use berth_metadata_state::record::{DiskState, Holding, Piece};
use berth_types::id::DiskId;

use crate::background::repair::fleet::{Fleet, Holder, Presence};
use crate::background::repair::rules::Rule;

/// A move of one of a piece's holdings to a new disk.
pub(super) struct Move {
    pub from: Holding,
    pub to: DiskId,
    /// Whether the old disk is fuller than the mean of its tier.
    pub is_from_fuller: bool,
}

impl Fleet {
    /// A move of one of `holdings` that brings a new disk nearer to the others, and that
    /// `keeps_spread`.
    pub(super) fn share_with_new_disk(
        &self,
        holdings: &[Holding],
        piece: &Piece,
        rule: &Rule,
        keeps_spread: impl Fn(&Move) -> bool,
    ) -> Option<Move> {
        let len = holdings.first()?.role.len_of(piece.stored().len);
        let wants = |(to, new): &(&DiskId, &Holder)| {
            new.state == DiskState::Filling
                && piece.holdings().chain(holdings.iter().copied()).all(|held| held.disk != **to)
                && new.suits(rule)
                && new.has_room(len)
                && (rule.booked.is_empty() || rule.booked.contains(to))
        };
        let best_move = |(&to, new): (&DiskId, &Holder)| {
            let mean = self.mean_fill_beside(new);
            let evens_out = |from: &&Holding| {
                let old = &self.disks[&from.disk];
                old.tier == new.tier
                    && old.fill(-i64::from(len)) >= new.fill(len.into())
                    && self.may_receive(Holding { disk: to, ..**from }, piece)
            };
            let as_move = |&from: &Holding| Move {
                from,
                to,
                is_from_fuller: self.disks[&from.disk].fill(0) > mean,
            };
            let moves = holdings.iter().filter(evens_out).map(as_move).filter(&keeps_spread);
            moves.max_by_key(|it| self.disks[&it.from.disk].fill(0).to_bits())
        };
        let moves = self.disks.iter().filter(wants).filter_map(best_move);
        moves.min_by_key(|it| self.disks[&it.to].fill(0).to_bits())
    }

    /// How full the working disks are that have the tier of `new`.
    fn mean_fill_beside(&self, new: &Holder) -> f64 {
        let peers = || {
            self.disks.values().filter(|disk| {
                disk.tier == new.tier && disk.state.takes_pieces() && disk.presence == Presence::Up
            })
        };
        peers().map(|disk| disk.used_bytes as f64).sum::<f64>()
            / peers().map(|disk| disk.capacity_bytes as f64).sum::<f64>()
    }
}
