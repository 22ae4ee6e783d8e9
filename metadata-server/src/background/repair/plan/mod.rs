//! Decides, for one piece, which disks are to get a replica or a shard, and which are to drop
//! theirs.

mod convert;
mod rebalance;
mod replicas;
mod shards;

use std::collections::BTreeMap;

use berth_metadata_state::record::{Holding, OwnedPiece, Piece};
use berth_types::health::Margin;
use berth_types::id::DiskId;
use berth_types::topology::losses_survived;

use super::fleet::{Fleet, Holder, Presence};
use super::job::Job;
use super::rules::Rule;

/// Repair leaves this part of a disk to clients' writes.
const ROOM_FRACTION: u64 = 20;

impl Holder {
    /// The part of the disk that would be in use after `change` bytes more.
    fn fill(&self, change: i64) -> f64 {
        self.used_bytes.saturating_add_signed(change) as f64 / self.capacity_bytes as f64
    }

    fn suits(&self, rule: &Rule) -> bool {
        self.state.takes_pieces() && rule.tier.is_none_or(|tier| tier == self.tier)
    }

    fn has_room(&self, len: u32) -> bool {
        self.free_bytes >= self.capacity_bytes / ROOM_FRACTION + u64::from(len)
    }
}

impl Fleet {
    /// Decides on a piece. A job that is to be done must be [counted](Self::count_planned) too.
    pub fn plan(&self, owned: OwnedPiece, rule: &Rule) -> Job {
        let wanted = rule.scheme_of(&owned);
        let mut job = match owned.piece.scheme() {
            Some(scheme) => self.plan_shards(owned, scheme, rule),
            None => self.plan_replicas(owned, rule),
        };
        if wanted != job.owned.piece.scheme() {
            self.plan_conversion(&mut job, wanted, rule);
        } else if !job.is_troubled() {
            job.recode = convert::tidying(&job.owned.piece);
        }
        job.margin = job.is_troubled().then(|| self.margin(&job.owned.piece));
        job
    }

    /// Counts a job in the disks' figures, for the pieces that follow.
    pub fn count_planned(&mut self, job: &Job) {
        for holding in job.gains() {
            let len = u64::from(job.len_of(holding));
            self.disks.entry(holding.disk).and_modify(|holder| {
                holder.used_bytes += len;
                holder.free_bytes = holder.free_bytes.saturating_sub(len);
            });
        }
        for holding in job.losses() {
            let len = u64::from(job.len_of(holding));
            self.disks
                .entry(holding.disk)
                .and_modify(|holder| holder.used_bytes = holder.used_bytes.saturating_sub(len));
        }
    }

    pub fn is(&self, disk: DiskId, presence: Presence) -> bool {
        self.disks.get(&disk).is_some_and(|holder| holder.presence == presence)
    }

    /// Whether one of a piece's holdings has no mark of damage.
    pub fn is_sound(&self, holding: Holding, piece: &Piece) -> bool {
        !self.damaged.contains(&(holding.disk, holding.role.id_of(piece.id)))
    }

    /// Whether it is sound, and on a working disk.
    pub fn is_good(&self, holding: Holding, piece: &Piece) -> bool {
        self.is_sound(holding, piece) && self.is(holding.disk, Presence::Up)
    }

    pub fn count_good(&self, piece: &Piece) -> usize {
        piece.holdings().filter(|held| self.is_good(*held, piece)).count()
    }

    /// Whether enough of its disks are up to read it. What is marked as damaged may yet be read.
    fn has_source(&self, piece: &Piece) -> bool {
        piece.holdings().filter(|held| self.is(held.disk, Presence::Up)).count() >= piece.needed()
    }

    /// Whether the disk is up, and has no order to drop `holding` still on its way. Such an order
    /// would take a new copy with it.
    pub fn may_receive(&self, holding: Holding, piece: &Piece) -> bool {
        self.is(holding.disk, Presence::Up)
            && piece.drop_due(holding).is_none_or(|due| self.disks[&holding.disk].settled > due)
    }

    /// What a piece survives as it is.
    pub fn margin(&self, piece: &Piece) -> Margin {
        let mut by_node: BTreeMap<_, usize> = BTreeMap::new();
        for held in piece.holdings().filter(|held| self.is_good(*held, piece)) {
            *by_node.entry(&self.disks[&held.disk].node).or_default() += 1;
        }
        let spare = by_node.values().sum::<usize>().saturating_sub(piece.needed());
        Margin::new(spare as u8, losses_survived(by_node.into_values().collect(), spare))
    }
}
