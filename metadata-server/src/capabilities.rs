//! Signs the capabilities for reads and for leases.

use std::ops::Range;

use berth_protocol::Result;
use berth_protocol::capability::{Access, Claims, Pace, Replica};
use berth_protocol::id::{ClusterTime, DiskId, LeaseId, PieceId, SessionId};
use berth_protocol::metadata::LeaseTerms;
use berth_protocol::object::{Located, ReadPoint, Readable};

use crate::member::Member;
use crate::state::{Action, Extent, Locker, Lookup, PLACEMENT_PIECES, Plan, Principal, State};

/// Differences below this are lost in the network's own delay.
const RESPONSE_SECONDS_MIN: f64 = 0.000_1;

fn pace(locker: &Locker) -> Pace {
    if locker.info.limit_bytes_per_s.is_some() { Pace::Limited } else { Pace::Locker }
}

impl Member {
    pub async fn locate(
        &self,
        who: &Principal,
        locker: &str,
        name: &str,
        range: Range<u64>,
        resume: Option<ReadPoint>,
    ) -> Result<Located> {
        loop {
            let attempt = |state: &State| {
                let found =
                    match state.locate(&state.caller(who)?, locker, name, range.clone(), resume)? {
                        Lookup::Found(found) => *found,
                        Lookup::Hold(layout) => return Ok(Err(layout)),
                    };
                let extents = found
                    .extents
                    .iter()
                    .map(|e| self.readable(state, &found.locker, e, pace(&found.locker)));
                let (extents, valid_ms) = (extents.collect::<Result<_>>()?, state.globals.read_ms);
                Ok(Ok(Located {
                    info: found.info,
                    point: found.point,
                    extents,
                    end: found.end,
                    valid_ms,
                }))
            };
            match self.read(attempt).await? {
                Ok(located) => {
                    if let Some(info) = &located.info {
                        let bytes = range.end.min(info.size).saturating_sub(range.start);
                        self.accesses.record(locker, name, bytes, self.uptime());
                    }
                    return Ok(located);
                }
                Err(layout) => self.propose::<()>(Action::Hold(layout)).await?,
            }
        }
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
            locker: locker.id,
            policy_tag: locker.policy_tag,
            access: Access::Read,
            first_piece: piece.id,
            pieces: 1,
            piece_bytes: piece.len,
            replicas: ranked.into_iter().map(|(_, replica)| replica).collect(),
            quorum: 1,
            expires: state.globals.now.plus_ms(state.globals.read_ms),
            key_epoch: state.globals.key_epoch,
            pace,
        };
        let Extent { offset, len, piece_offset, .. } = *extent;
        let capability = self.keyring()?.issue(&claims);
        Ok(Readable { offset, len, piece_offset, piece_crc: piece.crc, capability })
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
            locker: locker.id,
            policy_tag: locker.policy_tag,
            access: Access::Write,
            first_piece,
            pieces: PLACEMENT_PIECES as u32,
            piece_bytes: plan.stripe_bytes,
            replicas: replicas.collect::<Result<_>>()?,
            quorum: plan.quorum(),
            expires,
            pace: pace(locker),
            key_epoch: state.globals.key_epoch,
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
        let mut capabilities = Vec::new();
        for (first, disks) in (id.0..).step_by(PLACEMENT_PIECES as usize).zip(&plan.placements) {
            let claims =
                self.write_claims(state, &locker, &plan, disks, PieceId(first), expires)?;
            capabilities.push(self.keyring()?.issue(&claims));
        }
        let short = plan.placements.iter().any(|disks| disks.len() < plan.replicas.into());
        Ok(LeaseTerms {
            capabilities,
            valid_ms: expires.0.saturating_sub(state.globals.now.0),
            short,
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
