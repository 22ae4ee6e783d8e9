//! Write leases: blocks of piece ids, with a note of which were committed.

use berth_protocol::write::Written;
use berth_types::error::{other_chain, require};
use berth_types::id::{ChainId, ClusterTime, DiskId, LeaseId, LockerId, PieceId, SessionId};
use berth_types::key::Permission::FunExe;
use berth_types::limits::{
    CHAIN_INPUT_MAX_BYTES, COMMIT_MAX_PIECES, STRIPE_MAX_BYTES, check_count,
};
use berth_types::{Error, ErrorKind, Result};
use berth_world::{Sabotage, sabotaged};
use minicbor::bytes::ByteArray;
use minicbor::{Decode, Encode};

use super::access::{Caller, WRITERS};
use super::extents::Piece;
use super::garbage::{Job, Unwanted};
use super::{Locker, Principal, State, table};

pub const PLACEMENTS: usize = 8;
/// Each placement has this many consecutive ids of its lease.
pub const PLACEMENT_PIECES: u64 = 512;
/// A lease starts at a multiple of this, so a piece's id tells its lease.
pub const LEASE_PIECES: u64 = PLACEMENTS as u64 * PLACEMENT_PIECES;

/// Where a lease's pieces go.
#[derive(Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Plan {
    #[n(0)] pub replicas: u8,
    #[n(1)] pub stripe_bytes: u32,
    #[n(2)] pub placements: Vec<Vec<DiskId>>,
    /// The arrangement that it was made under.
    #[n(3)] pub arrangement: u64,
}

impl Plan {
    pub fn quorum(&self) -> u8 {
        self.replicas / 2 + 1
    }
}

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Lease {
    #[n(0)] locker: LockerId,
    #[n(1)] pub plan: Plan,
    /// One bit for each piece.
    #[n(2)] committed: ByteArray<{ LEASE_PIECES as usize / 8 }>,
    /// No capability writes its pieces after this. They can still be committed.
    #[n(3)] pub writable_until: ClusterTime,
    #[n(4)] pub chain: ChainId,
    /// The chain has a codec.
    #[n(5)] coded: bool,
}

pub fn lease_of(piece: PieceId) -> LeaseId {
    LeaseId(piece.0 / LEASE_PIECES * LEASE_PIECES)
}

impl Lease {
    fn is_committed(&self, index: u64) -> bool {
        self.committed[index as usize / 8] & 1 << (index % 8) != 0
    }

    fn commit(&mut self, written: &Written) -> Result<Piece> {
        let (piece, index) = (written.piece, written.piece.id.0 % LEASE_PIECES);
        require(!self.is_committed(index), || format!("piece {} is committed already", piece.id))?;
        require(written.plain.is_some() == self.coded, || {
            format!("piece {} did not go through its lease's codecs", piece.id)
        })?;
        if let Some(group) = &written.group {
            if self.chain != ChainId::NONE {
                return Err(berth_types::table::has_functions());
            }
            group.check(piece.len)?;
        }
        let most =
            if self.chain == ChainId::NONE { self.plan.stripe_bytes } else { STRIPE_MAX_BYTES };
        require((1..=most).contains(&written.object_bytes()), || {
            format!("piece {} is empty, or longer than a stripe", piece.id)
        })?;
        let placement = self.plan.placements.get((index / PLACEMENT_PIECES) as usize);
        let receipted =
            |disk: &DiskId| written.receipts.iter().any(|receipt| receipt.disk == *disk);
        let (disks, absent): (Vec<_>, _) =
            placement.into_iter().flatten().copied().partition(receipted);
        require(disks.len() >= self.plan.quorum().into(), || {
            format!(
                "piece {} has {} of the {} copies needed",
                piece.id,
                disks.len(),
                self.plan.quorum()
            )
        })?;
        self.committed[index as usize / 8] |= 1 << (index % 8);

        Ok(Piece { absent, ..Piece::new(written, self.chain, disks, self.writable_until) })
    }
}

fn closed() -> Error {
    ErrorKind::Expired.because("the write's lease has ended, or is another locker's: write again")
}

impl State<'_> {
    pub(super) fn allot_pieces(&mut self) -> u64 {
        self.globals.next_piece += LEASE_PIECES;
        self.globals.next_piece
    }

    pub(super) fn open_lease(
        &mut self,
        caller: &Caller,
        session: SessionId,
        locker: &str,
        object: Option<&str>,
        planned_for: LockerId,
        mut plan: Plan,
    ) -> Result<LeaseId> {
        let locker = self.enter(caller, locker, WRITERS)?;
        if locker.id != planned_for {
            return Err(closed());
        }
        let object = object.map(|name| self.object(&locker, name)).transpose()?.flatten();
        let chain = self.write_chain(&locker, object.as_ref())?;
        if !chain.0.is_empty() {
            caller.require(&locker, &[FunExe])?;
            plan.stripe_bytes = plan.stripe_bytes.min(CHAIN_INPUT_MAX_BYTES);
            self.keep_chain(locker, &chain)?;
        }
        self.count_held(session, 1)?;
        let id = LeaseId(self.allot_pieces());
        let writable_until = self.globals.now.plus_ms(self.globals.write_ms());
        let (chain, coded, committed) = (chain.id(), chain.has_codec(), [0; _].into());
        let lease = Lease { locker: planned_for, plan, committed, writable_until, chain, coded };
        self.store.put(table::leases(session).number(id.0), &lease);
        Ok(id)
    }

    /// What an open lease's capabilities are made from.
    pub fn lease(
        &self,
        who: &Principal,
        session: SessionId,
        id: LeaseId,
    ) -> Result<(Locker, Lease)> {
        let caller = self.caller(who)?;
        self.session(who, session)?;
        let lease = self.store.get(&table::leases(session).number(id.0))?.ok_or_else(closed)?;
        let locker = self.locker_by_id(lease.locker)?.ok_or_else(closed)?;
        caller.require(&locker, WRITERS)?;
        Ok((locker, lease))
    }

    pub(super) fn close_lease(&mut self, session: SessionId, id: LeaseId) -> Result<()> {
        let key = table::leases(session).number(id.0);
        let lease = self.store.get(&key)?.ok_or_else(closed)?;
        self.store.delete(key);
        self.free_leftovers(id, &lease);
        self.count_held(session, -1)
    }

    /// Frees the uncommitted pieces now, and again once no late write can bring one back.
    pub(super) fn free_leftovers(&mut self, id: LeaseId, lease: &Lease) {
        let mut leftovers: Vec<Unwanted> = Vec::new();
        for (first, disks) in (0..).step_by(PLACEMENT_PIECES as usize).zip(&lease.plan.placements) {
            for index in (first..first + PLACEMENT_PIECES).filter(|at| {
                !lease.is_committed(*at) || (*at == 0 && sabotaged(Sabotage::FreeLivePiece))
            }) {
                let piece = id.0 + index;
                match leftovers.last_mut() {
                    Some(last) if index > first && last.pieces.end == piece => last.pieces.end += 1,
                    _ => {
                        leftovers.push(Unwanted { pieces: piece..piece + 1, disks: disks.clone() })
                    }
                }
            }
        }
        if !leftovers.is_empty() {
            let job = Job::Free(leftovers);
            self.schedule(self.globals.now, &job);
            if lease.writable_until > self.globals.now {
                self.schedule(lease.writable_until, &job);
            }
        }
    }

    /// Takes pieces out of the session's leases, for an object of `locker` that needs `chain`.
    pub(super) fn commit_pieces(
        &mut self,
        session: SessionId,
        locker: LockerId,
        chain: ChainId,
        written: &[Written],
    ) -> Result<Vec<Piece>> {
        check_count("pieces in one commit", written.len(), COMMIT_MAX_PIECES)?;
        let lease_of = |written: &Written| lease_of(written.piece.id).0;
        let mut pieces = Vec::with_capacity(written.len());
        for run in written.chunk_by(|a, b| lease_of(a) == lease_of(b)) {
            let key = table::leases(session).number(lease_of(&run[0]));
            let lease = self.store.get(&key)?.filter(|lease| lease.locker == locker);
            let mut lease = lease.ok_or_else(closed)?;
            if lease.chain != chain {
                return Err(other_chain());
            }
            for written in run {
                let piece = pieces.push_mut(lease.commit(written)?);
                let amiss = piece.disks.len() < lease.plan.replicas.into()
                    || lease.plan.arrangement != self.globals.arrangement;
                self.globals.review += u64::from(amiss);
            }
            self.store.put(key, &lease);
        }

        Ok(pieces)
    }
}
