//! Checks a written piece against its lease, and makes its record.

use berth_protocol::write::Written;
use berth_types::erasure::Erasure;
use berth_types::error::require;
use berth_types::id::{ChainId, DiskId};
use berth_types::limits::CODED_MIN_BYTES;
use berth_types::limits::STRIPE_MAX_BYTES;
use berth_types::table::has_functions;
use berth_types::{ErrorKind, Result};

use crate::record::ShardPlacement;
use crate::record::{Holding, Shards};
use crate::record::{LEASE_PIECES, Lease, PLACEMENT_PIECES, Piece};

/// Whether a new piece has less than its locker asks for, or is stored in another way.
pub(super) fn falls_short(lease: &Lease, piece: &Piece) -> bool {
    if let Some((scheme, placement)) = lease.plan.shards_at(piece.id.0 % LEASE_PIECES) {
        return piece.holdings().count() < scheme.shards().into() || placement.is_poorly_spread;
    }
    let is_to_be_coded = lease.plan.coding.is_some()
        && piece.row_group.is_none()
        && piece.stored().len >= CODED_MIN_BYTES;
    piece.disks.len() < lease.plan.replicas.into()
        || lease.is_poorly_spread == Some(true)
        || is_to_be_coded
}

/// Checks that a piece fits its lease and has receipts from a quorum of its disks.
pub(super) fn commit_piece(lease: &mut Lease, written: &Written) -> Result<Piece> {
    let id = written.piece.id;
    let index = id.0 % LEASE_PIECES;
    require(!lease.is_committed(index), || format!("piece {id} is committed already"))?;
    require(written.plain.is_some() == lease.has_codec, || {
        format!("piece {id} did not go through its lease's codecs")
    })?;
    require(written.encrypted_crc.is_some() == lease.is_encrypted.is_some(), || {
        format!("piece {id} was not encrypted as its lease says")
    })?;
    if let Some(row_group) = &written.group {
        if lease.chain != ChainId::NONE {
            return Err(has_functions());
        }
        row_group.check(written.piece.len)?;
    }
    // A filter may make a stripe longer.
    let max_bytes =
        if lease.chain == ChainId::NONE { lease.plan.stripe_bytes } else { STRIPE_MAX_BYTES };
    require((1..=max_bytes).contains(&written.object_bytes()), || {
        format!("piece {id} is empty, or longer than a stripe")
    })?;
    let piece = match lease.plan.shards_at(index) {
        Some((scheme, placement)) => coded_piece(lease, written, scheme, placement)?,
        None => replicated_piece(lease, written)?,
    };
    lease.set_committed(index);
    Ok(piece)
}

fn replicated_piece(lease: &Lease, written: &Written) -> Result<Piece> {
    let id = written.piece.id;
    require(written.shards.is_none(), || format!("piece {id} was not to be coded"))?;
    let placement = lease.plan.placements.get((id.0 % LEASE_PIECES / PLACEMENT_PIECES) as usize);
    let has_receipt = |disk: &DiskId| written.receipts.iter().any(|receipt| receipt.disk == *disk);
    let (disks, absent): (Vec<_>, _) =
        placement.into_iter().flatten().copied().partition(has_receipt);
    let quorum = lease.plan.quorum();
    require(disks.len() >= quorum.into(), || {
        format!("piece {id} has {} of the {quorum} copies needed", disks.len())
    })?;
    Ok(Piece { absent, ..Piece::new(written, lease.chain, disks, lease.writable_until) })
}

fn coded_piece(
    lease: &Lease,
    written: &Written,
    scheme: Erasure,
    placement: &ShardPlacement,
) -> Result<Piece> {
    let id = written.piece.id;
    let sums = written.shards.as_ref().filter(|sums| sums.scheme == scheme);
    let sums = sums
        .filter(|sums| sums.crcs.len() == usize::from(scheme.shards()))
        .ok_or_else(|| ErrorKind::Invalid.because(format!("piece {id} was not coded {scheme}")))?;
    require(written.group.is_none(), || format!("piece {id} is coded, and so is no row group"))?;
    let has_receipt = |held: &Holding| written.receipts.iter().any(|it| it.disk == held.disk);
    let (held, absent): (Vec<_>, _) = placement.holdings(scheme).partition(has_receipt);
    let quorum = placement.quorum;
    require(held.len() >= quorum.into(), || {
        format!("piece {id} has {} of the {quorum} shards needed", held.len())
    })?;
    let mut piece = Piece::new(written, lease.chain, Vec::new(), lease.writable_until);
    piece.shards = Some(Shards::new(scheme, sums.crcs.clone(), held).into());
    piece.set_absent(absent);
    Ok(piece)
}
