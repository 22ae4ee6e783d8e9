//! Where each locker's pieces belong, and where those belong that lockers share.

use std::collections::BTreeMap;

use berth_metadata_state::State;
use berth_metadata_state::cluster::{disks, lockers, reservations, spread};
use berth_metadata_state::record::{Booking, LockerSettings};
use berth_metadata_state::record::{Disk, Locker, OwnedPiece};
use berth_metadata_state::share::borrowers;
use berth_types::Result;
use berth_types::erasure::{Erasure, replicas_beside};
use berth_types::id::{DiskId, LockerId};
use berth_types::limits::CODED_MIN_BYTES;
use berth_types::locker::Tier;
use berth_types::topology::{Spread, Topology};

#[derive(Clone, Debug, Default)]
pub struct Rule {
    pub replicas: usize,
    pub tier: Option<Tier>,
    /// How many zones have a disk for them, working or not.
    pub zones: usize,
    /// The disks where the locker holds slots.
    pub booked: Vec<DiskId>,
    /// The disks for them, working or not.
    pub topology: Topology,
    /// If large pieces are to be coded: how those disks spread the shards.
    pub spread: Option<Spread>,
}

impl Rule {
    /// The scheme that a piece is to have. One that a codec has made small keeps its shards.
    pub fn scheme_of(&self, owned: &OwnedPiece) -> Option<Erasure> {
        let piece = &owned.piece;
        let is_large = piece.stored().len >= CODED_MIN_BYTES && owned.is_row_group.is_none();
        let scheme = self.spread?.scheme;
        (is_large || piece.scheme() == Some(scheme)).then_some(scheme)
    }

    pub fn spread_of(&self, scheme: Erasure) -> Spread {
        let known = self.spread.filter(|spread| spread.scheme == scheme);
        known.unwrap_or_else(|| self.topology.spread(scheme))
    }
}

/// The rules that have been read so far. Each is read when a piece first needs it.
#[derive(Default)]
pub struct Rules {
    /// There is no rule once no locker wants the pieces.
    known: BTreeMap<Key, Option<Rule>>,
}

/// A locker, whether the pieces are shared, and the tier that a transition has marked them with.
type Key = (LockerId, bool, Option<Tier>);

fn key(owned: &OwnedPiece) -> Key {
    (owned.locker, owned.shared().is_some(), owned.piece.tier)
}

impl Rules {
    /// One rule, for the private pieces of `locker`.
    #[cfg(test)]
    pub fn of_one(locker: LockerId, rule: Rule) -> Self {
        Self { known: [((locker, false, None), Some(rule))].into() }
    }

    /// Reads the rules of any of `pieces` that are not yet known.
    pub fn read_for(&mut self, state: &State, pieces: &[OwnedPiece]) -> Result<()> {
        let mut all_disks = None;
        for owned in pieces {
            if self.known.contains_key(&key(owned)) {
                continue;
            }
            let disks = match &all_disks {
                Some(disks) => disks,
                None => all_disks.insert(disks::all(state.cluster())?),
            };
            let holders = holders(state, owned, usize::MAX)?;
            self.known.insert(key(owned), rule_of(state, disks, &holders, owned.piece.tier)?);
        }
        Ok(())
    }

    /// The rule of a piece that [`read_for`](Self::read_for) was given.
    pub fn of(&self, owned: &OwnedPiece) -> Option<&Rule> {
        self.known.get(&key(owned))?.as_ref()
    }
}

/// Up to `limit` of the lockers that may hold a piece. A part counts as its locker's.
pub fn holders(state: &State, owned: &OwnedPiece, limit: usize) -> Result<Vec<Locker>> {
    match owned.shared() {
        Some(_) => borrowers::holders(state.lockers(), owned.locker, limit),
        None => Ok(Vec::from_iter(lockers::by_id(state.cluster(), owned.locker)?)),
    }
}

/// A piece is stored as that one of its holders asks which survives the most lost nodes, and then
/// disks, and the first of those if several do. It follows their tier only if they agree on one, so no locker can
/// move another's bytes to slower disks.
///
/// The `marked` tier of a transition counts if it is slower, and has the nodes for every copy.
fn rule_of(
    state: &State,
    disks: &[Disk],
    holders: &[Locker],
    marked: Option<Tier>,
) -> Result<Option<Rule>> {
    let Some(first) = holders.first() else { return Ok(None) };
    let replicas = holders.iter().map(|locker| locker.settings.replicas).max().unwrap_or_default();
    let agrees = |locker: &Locker| locker.settings.tier == first.settings.tier;
    let tier = first.settings.tier.filter(|_| holders.iter().all(agrees));

    let has_nodes = |marked: &Tier| spread::nodes_for(disks, *marked) >= usize::from(replicas);
    let tier = tier.max(marked.filter(has_nodes));

    let is_reserved = first.settings.asked_combined_rate() > 0;
    let booking =
        if is_reserved { reservations::booking(state.cluster(), first.id)? } else { None };
    let booked = booking.iter().flat_map(Booking::disks).collect();
    let zones = spread::zones_for(disks, tier);

    let scheme_of =
        |settings: &LockerSettings| marked.and(settings.cold_erasure).or(settings.erasure);
    let topology = spread::topology(disks, tier);
    let survived = |settings: &&LockerSettings| match scheme_of(settings) {
        Some(scheme) => (topology.nodes_survived(scheme), scheme.parity()),
        None => (settings.replicas - 1, settings.replicas - 1),
    };
    let strongest = holders.iter().map(|locker| &locker.settings).rev().max_by_key(survived);
    let scheme = strongest.and_then(scheme_of);
    let replicas = replicas.max(scheme.map_or(0, |it| replicas_beside(it, topology.nodes())));
    let spread = scheme.map(|scheme| topology.spread(scheme));
    Ok(Some(Rule { replicas: replicas.into(), tier, zones, booked, topology, spread }))
}
