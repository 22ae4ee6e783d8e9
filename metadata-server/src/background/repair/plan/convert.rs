//! Plans a piece's change between replicas and shards, or from one scheme to another.
//!
//! It is planned only if all of the new form finds disks. Until then the piece is kept whole in the
//! form that it has.

use berth_metadata_state::record::{Holding, Piece};
use berth_types::erasure::Erasure;

use super::shards::ShardPlanner;
use crate::background::repair::fleet::Fleet;
use crate::background::repair::job::{Job, Recode};
use crate::background::repair::rules::Rule;

impl Fleet {
    /// Puts a conversion to the `wanted` form in the place of a job's work, if one can be made.
    pub(super) fn plan_conversion(&self, job: &mut Job, wanted: Option<Erasure>, rule: &Rule) {
        job.is_converting = true;
        // A conversion needs many disks at once, and may keep failing where a repair would not.
        if job.short && job.targets().next().is_some() {
            return;
        }
        let piece = &job.owned.piece;
        let convert = |needs_ready_disks| match wanted {
            _ if !self.has_source(piece) => None,
            Some(scheme) => {
                let planner = ShardPlanner::new(self, piece, scheme, rule);
                to_shards(ShardPlanner { needs_ready_disks, ..planner })
            }
            None => self.to_replicas(piece, rule, needs_ready_disks),
        };
        let verdict = &mut job.verdict;
        match convert(true) {
            Some(recode) => {
                job.recode = Some(recode);
                verdict.targets.clear();
                verdict.surplus.clear();
                verdict.blocked = false;
                verdict.waiting = false;
            }
            None => {
                verdict.blocked = true;
                verdict.waiting |= convert(false).is_some();
            }
        }
    }

    fn to_replicas(&self, piece: &Piece, rule: &Rule, needs_ready_disks: bool) -> Option<Recode> {
        let mut candidates: Vec<_> = self.others(&[], rule).collect();
        if needs_ready_disks {
            candidates.retain(|disk| {
                self.may_receive(Holding::whole(*disk), piece)
                    && self.disks[disk].has_room(piece.stored().len)
            });
        }
        let mut chosen = Vec::new();
        self.choose(&mut chosen, &candidates, piece, rule);
        let built: Vec<_> = chosen.into_iter().map(Holding::whole).collect();
        (built.len() == rule.replicas).then(|| Recode { built, ..Recode::default() })
    }
}

/// A scheme with the same K has the same shards, so those that are well placed stay.
fn to_shards(planner: ShardPlanner) -> Option<Recode> {
    let mut kept: Vec<Holding> = Vec::new();
    for held in planner.roles().filter_map(|role| planner.good_as(role)) {
        let suits = planner.fleet.disks[&held.disk].suits(planner.rule);
        if suits && !planner.crowding(held, &kept).endangers {
            kept.push(held);
        }
    }
    let mut planned = kept.clone();
    for role in planner.roles().filter(|role| kept.iter().all(|held| held.role != *role)) {
        let (place, crowding) = planner.best_place(role, &planned, &[])?;
        planned.push(Some(place).filter(|_| !crowding.endangers)?);
    }
    let built = planned.split_off(kept.len());
    Some(Recode { scheme: Some(planner.spread.scheme), kept, built, ..Recode::default() })
}

/// The work that drops what an unfinished write or conversion may have left of a piece that is whole.
/// A piece that has never had shards needs none, and under format version 1 could have none.
pub(super) fn tidying(piece: &Piece) -> Option<Recode> {
    let has_loose_shards = piece.loose_shards.as_ref().is_some_and(|it| !it.absent.is_empty());
    let has_leftovers = has_loose_shards || (piece.shards.is_some() && !piece.absent.is_empty());
    let kept = || piece.holdings().collect();
    has_leftovers.then(|| Recode { scheme: piece.scheme(), kept: kept(), ..Recode::default() })
}
