//! Proofs that a client carries from the metadata server to a disk.

use berth_types::Result;
use berth_types::codec::decode;
use berth_types::erasure::{Code, Erasure, Role};
use berth_types::function::Step;
use berth_types::id::{ChainId, ClusterTime, DataKeyId, DiskId, LockerId, PieceId, SessionId};
use berth_types::object::ReadPoint;
use berth_types::tenant::{Lane, TenantId};
use minicbor::{Decode, Encode};

use crate::receipt::Fingerprint;
use crate::secret::Mac;

/// What a capability lets its holder do with its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Access {
    /// Read them.
    #[n(0)]
    Read,
    /// Store them.
    #[n(1)]
    Write,
}

/// How a disk queues a capability's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Pace {
    /// As the work of its locker.
    #[n(0)]
    Locker,
    /// As the work of its locker, which has a rate limit. A slow read is then not sent to a second
    /// replica, which would be no quicker.
    #[n(1)]
    Limited,
    /// As the cluster's own work, which no locker pays for.
    #[n(2)]
    Background,
}

/// A disk, and the node that serves it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Replica {
    /// The disk.
    #[n(0)]
    pub disk: DiskId,
    /// Its node's `host:port`.
    #[n(1)]
    pub address: String,
}

/// What a capability says.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Claims {
    /// The locker that the pieces belong to.
    #[n(0)]
    pub locker: LockerId,
    /// The locker's revocation tag when this was issued. Raising the tag revokes the capability.
    #[n(1)]
    pub revocation_tag: u64,
    /// What may be done.
    #[n(2)]
    pub access: Access,
    /// The first piece.
    #[n(3)]
    pub first_piece: PieceId,
    /// How many consecutive pieces it covers.
    #[n(4)]
    pub pieces: u32,
    /// The largest piece that may be written; for a read, the piece's length.
    #[n(5)]
    pub piece_bytes: u32,
    /// Where the pieces are or go, best first.
    #[n(6)]
    pub replicas: Vec<Replica>,
    /// How many replicas or shards a write needs.
    #[n(7)]
    pub quorum: u8,
    /// When it ends.
    #[n(8)]
    pub expires: ClusterTime,
    /// Which generation of the capability key signed it.
    #[n(9)]
    pub key_epoch: u64,
    /// How its requests are queued.
    #[n(10)]
    pub pace: Pace,
    /// The functions that a write goes through, or that a read undoes.
    #[n(11)]
    pub chain: ChainId,
    /// For a read with a chain or a shape: the piece as it is stored, and the CRC32C that it
    /// decodes to.
    #[n(12)]
    pub stored: Option<(Fingerprint, u32)>,
    /// For a read of a row group: where its values lie.
    #[n(13)]
    pub shape: Option<minicbor::bytes::ByteVec>,
    /// The tenant of a locker that has an owner. Any other locker counts as a tenant of its own.
    #[n(14)]
    pub owner: Option<TenantId>,
    /// For a client's write to a locker with an overhead allowance.
    #[n(15)]
    pub counted: Option<CountedLease>,
    /// Set for a locker that has an owner and a reservation. It shares no connection with its
    /// tenant's other lockers.
    #[n(16)]
    pub has_own_lanes: Option<bool>,
    /// Set if the pieces are encrypted on the disks, or are to be.
    #[n(17)]
    pub data_key: Option<DataKeyId>,
    /// Set for a read that is allowed only because it is public. All those share one tenant's time,
    /// and take none of the locker's.
    #[n(18)]
    pub is_public: Option<bool>,
    /// Set if the disks in `replicas` each hold one shard, or are to.
    #[n(19)]
    pub shards: Option<Box<ShardClaims>>,
}

/// Which shard each of a capability's disks has.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct ShardClaims {
    /// How the parity is computed.
    #[n(0)]
    pub code: Code,
    /// How many shards there are of each kind.
    #[n(1)]
    pub scheme: Erasure,
    /// For each of the capability's disks, the position of its shard.
    #[cbor(n(2), with = "minicbor::bytes")]
    pub positions: Vec<u8>,
    /// The CRC32C of the shard at each position, as far as those are known.
    #[n(3)]
    pub crcs: Vec<u32>,
    /// For a read: what the data shards make up.
    #[n(4)]
    pub stored: Option<Fingerprint>,
    /// For a read: how many of the disks, from the first, are thought to be up, sound and prompt.
    #[n(5)]
    pub healthy: u8,
}

impl ShardClaims {
    /// The claims to write the shards at these positions.
    pub fn to_write(scheme: Erasure, positions: Vec<u8>) -> Self {
        let code = Code::CauchyReedSolomon;
        Self { code, scheme, positions, crcs: Vec::new(), stored: None, healthy: 0 }
    }
}

/// What a node needs to count the bytes that are written under a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CountedLease {
    /// The session that owns the lease.
    #[n(0)]
    pub session: SessionId,
    /// What a node may take for the locker before it has heard from the leader about it.
    #[n(1)]
    pub room_bytes: u64,
}

impl Claims {
    /// Whether `piece` is among those named.
    pub fn covers(&self, piece: PieceId) -> bool {
        piece.0.checked_sub(self.first_piece.0).is_some_and(|index| index < self.pieces.into())
    }

    /// What `disk` holds of the pieces, if it is among those named.
    pub fn role_of(&self, disk: DiskId) -> Option<Role> {
        let index = self.replicas.iter().position(|replica| replica.disk == disk)?;
        let Some(shards) = &self.shards else { return Some(Role::WHOLE) };
        Some(Role::shard(shards.scheme, (*shards.positions.get(index)?).into()))
    }

    /// Whether a read gives just the bytes that the disks hold, so that a client can take them from
    /// the shards itself.
    pub fn reads_as_stored(&self) -> bool {
        self.chain == ChainId::NONE && self.shape.is_none() && self.data_key.is_none()
    }

    /// The locker whose disk time it uses.
    pub fn payer(&self) -> LockerId {
        match (self.pace, self.is_public) {
            (Pace::Background, _) => LockerId::BACKGROUND,
            (_, Some(true)) => LockerId::PUBLIC,
            _ => self.locker,
        }
    }

    /// Whose share of the functions' places, memory and threads it uses.
    pub fn tenant(&self) -> TenantId {
        let owner = self.owner.filter(|_| self.payer() == self.locker);
        owner.unwrap_or(TenantId::of_locker(self.payer()))
    }

    /// The connection to use, so that reads do not queue behind writes, nor one locker's bytes
    /// behind another's.
    pub fn lane(&self) -> Lane {
        self.lane_for(self.access)
    }

    /// The connection on which one node gathers shards from another. It is that of forwarded
    /// writes, which wait for no third node. Behind a read that does, two nodes could block each
    /// other.
    pub fn lane_between_nodes(&self) -> Lane {
        self.lane_for(Access::Write)
    }

    fn lane_for(&self, access: Access) -> Lane {
        let number = self.payer().0 << 1 | u64::from(access == Access::Write);
        let tenant = match self.has_own_lanes {
            Some(true) => TenantId::of_locker(self.payer()),
            _ => self.tenant(),
        };
        Lane { tenant, number }
    }
}

/// Encoded [`Claims`], or a [`FilterCapability`], and their HMAC.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Capability {
    #[cbor(n(0), with = "minicbor::bytes")]
    pub(crate) claims: Vec<u8>,
    #[cbor(n(1), with = "minicbor::bytes")]
    pub(crate) mac: Mac,
}

impl Capability {
    /// Decodes the claims without checking them, as a client must, which has no key.
    pub fn claims(&self) -> Result<Claims> {
        decode(&self.claims)
    }

    /// Decodes a [`FilterCapability`] without checking it.
    pub fn filter_capability(&self) -> Result<FilterCapability> {
        decode(&self.claims)
    }
}

/// The right to run filters over a range of one version of an object. The leader signs it.
#[derive(Clone, Encode, Decode)]
pub struct FilterCapability {
    /// The locker, the expiry and some nodes that work. `piece_bytes` is the locker's stripe.
    #[n(0)]
    pub claims: Claims,
    /// The access key's id, or `None` for the admin's.
    #[n(1)]
    pub key: Option<String>,
    /// The object's name.
    #[n(2)]
    pub name: String,
    /// The state of the object that is read.
    #[n(3)]
    pub point: ReadPoint,
    /// The filters, in order.
    #[n(4)]
    pub steps: Vec<Step>,
    /// From format version 2: who reads, and from where, as the leader encoded that.
    #[n(5)]
    pub requester: Option<minicbor::bytes::ByteVec>,
    /// From format version 2: true if the reader has named some of the filters itself.
    #[n(6)]
    pub names_functions: Option<bool>,
}
