//! Gives some disks their replicas or shards of a piece that has been fetched whole, for a repair.

use berth_auth::capability::ShardClaims;
use berth_buffer::Checked;
use berth_erasure::Coder;
use berth_protocol::osd::Recoded;
use berth_types::erasure::shard_bytes;
use berth_types::limits::STRIPE_MAX_BYTES;
use berth_types::{ErrorKind, Result};
use futures_util::TryFutureExt;
use futures_util::future::join_all;

use super::AuthorizedCopy;
use super::write::write_to;
use crate::node::Node;

/// Stores on each of the capability's disks what that is to hold of `piece`.
pub async fn recode(node: &Node, copy: &AuthorizedCopy, piece: Checked) -> Result<Recoded> {
    if let Some(shards) = &copy.claims.shards {
        return write_shards(node, copy, shards, &piece).await;
    }
    let write = |replica| write_to(node, copy, replica, piece.clone()).map_ok(drop);
    let outcomes = join_all(copy.claims.replicas.iter().map(write)).await;
    Ok(Recoded { crcs: Vec::new(), outcomes })
}

/// Every shard is made, for its checksum. Those of a scheme with much parity are made in batches, so
/// that they take no more memory than a piece may.
async fn write_shards(
    node: &Node,
    copy: &AuthorizedCopy,
    shards: &ShardClaims,
    piece: &Checked,
) -> Result<Recoded> {
    let coder = Coder::new(shards.code, shards.scheme)?;
    let shard_len = shard_bytes(shards.scheme.data(), piece.bytes().len() as u32);
    let batch = usize::from(shards.scheme.data()) + (STRIPE_MAX_BYTES / shard_len) as usize;
    let mut crcs = Vec::new();
    let mut outcomes = vec![Ok(()); shards.positions.len()];
    for positions in Vec::from_iter(0..shards.scheme.shards().into()).chunks(batch) {
        let mut writes = Vec::new();
        for (position, shard) in positions.iter().zip(coder.shards(piece.bytes(), positions)?) {
            let shard = Checked::new(shard);
            crcs.push(shard.crc());
            let target = shards.positions.iter().position(|it| usize::from(*it) == *position);
            let Some(target) = target else { continue };
            if shards.crcs.get(*position).is_some_and(|recorded| *recorded != shard.crc()) {
                let id = copy.at.piece;
                let message = format!("shard {position} of piece {id} came out unlike its record");
                return Err(ErrorKind::Corrupt.because(message));
            }
            let replica = &copy.claims.replicas[target];
            writes.push(async move { (target, write_to(node, copy, replica, shard).await) });
        }
        for (target, outcome) in join_all(writes).await {
            outcomes[target] = outcome.map(drop);
        }
    }
    Ok(Recoded { crcs, outcomes })
}
