//! Signs the capabilities to read extents and to write a lease's pieces.

use std::sync::Arc;

use berth_auth::capability::ShardClaims;
use berth_auth::capability::{Access, Claims, Pace, Replica};
use berth_auth::receipt::Fingerprint;
use berth_metadata_state::State;
use berth_metadata_state::cluster::access::Caller;
use berth_metadata_state::cluster::{damage, disks};
use berth_metadata_state::function::catalog;
use berth_metadata_state::record::{Extent, Locker, PLACEMENT_PIECES, Plan};
use berth_metadata_state::record::{HALF_PLACEMENT_PIECES, Holding};
use berth_protocol::read::Readable;
use berth_types::Result;
use berth_types::erasure::{Role, shard_bytes};
use berth_types::function::CodeHash;
use berth_types::id::LeaseId;
use berth_types::id::{ChainId, ClusterTime, DiskId, PieceId};
use berth_types::tenant::Floor;

use super::liveness::Liveness;
use super::slowness::Standing;
use crate::replicated::ReplicatedState;

/// Differences between response times below this are lost in the network's own delay.
const RESPONSE_SECONDS_MIN: f64 = 0.000_1;

/// How a disk is to pace a client's requests in `locker`.
fn client_pace(locker: &Locker) -> Pace {
    if locker.settings.limit_bytes_per_s.is_some() { Pace::Limited } else { Pace::Locker }
}

/// Whose time on the disks a read uses.
#[derive(Clone, Copy)]
pub enum Reader {
    /// One that the locker pays for.
    Client,
    /// One that is let in only because something is public.
    Public,
    /// The cluster's own work.
    Background,
    /// A server that fetches a function's code, which no rate limit holds up.
    Server,
}

impl Reader {
    pub fn of(caller: &Caller) -> Self {
        if caller.is_public() { Self::Public } else { Self::Client }
    }

    /// The claims to read `piece` of `locker`, with no disk yet.
    pub fn claims(self, state: &State, locker: &Locker, piece: PieceId) -> Claims {
        let claims = base_claims(state, locker, Access::Read, piece);
        match self {
            Self::Client => claims,
            Self::Public => Claims { is_public: Some(true), ..claims },
            Self::Background => Claims { pace: Pace::Background, ..claims },
            Self::Server => Claims { pace: Pace::Locker, ..claims },
        }
    }
}

/// The claims that others start from: one piece, no disk yet, and the life of a read capability.
pub fn base_claims(state: &State, locker: &Locker, access: Access, first_piece: PieceId) -> Claims {
    let has_owner = locker.settings.owner.is_some();
    let is_reserved = locker.payer().floor != Floor::NONE;
    Claims {
        locker: locker.id,
        revocation_tag: locker.revocation_tag,
        access,
        first_piece,
        pieces: 1,
        piece_bytes: 0,
        replicas: Vec::new(),
        quorum: 1,
        expires: state.globals().now.plus_ms(state.globals().read_ms),
        key_epoch: state.globals().key_epoch,
        pace: client_pace(locker),
        chain: ChainId::NONE,
        stored: None,
        shape: None,
        owner: has_owner.then(|| locker.tenant_id()),
        counted: None,
        has_own_lanes: (has_owner && is_reserved).then_some(true),
        data_key: None,
        is_public: None,
        shards: None,
    }
}

/// The disk of a replica or a shard that is to be read.
struct Holder {
    replica: Replica,
    role: Role,
    /// It is up and prompt, and what it holds has no mark of damage.
    is_healthy: bool,
}

#[derive(Clone)]
pub struct Capabilities {
    replicated: Arc<ReplicatedState>,
    liveness: Arc<Liveness>,
}

impl Capabilities {
    pub fn new(replicated: Arc<ReplicatedState>, liveness: Arc<Liveness>) -> Self {
        Self { replicated, liveness }
    }

    /// The right to read `extent`.
    pub fn readable(
        &self,
        state: &State,
        locker: &Locker,
        extent: &Extent,
        reader: Reader,
    ) -> Result<Readable> {
        let piece = &extent.piece;
        let holders = self.holders_best_first(state, locker, extent)?;
        let shards = piece.shards.as_ref().map(|shards| {
            Box::new(ShardClaims {
                code: shards.code,
                scheme: shards.scheme,
                positions: holders.iter().map(|holder| holder.role.position() as u8).collect(),
                crcs: shards.crcs.clone(),
                stored: Some(piece.stored()),
                healthy: holders.iter().filter(|holder| holder.is_healthy).count() as u8,
            })
        });
        let claims = Claims {
            piece_bytes: piece.len,
            replicas: holders.into_iter().map(|holder| holder.replica).collect(),
            shards,
            data_key: locker.data_key.filter(|_| piece.is_encrypted()),
            chain: piece.chain(),
            stored: piece.encoded.map(|encoded| {
                (Fingerprint { id: piece.id, len: encoded.len, crc: encoded.crc }, piece.crc)
            }),
            shape: piece
                .encoded
                .and(piece.row_group.as_ref())
                .map(|group| group.shape.clone().into()),
            ..reader.claims(state, locker, piece.id)
        };
        let Extent { offset, len, piece_offset, .. } = *extent;
        let capability = self.replicated.keyring()?.issue(&claims);
        Ok(Readable { offset, len, piece_offset, piece_crc: piece.crc, capability, raw: false })
    }

    /// The right to read `extent` as it is stored, but for encryption. If a codec made its piece,
    /// that is all the piece.
    pub fn raw_readable(
        &self,
        state: &State,
        locker: &Locker,
        extent: &Extent,
        reader: Reader,
    ) -> Result<Readable> {
        let mut extent = extent.clone();
        let encoded = extent.piece.encoded.take();
        if let Some(encoded) = encoded {
            extent.piece.len = encoded.len;
            extent.piece.crc = encoded.crc;
        }
        let readable = self.readable(state, locker, &extent, reader)?;
        Ok(Readable { raw: encoded.is_some(), ..readable })
    }

    /// The right to read the code of one version of a function.
    pub fn code_readables(
        &self,
        state: &State,
        name: &str,
        hash: CodeHash,
    ) -> Result<Vec<Readable>> {
        let (locker, extents) = catalog::code_extents(state.lockers(), name, hash)?;
        extents.iter().map(|extent| self.readable(state, &locker, extent, Reader::Server)).collect()
    }

    /// The claims of a lease's placements of replicas, and of those of shards.
    pub fn lease_claims(
        &self,
        state: &State,
        locker: &Locker,
        plan: &Plan,
        lease: LeaseId,
        expires: ClusterTime,
    ) -> Result<(Vec<Claims>, Vec<Claims>)> {
        let mut replicated = Vec::new();
        let mut coded = Vec::new();
        for (start, disks) in (0..).step_by(PLACEMENT_PIECES as usize).zip(&plan.placements) {
            let claims_from = |index: u64, disks| {
                self.write_claims(state, locker, plan, disks, PieceId(lease.0 + index), expires)
            };
            let middle = start + HALF_PLACEMENT_PIECES;
            let Some((scheme, placement)) = plan.shards_at(middle) else {
                replicated.push(claims_from(start, disks)?);
                continue;
            };
            let pieces = HALF_PLACEMENT_PIECES as u32;
            replicated.push(Claims { pieces, ..claims_from(start, disks)? });
            let positions = (0..placement.disks.len() as u8).collect();
            coded.push(Claims {
                pieces,
                quorum: placement.quorum,
                shards: Some(ShardClaims::to_write(scheme, positions).into()),
                ..claims_from(middle, &placement.disks)?
            });
        }
        Ok((replicated, coded))
    }

    /// The claims to write one placement's pieces to its `disks`.
    pub fn write_claims(
        &self,
        state: &State,
        locker: &Locker,
        plan: &Plan,
        disks: &[DiskId],
        first_piece: PieceId,
        expires: ClusterTime,
    ) -> Result<Claims> {
        let replicas = disks.iter().map(|disk| Ok(self.replica(state, *disk)?.0));
        Ok(Claims {
            pieces: PLACEMENT_PIECES as u32,
            piece_bytes: plan.stripe_bytes,
            replicas: replicas.collect::<Result<_>>()?,
            quorum: plan.quorum(),
            expires,
            ..base_claims(state, locker, Access::Write, first_piece)
        })
    }

    /// The holders of an extent's piece, with working disks and good copies first, and of those
    /// the disks that are not slow.
    ///
    /// Among those, a disk's chance to be first falls with the square of its response time: always
    /// naming the best would send every reader there until the next report. A reserved locker has
    /// slots on each, and spreads its reads evenly. Of shards, the one that the extent starts in
    /// is first, as a client that asks one holder for all of it then costs the others least.
    fn holders_best_first(
        &self,
        state: &State,
        locker: &Locker,
        extent: &Extent,
    ) -> Result<Vec<Holder>> {
        let piece = &extent.piece;
        let first_shard = piece.scheme().filter(|_| piece.encoded.is_none()).map(|scheme| {
            Role::shard(
                scheme,
                (extent.piece_offset / shard_bytes(scheme.data(), piece.len)) as usize,
            )
        });
        let mut ranked = Vec::new();
        for Holding { disk, role } in piece.holdings() {
            let (replica, seen) = self.replica(state, disk)?;
            let is_down = seen.is_none();
            let (response_seconds, standing) = seen.unwrap_or_default();
            let is_damaged = damage::is_marked(state.cluster(), disk, role.id_of(piece.id))?;
            let weight = if locker.settings.is_reserved() {
                1.0
            } else {
                response_seconds.max(RESPONSE_SECONDS_MIN * standing.slowdown).powi(2)
            };
            let draw = -(1.0 - rand::random::<f64>()).ln() * weight;
            let troubles = [is_down, is_damaged, standing.is_avoided()];
            let holder = Holder { replica, role, is_healthy: !troubles.contains(&true) };
            ranked.push(((troubles, Some(role) != first_shard, draw.to_bits()), holder));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        Ok(ranked.into_iter().map(|(_, holder)| holder).collect())
    }

    /// Where a disk is, and its response time and standing if it works.
    fn replica(&self, state: &State, disk: DiskId) -> Result<(Replica, Option<(f64, Standing)>)> {
        let (address, seen) = match self.liveness.if_up(disk) {
            Some(heard) => (heard.address, Some((heard.load.response_seconds(), heard.standing))),
            None => (
                disks::get(state.cluster(), disk)?
                    .map(|disk| disk.entry.address)
                    .unwrap_or_default(),
                None,
            ),
        };
        Ok((Replica { disk, address }, seen))
    }
}
