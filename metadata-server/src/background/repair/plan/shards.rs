//! Plans for a coded piece that keeps its scheme: rebuilds the shards that are lost, and moves those
//! that are in the wrong place.

use std::collections::BTreeSet;

use berth_metadata_state::record::{Holding, OwnedPiece, Piece};
use berth_types::erasure::{Erasure, Role};
use berth_types::topology::{Crowding, Spread};

use super::rebalance::Move;
use crate::background::repair::fleet::{Fleet, Presence};
use crate::background::repair::job::{Job, Recode, Verdict};
use crate::background::repair::rules::Rule;

/// One piece's shards under one scheme, and where they may go.
#[derive(Clone, Copy)]
pub(super) struct ShardPlanner<'a> {
    pub fleet: &'a Fleet,
    pub piece: &'a Piece,
    pub rule: &'a Rule,
    pub spread: Spread,
    /// Whether to pass over a disk that lacks room, or has yet to carry out an order.
    pub needs_ready_disks: bool,
}

impl Fleet {
    pub(super) fn plan_shards(&self, owned: OwnedPiece, scheme: Erasure, rule: &Rule) -> Job {
        let piece = &owned.piece;
        let count = usize::from(scheme.shards());
        let good = self.count_good(piece);
        let planner = ShardPlanner::new(self, piece, scheme, rule);
        let staying = planner.staying();
        let mut verdict =
            Verdict { copies: (good + 1).saturating_sub(piece.needed()), ..Verdict::default() };
        let present: Vec<_> = piece.holdings().collect();
        verdict.poorly_spread = good == count && planner.is_poorly_spread(&present);

        let hopeful = ShardPlanner { needs_ready_disks: false, ..planner };
        let mut recode = None;
        if staying.len() < count {
            let planned = planner.refill(&staying);
            let has_place = |held: &&Holding| staying.contains(held) || planner.is_target(**held);
            verdict.blocked = planned.iter().filter(has_place).count() < count;
            verdict.waiting = verdict.blocked && hopeful.refill(&staying) != planned;
            // A tenant's transition must not leave a piece short because its tier is full or down.
            let is_away = |held: &&Holding| !self.is(held.disk, Presence::Up);
            let awaited = staying.iter().filter(is_away).count();
            recode = if piece.tier.is_some() && planner.count_lasting(&planned) + awaited < count {
                let rule = &Rule { tier: None, ..rule.clone() };
                let anywhere = ShardPlanner { rule, ..planner };
                anywhere.recode_to(anywhere.refill(&anywhere.staying()))
            } else {
                planner.recode_to(planned)
            };
        } else if good == count {
            let planned = planner.improve(present.clone());
            verdict.waiting = verdict.poorly_spread && hopeful.spreading_move(&planned).is_some();
            recode = planner.recode_to(planned);
        }
        // With too many on one node, all its shards are no better than too few.
        let is_crowded = |held: &Holding| planner.crowding(*held, &present).endangers;
        let is_short = good < count || (verdict.poorly_spread && present.iter().any(is_crowded));
        Job { recode, ..Job::new(owned, verdict, is_short) }
    }
}

impl<'a> ShardPlanner<'a> {
    pub fn new(fleet: &'a Fleet, piece: &'a Piece, scheme: Erasure, rule: &'a Rule) -> Self {
        Self { fleet, piece, rule, spread: rule.spread_of(scheme), needs_ready_disks: true }
    }

    /// The shards that are sound and in the right place, or whose disks may yet come back.
    fn staying(&self) -> Vec<Holding> {
        let Self { fleet, piece, .. } = self;
        // A piece with no shard to spare waits for one node, which may only be restarting.
        let missing = piece.holdings().filter(|held| !fleet.is_good(*held, piece));
        let nodes = missing.map(|held| fleet.disks.get(&held.disk).map(|holder| &holder.node));
        let waits =
            fleet.count_good(piece) > piece.needed() || BTreeSet::from_iter(nodes).len() < 2;
        let stays = |held: &Holding| {
            let is_away = waits && fleet.is(held.disk, Presence::Away);
            (is_away || fleet.is(held.disk, Presence::Up))
                && fleet.is_sound(*held, piece)
                && fleet.disks[&held.disk].suits(self.rule)
        };
        piece.holdings().filter(stays).collect()
    }

    /// The roles of the scheme. They start at one that varies with the piece, so that no disk gets
    /// only parity, which healthy reads leave alone.
    pub fn roles(&self) -> impl Iterator<Item = Role> + use<> {
        let scheme = self.spread.scheme;
        let count = usize::from(scheme.shards());
        let first = (self.piece.id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
        (0..count).map(move |step| Role::shard(scheme, (first + step) % count))
    }

    fn held_as(&self, role: Role) -> Option<Holding> {
        self.piece.holdings().find(|held| held.role == role)
    }

    /// The shard in this role, if it is good.
    pub fn good_as(&self, role: Role) -> Option<Holding> {
        self.held_as(role).filter(|held| self.fleet.is_good(*held, self.piece))
    }

    /// Whether the disk of a planned shard could take it now, and it has to be written there.
    fn is_target(&self, holding: Holding) -> bool {
        self.good_as(holding.role) != Some(holding) && self.takes(holding)
    }

    /// How many of the planned shards are good now, or can be made.
    fn count_lasting(&self, planned: &[Holding]) -> usize {
        let lasts = |held: &&Holding| self.good_as(held.role).is_some() || self.takes(**held);
        planned.iter().filter(lasts).count()
    }

    /// Judges the place of a shard on `disk`, beside those of `others` that have another role.
    pub fn crowding(&self, Holding { disk, role }: Holding, others: &[Holding]) -> Crowding {
        let here = &self.fleet.disks[&disk];
        let mut on_node = 0;
        let mut in_zone = 0;
        for other in others.iter().filter(|other| other.role != role) {
            let Some(there) = self.fleet.disks.get(&other.disk) else { continue };
            let shares_node = there.node == here.node;
            on_node += usize::from(shares_node);
            in_zone += usize::from(shares_node || (here.zone.is_some() && there.zone == here.zone));
        }
        self.spread.crowding(on_node, in_zone)
    }

    fn is_poorly_spread(&self, holdings: &[Holding]) -> bool {
        holdings.iter().any(|held| self.crowding(*held, holdings) != Crowding::default())
    }

    fn takes(&self, holding: Holding) -> bool {
        let Some(holder) = self.fleet.disks.get(&holding.disk) else { return false };
        // Mending a shard where it is takes no more room.
        let has_room = holder.has_room(holding.role.len_of(self.piece.stored().len))
            || self.held_as(holding.role) == Some(holding);
        let is_ready = has_room && self.fleet.may_receive(holding, self.piece);
        holder.presence == Presence::Up
            && holder.suits(self.rule)
            && (is_ready || !self.needs_ready_disks)
    }

    /// The best disk for the shard in `role`, beside `others`. It is none of the disks in `taken`.
    pub fn best_place(
        &self,
        role: Role,
        others: &[Holding],
        taken: &[Holding],
    ) -> Option<(Holding, Crowding)> {
        let is_free = |place: &Holding| {
            others.iter().chain(taken).all(|other| other.disk != place.disk || other.role == role)
        };
        let rank = |place: &Holding| {
            let holder = &self.fleet.disks[&place.disk];
            (
                self.crowding(*place, others),
                // It may hold the shard already, damaged or from an earlier try.
                self.piece.possible_holdings().all(|held| held != *place),
                holder.is_slow,
                !self.rule.booked.contains(&place.disk),
                holder.fill(0).to_bits(),
            )
        };
        let places = self.fleet.disks.keys().map(|&disk| Holding { disk, role });
        let best = places.filter(|place| is_free(place) && self.takes(*place)).min_by_key(rank)?;
        Some((best, self.crowding(best, others)))
    }

    /// Finds disks for the shards that are not `staying`. One that finds none keeps its old disk.
    fn refill(&self, staying: &[Holding]) -> Vec<Holding> {
        let present: Vec<_> = self.piece.holdings().collect();
        if !self.fleet.has_source(self.piece) {
            return present;
        }
        let (lost, leaving): (Vec<_>, Vec<_>) = self
            .roles()
            .filter(|role| staying.iter().all(|held| held.role != *role))
            .partition(|role| self.good_as(*role).is_none());

        // If all find a place, none has to make room for a shard that is about to leave.
        let mut planned = staying.to_vec();
        for role in lost.iter().chain(&leaving) {
            let place = self.best_place(*role, &planned, &present);
            planned.extend(place.filter(|(_, crowding)| !crowding.endangers).map(|(it, _)| it));
        }
        if self.count_lasting(&planned) == usize::from(self.spread.scheme.shards()) {
            return planned;
        }

        let mut planned = staying.to_vec();
        planned.extend(leaving.iter().filter_map(|role| self.held_as(*role)));
        // A lost shard is better on a crowded node than nowhere.
        for role in lost {
            let place = self.best_place(role, &planned, &present).map(|(place, _)| place);
            planned.extend(place.or(self.held_as(role)));
        }
        // A move may put two shards on one node, which only a whole piece can afford.
        if self.count_lasting(&planned) < usize::from(self.spread.scheme.shards()) {
            return planned;
        }
        for role in leaving {
            let place = self.best_place(role, &planned, &present);
            if let Some((place, _)) = place.filter(|(_, crowding)| !crowding.endangers) {
                replace(&mut planned, place);
            }
        }
        planned
    }

    /// Moves shards of a whole piece until they are well spread, or else one to a new disk.
    fn improve(&self, mut planned: Vec<Holding>) -> Vec<Holding> {
        let present = planned.clone();
        while let Some(place) = self.spreading_move(&planned) {
            replace(&mut planned, place);
        }
        if planned != present {
            return planned;
        }
        let keeps_spread = |Move { from, to, is_from_fuller }: &Move| {
            let disks = &self.fleet.disks;
            let after = self.crowding(Holding { disk: *to, ..*from }, &present);
            (*is_from_fuller || disks[to].node == disks[&from.disk].node)
                && after <= self.crowding(*from, &present)
        };
        let found = self.fleet.share_with_new_disk(&present, self.piece, self.rule, keeps_spread);
        if let Some(Move { from, to, .. }) = found {
            replace(&mut planned, Holding { disk: to, ..from });
        }
        planned
    }

    /// A new place for one shard, where it is less crowded. No move undoes such a gain, so these
    /// come to an end.
    fn spreading_move(&self, planned: &[Holding]) -> Option<Holding> {
        let mut crowded = Vec::new();
        for held in planned {
            let crowding = self.crowding(*held, planned);
            if crowding != Crowding::default() {
                crowded.push((crowding, self.fleet.disks[&held.disk].fill(0).to_bits(), held.role));
            }
        }
        crowded.sort_unstable();
        let present: Vec<_> = self.piece.holdings().collect();
        crowded.into_iter().rev().find_map(|(before, _, role)| {
            let (place, after) = self.best_place(role, planned, &present)?;
            (after < before).then_some(place)
        })
    }

    /// The work that brings the piece to `planned`, if there is any.
    fn recode_to(&self, planned: Vec<Holding>) -> Option<Recode> {
        let mut recode = Recode { scheme: Some(self.spread.scheme), ..Recode::default() };
        let can_be_read = self.fleet.has_source(self.piece);
        for holding in planned {
            let is_new = self.held_as(holding.role) != Some(holding);
            let is_mended = can_be_read && self.is_target(holding);
            match self.good_as(holding.role) {
                Some(_) if is_new => recode.moved.push(holding),
                None if is_new || is_mended => recode.built.push(holding),
                _ => recode.kept.push(holding),
            }
        }
        let has_work = recode.targets().next().is_some();
        has_work.then_some(recode)
    }
}

/// Puts `new` in the place of the shard with its role.
fn replace(planned: &mut [Holding], new: Holding) {
    planned.iter_mut().filter(|held| held.role == new.role).for_each(|held| *held = new);
}
