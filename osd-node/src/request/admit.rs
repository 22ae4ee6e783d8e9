//! Admits the requests that write or read one piece. Each goes through the same steps in the same
//! order, and leaves out those that do not apply to it:
//!
//! 1. Check the capability, and that the request stays within it.
//! 2. Wait for room in the locker's overhead allowance, and for its rate limit.
//! 3. Wait for a permit to run the piece's functions, if it has any, and for their input's memory.
//! 4. Wait for the disk's credit.
//! 5. Check that the capability has not all but expired during those waits.

use std::ops::Range;

use berth_auth::capability::{Access, Claims};
use berth_protocol::osd::PieceAt;
use berth_rpc::shards::CodedPiece;
use berth_runtime::{Charge, RunKind};
use berth_types::ErrorKind;
use berth_types::Result;
use berth_types::error::require;
use berth_types::id::ChainId;
use berth_types::limits::CODED_MIN_BYTES;
use berth_types::limits::{INLINE_MAX_BYTES, STRIPE_MAX_BYTES};

use crate::disk::{DiskCredit, Purpose};
use crate::functions::chain::{self, AdmittedChain, Steps};
use crate::node::Node;
use crate::piece::{AuthorizedCopy, authorize};

/// All that a request on one piece has waited for.
pub struct Admission {
    pub copy: AuthorizedCopy,
    pub credit: DiskCredit,
    /// The functions that its bytes go through, if there are any, and the memory for their input.
    pub chain: Option<(AdmittedChain, Charge)>,
}

/// Admits a client's write of `len` bytes.
pub async fn write(node: &Node, at: PieceAt, len: usize) -> Result<Admission> {
    let copy = authorize(node, at, Access::Write)?;
    let claims = &copy.claims;
    require_within(0..len, claims.piece_bytes, 0)?;
    require(claims.shards.is_none() || len >= CODED_MIN_BYTES as usize, || {
        format!("a piece of under {CODED_MIN_BYTES} bytes is not coded")
    })?;
    node.write_rooms.admit(claims, len as u32).await?;
    node.pay(claims, len as u64).await?;
    let kind = if len <= INLINE_MAX_BYTES { RunKind::Inline } else { RunKind::Piece };
    // A small write must not hold up its connection for memory, which writes behind it may have.
    let input_bytes = if kind == RunKind::Inline { 0 } else { len as u32 };
    let chain = admit_chain(node, claims, Steps::All, kind, input_bytes).await?;
    let credit = copy.credit(Purpose::Write, copy.memory_to_write(len as u32)).await?;
    node.gate.check_ahead(claims)?;
    Ok(Admission { copy, credit, chain })
}

/// Admits the copy of a write that another node forwards. That node has paid for the bytes and run
/// the functions, and the write has got so far that it is not refused for a capability about to
/// end.
pub async fn replica(node: &Node, at: PieceAt, len: usize) -> Result<Admission> {
    let copy = authorize(node, at, Access::Write)?;
    let may_have_grown = copy.claims.chain != ChainId::NONE;
    let max_bytes = if may_have_grown { STRIPE_MAX_BYTES } else { copy.claims.piece_bytes };
    require_within(0..len, max_bytes, 0)?;
    let credit = copy.credit(Purpose::Replica, len as u32).await?;
    Ok(Admission { copy, credit, chain: None })
}

/// Admits a merge or a repair, whose `len` bytes this node fetches itself. A merge takes its permit
/// to run later, as decoding its sources needs permits too.
pub async fn fetched_write(
    node: &Node,
    at: PieceAt,
    len: usize,
    payload_len: usize,
) -> Result<Admission> {
    let copy = authorize(node, at, Access::Write)?;
    require_within(0..len, copy.claims.piece_bytes, payload_len)?;
    node.pay(&copy.claims, len as u64).await?;
    let credit = copy.credit(Purpose::Write, copy.memory_to_write(len as u32)).await?;
    node.gate.check_ahead(&copy.claims)?;
    Ok(Admission { copy, credit, chain: None })
}

/// Admits a read of `range`.
pub async fn read(
    node: &Node,
    at: PieceAt,
    range: &Range<u32>,
    payload_len: usize,
) -> Result<Admission> {
    let copy = authorize(node, at, Access::Read)?;
    let claims = &copy.claims;
    require_within(range.start as usize..range.end as usize, claims.piece_bytes, payload_len)?;
    let len = range.len() as u32;
    // A piece that has to be decoded is read whole, whichever part of it is wanted.
    let stored_len = claims.stored.map_or(len, |(stored, _)| stored.len);
    let is_row_group = claims.shape.is_some();
    let paid_len = if is_row_group { len.max(stored_len) } else { len };
    node.pay(claims, paid_len.into()).await?;
    let chain = admit_chain(node, claims, Steps::Codecs, RunKind::Decode, stored_len).await?;
    let gathered = CodedPiece::of(claims).map_or(0, |coded| coded.gathered_bytes(stored_len));
    let credit = copy.credit(Purpose::Read, stored_len.max(gathered)).await?;
    node.gate.check_ahead(claims)?;
    Ok(Admission { copy, credit, chain })
}

/// Admits a read of `range` of a shard. A node that gathers has paid for it already, and is not
/// refused for a capability about to end.
pub async fn read_shard(
    node: &Node,
    at: PieceAt,
    range: &Range<u32>,
    purpose: Purpose,
) -> Result<Admission> {
    let copy = authorize(node, at, Access::Read)?;
    let claims = &copy.claims;
    let is_gathered = matches!(purpose, Purpose::Gather);
    let coded = CodedPiece::of(claims).filter(|_| is_gathered || claims.reads_as_stored());
    let coded = coded.ok_or_else(|| {
        ErrorKind::Denied.because("the capability does not allow a shard to be read by itself")
    })?;
    require_within(range.start as usize..range.end as usize, coded.shard_len(), 0)?;
    if !is_gathered {
        node.pay(claims, range.len() as u64).await?;
    }
    let credit = copy.credit(purpose, range.len() as u32).await?;
    if !is_gathered {
        node.gate.check_ahead(claims)?;
    }
    Ok(Admission { copy, credit, chain: None })
}

/// Refuses a request for no bytes, for bytes past `max_bytes`, or with a payload that it has no use
/// for.
fn require_within(bytes: Range<usize>, max_bytes: u32, stray_payload_len: usize) -> Result<()> {
    require(!bytes.is_empty() && bytes.end <= max_bytes as usize && stray_payload_len == 0, || {
        format!("the request is empty, or goes past the capability's {max_bytes} bytes")
    })
}

/// Waits for a permit to run, unless the piece's bytes are stored just as they are sent and read.
async fn admit_chain(
    node: &Node,
    claims: &Claims,
    steps: Steps,
    kind: RunKind,
    input_bytes: u32,
) -> Result<Option<(AdmittedChain, Charge)>> {
    if claims.chain == ChainId::NONE && claims.shape.is_none() {
        return Ok(None);
    }
    // It is boxed, so that requests with no function do not carry its state.
    let admitted = Box::pin(chain::admit(node, claims, steps, kind)).await?;
    let input = admitted.permit.memory.take(input_bytes.into()).await?;
    Ok(Some((admitted, input)))
}
