//! Serves a read of a piece, and fetches the extents that this node's own work needs.

use std::ops::Range;

use berth_auth::capability::Claims;
use berth_buffer::{AlignedBuf, Checked};
use berth_protocol::osd::PieceAt;
use berth_protocol::read::Readable;
use berth_rpc::fetch::fetch;
use berth_transport::MemoryGuard;
use berth_types::id::ChainId;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::admit::{self, Admission};
use crate::disk::Purpose;
use crate::functions::chain::AdmittedChain;
use crate::functions::codec::read_through;
use crate::node::Node;
use crate::piece::read::read_range;
use crate::piece::shards;

const SOURCES_AT_ONCE: usize = 16;

/// Reads a range of a piece. The guard keeps the bytes counted against a budget until it is
/// dropped.
pub async fn read(
    node: &Node,
    admission: Admission,
    range: Range<u32>,
) -> Result<(Checked, MemoryGuard)> {
    let Admission { copy, mut credit, chain } = admission;
    if let Some((AdmittedChain { chain, permit }, input)) = chain {
        let bytes = Box::pin(read_through(node, &copy, &chain, input, range, credit)).await?;
        return Ok((bytes, Some(Box::new(permit))));
    }
    let bytes = read_range(node, &copy, range).await?;
    credit.delivered = bytes.bytes().len() as u64;
    Ok((bytes, Some(Box::new(credit))))
}

/// Reads a range of this disk's shard, as [`read`] does that of a piece.
pub async fn read_shard(
    node: &Node,
    admission: Admission,
    range: Range<u32>,
    purpose: Purpose,
) -> Result<(Checked, MemoryGuard)> {
    let Admission { copy, mut credit, .. } = admission;
    let bytes = shards::read_own(node, &copy, range).await?;
    // A node that gathers shards counts what its own client gets.
    if matches!(purpose, Purpose::Read) {
        credit.delivered = bytes.bytes().len() as u64;
    }
    Ok((bytes, Some(Box::new(credit))))
}

/// Fetches the bytes of `sources`, and puts them end to end.
pub async fn join(node: &Node, sources: &[Readable]) -> Result<Checked> {
    let mut joined = AlignedBuf::new(sources.iter().map(|source| source.len as usize).sum());
    let fetches = stream::iter(0..sources.len()).map(|index| fetch_nearest(node, &sources[index]));
    let mut fetches = fetches.buffered(SOURCES_AT_ONCE);
    let mut filled = 0;
    while let Some(bytes) = fetches.next().await.transpose()? {
        joined[filled..filled + bytes.len()].copy_from_slice(&bytes);
        filled += bytes.len();
    }
    Ok(Checked::new(joined.freeze()))
}

/// Fetches an extent from a disk of this node if one has a good copy, and otherwise from another
/// node.
pub async fn fetch_nearest(node: &Node, extent: &Readable) -> Result<Bytes> {
    // This node dials the addresses in the capability, so it checks that the leader signed them.
    let claims = node.keyring.open(&extent.capability)?;
    let extent = &Readable { raw: false, ..extent.clone() };
    match read_local(node, extent, &claims).await? {
        Some(bytes) => Ok(bytes),
        None => fetch(&node.peers, extent).await,
    }
}

/// Reads an extent on this node. Gives nothing if there is no good copy here.
async fn read_local(node: &Node, extent: &Readable, claims: &Claims) -> Result<Option<Bytes>> {
    let Some(here) = claims.replicas.iter().find(|replica| node.disk(replica.disk).is_some())
    else {
        return Ok(None);
    };
    let at = PieceAt {
        capability: extent.capability.clone(),
        piece: claims.first_piece,
        disk: here.disk,
    };
    let range = extent.piece_offset..extent.piece_offset.saturating_add(extent.len);
    let outcome = match admit::read(node, at, &range, 0).await {
        Ok(admission) => read(node, admission, range).await,
        Err(error) => Err(error),
    };
    match outcome {
        Ok((bytes, _)) => {
            // Only a whole piece can be held to its writer's checksum.
            let is_good = extent.len < claims.piece_bytes || bytes.crc() == extent.piece_crc;
            // Decoded bytes are copied, so that a paused filter holds none of the codecs' memory.
            let is_decoded = claims.chain != ChainId::NONE || claims.shape.is_some();
            let bytes =
                if is_decoded { Bytes::copy_from_slice(bytes.bytes()) } else { bytes.into_bytes() };
            Ok(is_good.then_some(bytes))
        }
        Err(error) => match error.kind() {
            ErrorKind::Corrupt | ErrorKind::NotFound | ErrorKind::Unavailable => Ok(None),
            _ => Err(error),
        },
    }
}
