//! Leases: blocks of piece ids that a client may write, with a note of which it has committed.

use berth_protocol::metadata::change;
use berth_protocol::overhead::{lease_of, padded_bytes};
use berth_protocol::write::Written;
use berth_types::error::other_chain;
use berth_types::id::{ChainId, LeaseId, LockerId, SessionId};
use berth_types::key::Permission;
use berth_types::limits::{CHAIN_INPUT_MAX_BYTES, COMMIT_MAX_PIECES, check_count};
use berth_types::{Error, ErrorKind, Result};

use super::new_pieces::{commit_piece, falls_short};
use super::sessions;
use super::sessions::Client;
use crate::cluster::access::MAY_SEND_BYTES;
use crate::cluster::{access, lockers, spread};
use crate::extent::release;
use crate::function::chains;
use crate::keyspace::LEASES;
use crate::locker::{LockerState, objects};
use crate::policy;
use crate::record::HALF_PLACEMENT_PIECES;
use crate::record::{
    Garbage, Job, Lease, Locker, Object, Overhead, PLACEMENT_PIECES, Piece, Plan, Requester,
};

fn closed() -> Error {
    ErrorKind::Expired.because("the write's lease has ended, or is another locker's: write again")
}

/// `plan` has the disks that the leader chose for the locker `planned_for`.
pub(crate) fn open(
    state: &mut LockerState,
    client: Client,
    request: change::OpenLease,
    planned_for: LockerId,
    mut plan: Plan,
) -> Result<LeaseId> {
    let caller = &match &request.object {
        Some(name) => client.caller.under(name),
        None => client.caller.under_any_prefix(),
    };
    let locker = state.authorize_locker(caller, &request.locker, MAY_SEND_BYTES)?;
    if locker.id != planned_for {
        return Err(closed());
    }
    let is_poorly_spread = state.globals().keeps_repair_notes()
        && spread::is_any_poor(state.cluster(), &locker.settings, &plan.placements)?;
    let object = match &request.object {
        Some(name) => objects::find(state, &locker, name)?,
        None => None,
    };
    let chain = chains::for_write(state, &locker, object.as_ref())?;
    let is_encrypted = locker.data_key.map(|_| true);
    if !chain.is_empty() {
        caller.require(&locker, &[Permission::FunExe])?;
        plan.stripe_bytes = plan.stripe_bytes.min(CHAIN_INPUT_MAX_BYTES);
        chains::keep(state, locker, &chain)?;
    }
    sessions::count_open(state, client.session, 1)?;
    let id = LeaseId(state.seam().next_piece_block());
    let lease = Lease {
        locker: planned_for,
        plan,
        committed: [0; _].into(),
        writable_until: state.globals().now.plus_ms(state.globals().write_ms()),
        chain: chain.id(),
        has_codec: chain.has_codec(),
        committed_bytes: None,
        is_poorly_spread: is_poorly_spread.then_some(true),
        is_encrypted,
    };
    state.put(LEASES.key(client.session).number(id.0), &lease);
    Ok(id)
}

/// An open lease and its locker, from which the leader makes the lease's capabilities.
pub fn authorize(
    state: &LockerState,
    requester: Requester,
    session: SessionId,
    id: LeaseId,
) -> Result<(Locker, Lease)> {
    let caller = access::identify(state.cluster(), requester.principal)?;
    sessions::existing(state, requester.principal, session)?;
    let lease = state.get(&LEASES.key(session).number(id.0))?.ok_or_else(closed)?;
    let locker = lockers::by_id(state.cluster(), lease.locker)?.ok_or_else(closed)?;
    let caller = policy::decide(state, requester, caller, policy::Request::Lease(&locker.name))?;
    caller.under_any_prefix().require(&locker, MAY_SEND_BYTES)?;
    Ok((locker, lease))
}

/// The bytes that have been committed under a lease, as a disk holds them, if it is still open.
pub fn committed_bytes(
    state: &LockerState,
    session: SessionId,
    id: LeaseId,
) -> Result<Option<u64>> {
    let lease = state.get(&LEASES.key(session).number(id.0))?;
    Ok(lease.map(|lease| lease.committed_bytes.unwrap_or(0)))
}

/// Pieces that have left their leases.
pub(crate) struct Committed {
    pub pieces: Vec<Piece>,
    /// Some may need repair, so the caller has to leave a note of where it puts them.
    pub needs_note: bool,
}

/// Takes pieces out of the session's leases, for an object of `locker` that needs `chain`.
pub(crate) fn commit(
    state: &mut LockerState,
    session: SessionId,
    locker: LockerId,
    chain: ChainId,
    written: &[Written],
) -> Result<Committed> {
    check_count("pieces in one commit", written.len(), COMMIT_MAX_PIECES)?;
    let mut pieces = Vec::with_capacity(written.len());
    let mut needs_note = false;
    for run in written.chunk_by(|a, b| lease_of(a.piece.id) == lease_of(b.piece.id)) {
        let key = LEASES.key(session).number(lease_of(run[0].piece.id).0);
        let lease = state.get(&key)?.filter(|lease| lease.locker == locker);
        let mut lease = lease.ok_or_else(closed)?;
        if lease.chain != chain {
            return Err(other_chain());
        }
        for written in run {
            let piece = commit_piece(&mut lease, written)?;
            if state.globals().counts_overhead() {
                *lease.committed_bytes.get_or_insert(0) += padded_bytes(written.piece.len);
            }
            let may_be_misplaced = lease.plan.placement_epoch != state.globals().placement_epoch;
            let may_need_repair = may_be_misplaced || falls_short(&lease, &piece);
            if state.globals().keeps_repair_notes() {
                needs_note |= may_need_repair;
            } else if may_need_repair {
                state.seam().request_repair();
            }
            pieces.push(piece);
        }
        state.put(key, &lease);
    }
    Ok(Committed { pieces, needs_note })
}

pub(crate) fn close(
    state: &mut LockerState,
    client: Client,
    change::CloseLease { lease: id }: change::CloseLease,
) -> Result<()> {
    end(state, client.session, id)
}

pub(super) fn end(state: &mut LockerState, session: SessionId, id: LeaseId) -> Result<()> {
    let key = LEASES.key(session).number(id.0);
    let lease = state.get(&key)?.ok_or_else(closed)?;
    state.delete(key);
    free_uncommitted(state, id, &lease);
    sessions::count_open(state, session, -1)
}

/// Frees the uncommitted pieces now, and again once no late write can bring one back.
pub(crate) fn free_uncommitted(state: &mut LockerState, id: LeaseId, lease: &Lease) {
    let mut garbage: Vec<Garbage> = Vec::new();
    let run = if lease.plan.coding.is_some() { HALF_PLACEMENT_PIECES } else { PLACEMENT_PIECES };
    let placed = lease.plan.placements.len() as u64 * PLACEMENT_PIECES;
    for first in (0..placed).step_by(run as usize) {
        let holdings = lease.plan.holdings_at(first);
        for index in (first..first + run).filter(|index| !lease.is_committed(*index)) {
            let piece = id.0 + index;
            match garbage.last_mut() {
                Some(last) if index > first && last.pieces.end == piece => last.pieces.end += 1,
                _ => garbage.push(Garbage::of_holdings(piece..piece + 1, holdings.iter().copied())),
            }
        }
    }
    let record = Overhead::of_records(garbage.len() as u64 * Garbage::RECORD_BYTES);
    if let Some(first) = garbage.first_mut() {
        first.charge = release::charge(state, Some(lease.locker), record);
        let job = Job::Free(garbage);
        state.seam().schedule_now(&job);
        if lease.writable_until > state.globals().now {
            state.seam().schedule(lease.writable_until, &job);
        }
    }
}

/// Refuses pieces in the clear, for an object that has to be encrypted. Their lease is from before
/// the locker had a key.
pub(crate) fn require_encrypted(are_encrypted: bool) -> Result<()> {
    if are_encrypted {
        return Ok(());
    }
    Err(ErrorKind::Expired.because("the locker began to encrypt during the write: write again"))
}

/// Checks the pieces that are about to join `object`.
pub(crate) fn check_encryption(locker: &Locker, object: &Object, pieces: &[Piece]) -> Result<()> {
    let must_encrypt = locker.settings.encrypts || object.is_encrypted();
    require_encrypted(!must_encrypt || pieces.iter().all(Piece::is_encrypted))
}
