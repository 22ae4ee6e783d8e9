//! The shards of a coded piece, and all that a piece's record says some disk holds.

use berth_auth::receipt::Fingerprint;
use berth_types::erasure::{Code, Erasure, Role};
use berth_types::id::{ClusterTime, DiskId};
use minicbor::{Decode, Encode};

use super::Piece;

/// The shards that a coded piece is read from.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Shards {
    #[n(0)] pub code: Code,
    #[n(1)] pub scheme: Erasure,
    /// By position: each shard's CRC32C, and the disk that holds it, if one does.
    #[n(2)] pub crcs: Vec<u32>,
    #[n(3)] pub disks: Vec<Option<DiskId>>,
}

/// Shards of a piece that no read counts on. They may be of any scheme.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct LooseShards {
    /// They were sent to their disks, which may hold them.
    #[n(0)] pub absent: Vec<Holding>,
    /// Repair has told their disks to drop them.
    #[n(1)] pub dropped: Vec<Holding>,
    /// When the last such order falls due.
    #[n(2)] pub last_order_due: ClusterTime,
}

/// A replica or a shard on one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[rustfmt::skip]
pub struct Holding {
    #[n(0)] pub disk: DiskId,
    #[n(1)] pub role: Role,
}

impl Holding {
    pub fn whole(disk: DiskId) -> Self {
        Self { disk, role: Role::WHOLE }
    }

    pub fn shard(disk: DiskId, scheme: Erasure, position: usize) -> Self {
        Self { disk, role: Role::shard(scheme, position) }
    }
}

impl Shards {
    /// The shards with these `crcs`, of which disks hold these.
    pub fn new(scheme: Erasure, crcs: Vec<u32>, held: impl IntoIterator<Item = Holding>) -> Self {
        let mut disks = vec![None; scheme.shards().into()];
        for Holding { disk, role } in held {
            disks[role.position()] = Some(disk);
        }
        Self { code: Code::CauchyReedSolomon, scheme, crcs, disks }
    }

    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        let held = |(position, disk): (usize, &Option<DiskId>)| {
            disk.map(|disk| Holding::shard(disk, self.scheme, position))
        };
        self.disks.iter().enumerate().filter_map(held)
    }
}

impl Piece {
    pub fn scheme(&self) -> Option<Erasure> {
        self.shards.as_ref().map(|shards| shards.scheme)
    }

    /// How many of its [`holdings`](Self::holdings) a read needs.
    pub fn needed(&self) -> usize {
        self.scheme().map_or(1, |scheme| scheme.data().into())
    }

    /// The replicas or the shards that reads count on. A piece never has both.
    pub fn holdings(&self) -> impl Iterator<Item = Holding> {
        let shards = self.shards.iter().flat_map(|shards| shards.holdings());
        self.disks.iter().copied().map(Holding::whole).chain(shards)
    }

    /// What disks may hold of it beside those.
    pub fn absent_holdings(&self) -> impl Iterator<Item = Holding> {
        let shards = self.loose_shards.iter().flat_map(|loose| loose.absent.iter().copied());
        self.absent.iter().copied().map(Holding::whole).chain(shards)
    }

    /// All that has to be freed with it.
    pub fn possible_holdings(&self) -> impl Iterator<Item = Holding> {
        self.holdings().chain(self.absent_holdings())
    }

    /// What a disk holds in the role of one of its [`holdings`](Self::holdings).
    pub fn stored_as(&self, role: Role) -> Fingerprint {
        let whole = self.stored();
        let shards = self.shards.as_ref().filter(|_| role != Role::WHOLE);
        let crc = shards.map_or(whole.crc, |shards| shards.crcs[role.position()]);
        Fingerprint { id: role.id_of(self.id), len: role.len_of(whole.len), crc }
    }

    /// If repair has told a disk to drop this, when the last such order falls due.
    pub fn drop_due(&self, holding: Holding) -> Option<ClusterTime> {
        if holding.role == Role::WHOLE {
            let (disks, due) = self.dropped.as_ref()?;
            return disks.contains(&holding.disk).then_some(*due);
        }
        let loose = self.loose_shards.as_ref()?;
        loose.dropped.contains(&holding).then_some(loose.last_order_due)
    }

    /// When the last order falls due that repair has given about it, if there has been one.
    pub fn last_drop_due(&self) -> Option<ClusterTime> {
        let loose = self.loose_shards.as_ref().filter(|loose| !loose.dropped.is_empty());
        let of_shards = loose.map(|loose| loose.last_order_due);
        self.dropped.as_ref().map(|(_, due)| *due).max(of_shards)
    }

    /// Makes these all that disks may hold of it beside what reads count on.
    pub(crate) fn set_absent(&mut self, holdings: Vec<Holding>) {
        let (whole, shards): (Vec<_>, Vec<_>) =
            holdings.into_iter().partition(|holding| holding.role == Role::WHOLE);
        self.absent = whole.iter().map(|holding| holding.disk).collect();
        self.loose_shards.get_or_insert_default().absent = shards;
        self.loose_shards.take_if(|loose| loose.absent.is_empty() && loose.dropped.is_empty());
    }

    /// Notes an order to drop `holding`, which falls due by then.
    pub(crate) fn note_dropped(&mut self, holding: Holding, due: ClusterTime) {
        if holding.role == Role::WHOLE {
            let (disks, last_order_due) = self.dropped.get_or_insert_default();
            disks.push(holding.disk);
            *last_order_due = due;
        } else {
            let loose = self.loose_shards.get_or_insert_default();
            loose.dropped.push(holding);
            loose.last_order_due = due;
        }
    }

    /// Notes that a disk has carried out its order to drop `holding`, and is to get it again.
    pub(crate) fn forget_dropped(&mut self, holding: Holding) {
        if let Some((disks, _)) = &mut self.dropped {
            disks.retain(|disk| Holding::whole(*disk) != holding);
        }
        if let Some(loose) = &mut self.loose_shards {
            loose.dropped.retain(|dropped| *dropped != holding);
        }
    }

    /// A record that names just these, to free them by.
    pub(crate) fn only(&self, holdings: Vec<Holding>) -> Self {
        let mut piece = Self { disks: Vec::new(), shards: None, ..self.clone() };
        piece.set_absent(holdings);
        piece
    }
}
