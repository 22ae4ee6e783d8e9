//! Signs the capabilities for reads and for leases.

use berth_auth::capability::{Access, Claims, Pace, Replica};
use berth_auth::receipt::Fingerprint;
use berth_metadata_state::{Extent, Locker, PLACEMENT_PIECES, Plan, Principal, State};
use berth_protocol::read::Readable;
use berth_protocol::write::LeaseTerms;
use berth_types::Result;
use berth_types::function::common_scope;
use berth_types::id::{ChainId, ClusterTime, DiskId, LeaseId, PieceId, SessionId};

use crate::member::Member;

/// Differences below this are lost in the network's own delay.
const RESPONSE_SECONDS_MIN: f64 = 0.000_1;

pub fn pace(locker: &Locker) -> Pace {
    if locker.info.limit_bytes_per_s.is_some() { Pace::Limited } else { Pace::Locker }
}

impl Member {
    /// Claims to one piece on no disk, for as long as a read lasts.
    pub fn claims(
        &self,
        state: &State,
        locker: &Locker,
        access: Access,
        first_piece: PieceId,
    ) -> Claims {
        Claims {
            locker: locker.id,
            revocation_tag: locker.revocation_tag,
            access,
            first_piece,
            pieces: 1,
            piece_bytes: 0,
            replicas: Vec::new(),
            quorum: 1,
            expires: state.globals.now.plus_ms(state.globals.read_ms),
            key_epoch: state.globals.key_epoch,
            pace: pace(locker),
            chain: ChainId::NONE,
            stored: None,
            shape: None,
        }
    }

    /// The right to read `extent` as it is stored: for a coded piece, that is all of the piece.
    pub fn raw_readable(
        &self,
        state: &State,
        locker: &Locker,
        extent: &Extent,
    ) -> Result<Readable> {
        let mut extent = extent.clone();
        let coded = extent.piece.coded.take();
        coded.inspect(|coded| (extent.piece.len, extent.piece.crc) = (coded.len, coded.crc));
        Ok(Readable {
            raw: coded.is_some(),
            ..self.readable(state, locker, &extent, pace(locker))?
        })
    }

    /// The right to read `extent`, from working disks with good copies first.
    ///
    /// Among those, a disk's chance to be first falls with the square of its response time: always
    /// naming the best would send every reader there until the next report. A reserved locker has
    /// slots on each, and spreads its reads evenly.
    pub fn readable(
        &self,
        state: &State,
        locker: &Locker,
        extent: &Extent,
        pace: Pace,
    ) -> Result<Readable> {
        let piece = &extent.piece;
        let mut ranked = Vec::with_capacity(piece.disks.len());
        for disk in &piece.disks {
            let (replica, seconds) = self.replica(state, *disk)?;
            let weight = match locker.info.reservation {
                Some(_) => 1.0,
                None => seconds.unwrap_or_default().max(RESPONSE_SECONDS_MIN).powi(2),
            };
            let draw = -(1.0 - rand::random::<f64>()).ln() * weight;
            ranked.push((
                (seconds.is_none(), state.is_damaged(*disk, piece.id)?, draw.to_bits()),
                replica,
            ));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        let claims = Claims {
            piece_bytes: piece.len,
            replicas: ranked.into_iter().map(|(_, replica)| replica).collect(),
            pace,
            chain: piece.chain(),
            stored: piece.coded.map(|coded| {
                (Fingerprint { id: piece.id, len: coded.len, crc: coded.crc }, piece.crc)
            }),
            shape: piece.coded.and(piece.group.as_ref()).map(|group| group.shape.clone().into()),
            ..self.claims(state, locker, Access::Read, piece.id)
        };
        let Extent { offset, len, piece_offset, .. } = *extent;
        let capability = self.keyring()?.issue(&claims);
        Ok(Readable { offset, len, piece_offset, piece_crc: piece.crc, capability, raw: false })
    }

    /// The claims for one placement's pieces.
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
            ..self.claims(state, locker, Access::Write, first_piece)
        })
    }

    pub fn lease_terms(
        &self,
        state: &State,
        who: &Principal,
        session: SessionId,
        id: LeaseId,
    ) -> Result<LeaseTerms> {
        let (locker, lease) = state.lease(who, session, id)?;
        let (plan, expires) = (lease.plan, lease.writable_until);
        let chain = state.chain(locker.id, lease.chain)?;
        self.require_trust(state, &chain.0)?;
        let mut capabilities = Vec::new();
        for (first, disks) in (id.0..).step_by(PLACEMENT_PIECES as usize).zip(&plan.placements) {
            let claims =
                self.write_claims(state, &locker, &plan, disks, PieceId(first), expires)?;
            capabilities.push(self.keyring()?.issue(&Claims { chain: lease.chain, ..claims }));
        }
        let short = plan.placements.iter().any(|disks| disks.len() < plan.replicas.into());
        Ok(LeaseTerms {
            capabilities,
            valid_ms: expires.0.saturating_sub(state.globals.now.0),
            short,
            cut: common_scope(chain.filters(), plan.stripe_bytes),
            chains_vary: locker.chains_vary,
        })
    }

    /// Where a disk is, and its response time if it works.
    fn replica(&self, state: &State, disk: DiskId) -> Result<(Replica, Option<f64>)> {
        let (address, seconds) = match self.sightings.if_up(disk) {
            Some(sighting) => (sighting.address, Some(sighting.load.response_seconds())),
            None => (state.disk(disk)?.map(|disk| disk.entry.address).unwrap_or_default(), None),
        };
        Ok((Replica { disk, address }, seconds))
    }
}
