//! Decides, for one piece, which disks are to get a copy and which are to drop theirs.

use berth_metadata_state::record::{DiskState, OwnedPiece, Piece};
use berth_types::id::DiskId;

use super::fleet::{Fleet, Holder, Presence, Rule};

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
                    !rule.booked.contains(disk),
                    self.disks[disk].fill(0).to_bits(),
                )
            };
            let Some(best) = candidates.iter().filter(apart).min_by_key(rank) else { return };
            chosen.push(*best);
        }
    }

    /// Decides on `piece`, and counts the outcome in the disks' figures for the pieces that follow.
    pub fn judge(&mut self, piece: &Piece, rule: &Rule) -> Verdict {
        let mut sound = piece.disks.clone();
        sound.retain(|disk| self.is_sound(*disk, piece));
        let copies = sound.iter().filter(|disk| self.is(**disk, Presence::Up)).count();
        // A piece that is down to one copy of three does not wait for its disks to come back.
        let waits = copies > 1 || rule.replicas < 3;
        let counts = |disk| self.is(disk, Presence::Up) || (waits && self.is(disk, Presence::Away));
        sound.retain(|disk| counts(*disk) && self.disks[disk].suits(rule));
        let mut chosen = Vec::new();
        self.choose(&mut chosen, &sound, piece, rule);
        let mut kept = chosen.len();
        // A copy that is marked as damaged may yet be read whole.
        if kept < rule.replicas && piece.disks.iter().any(|disk| self.is(*disk, Presence::Up)) {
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
        if whole
            && kept == rule.replicas
            && let Some((from, to)) = self.share_with_new_disk(&chosen, piece, rule)
        {
            chosen.retain(|disk| *disk != from);
            chosen.push(to);
            kept -= 1;
        }
        let others =
            piece.disks.iter().chain(&piece.absent).filter(|disk| whole && !chosen.contains(disk));
        let surplus = others.copied().collect();
        let blocked = chosen.len() < rule.replicas;
        let verdict =
            Verdict { copies, blocked, surplus, targets: chosen.split_off(kept), kept: chosen };
        self.count_planned(piece, &verdict);
        verdict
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

    fn count_planned(&mut self, piece: &Piece, verdict: &Verdict) {
        let len = u64::from(piece.stored().len);
        for disk in verdict.targets.iter().filter(|disk| !piece.disks.contains(disk)) {
            self.disks.entry(*disk).and_modify(|holder| {
                holder.used_bytes += len;
                holder.free_bytes -= len;
            });
        }
        for disk in verdict.surplus.iter().filter(|disk| piece.disks.contains(disk)) {
            self.disks
                .entry(*disk)
                .and_modify(|holder| holder.used_bytes = holder.used_bytes.saturating_sub(len));
        }
    }
}

#[cfg(test)]
mod tests {
    use berth_types::id::{ClusterTime, PieceId};
    use berth_types::locker::Tier;

    use super::Presence::{Away, Gone, Up};
    use super::*;

    /// Disk `n` is alone on its node.
    fn fleet(presences: &[Presence]) -> Fleet {
        let holder = |(n, presence): (u64, &Presence)| {
            let node = n.to_string();
            let presence = *presence;
            let settled = ClusterTime(100);
            (
                DiskId(n),
                Holder {
                    node,
                    zone: None,
                    tier: Tier::Ssd,
                    state: DiskState::Serving,
                    presence,
                    settled,
                    capacity_bytes: 1000,
                    used_bytes: 0,
                    free_bytes: 1000,
                },
            )
        };
        Fleet { disks: (0..).zip(presences).map(holder).collect(), ..Fleet::default() }
    }

    fn piece(disks: &[u64]) -> Piece {
        let disks = disks.iter().copied().map(DiskId).collect();
        Piece {
            id: PieceId(1),
            len: 10,
            crc: 0,
            disks,
            absent: vec![],
            dropped: None,
            writable_until: ClusterTime(0),
            encoded: None,
            row_group: None,
        }
    }

    /// The targets and the surplus for three replicas.
    fn plan(fleet: &mut Fleet, piece: &Piece) -> [Vec<u64>; 2] {
        let verdict = fleet.judge(piece, &Rule { replicas: 3, tier: None, booked: vec![] });
        [verdict.targets, verdict.surplus].map(|disks| disks.iter().map(|disk| disk.0).collect())
    }

    #[test]
    fn a_disk_is_waited_for_unless_one_copy_is_left() {
        let piece = piece(&[0, 1, 2]);
        assert_eq!(plan(&mut fleet(&[Up, Up, Away, Up, Up]), &piece), [[0; 0]; 2]);
        assert_eq!(plan(&mut fleet(&[Up, Up, Gone, Up, Up]), &piece), [[3], [2]]);
        assert_eq!(plan(&mut fleet(&[Up, Away, Away, Up, Up]), &piece), [[3, 4], [1, 2]]);
    }

    #[test]
    fn a_lost_copy_stays_on_record_until_the_piece_is_whole_without_it() {
        assert_eq!(plan(&mut fleet(&[Up, Gone, Gone, Up]), &piece(&[0, 1, 2])), [vec![3], vec![]]);
        assert_eq!(plan(&mut fleet(&[Gone, Gone, Gone, Up]), &piece(&[0, 1, 2])), [[0; 0]; 2]);
    }

    #[test]
    fn a_disk_gets_no_copy_while_an_order_to_drop_it_may_be_on_its_way() {
        for (due, targets) in [(100, vec![]), (99, vec![2])] {
            let piece =
                Piece { dropped: Some((vec![DiskId(2)], ClusterTime(due))), ..piece(&[0, 1]) };
            assert_eq!(plan(&mut fleet(&[Up; 3]), &piece)[0], targets);
        }
    }

    #[test]
    fn a_damaged_copy_is_mended_where_it_is() {
        let mut fleet = fleet(&[Up; 4]);
        fleet.damaged.insert((DiskId(3), PieceId(1)));
        assert_eq!(plan(&mut fleet, &piece(&[1, 2, 3])), [vec![3], vec![]]);
    }

    #[test]
    fn a_new_disk_takes_an_even_share_and_no_more() {
        let mut fleet = fleet(&[Up; 4]);
        fleet.disks.values_mut().take(3).for_each(|holder| holder.used_bytes = 400);
        fleet.disks.get_mut(&DiskId(3)).unwrap().state = DiskState::Filling;
        (0..40).for_each(|_| _ = plan(&mut fleet, &piece(&[0, 1, 2])));
        assert_eq!(
            fleet.disks.values().map(|holder| holder.used_bytes).collect::<Vec<_>>(),
            [300; 4]
        );
    }
}
