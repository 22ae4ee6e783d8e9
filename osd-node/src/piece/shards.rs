//! Reads this node's shards, and gathers a coded piece from all its holders.

use std::ops::Range;

use berth_auth::capability::Replica;
use berth_buffer::Checked;
use berth_protocol::osd::{GatherShard, ReadShard};
use berth_rpc::fetch::wrong;
use berth_rpc::osd;
use berth_rpc::shards::CodedPiece;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use super::AuthorizedCopy;
use super::read::read_disk;
use crate::disk::Purpose;
use crate::node::Node;

/// Reads a range of this disk's shard.
///
/// The engine's checksums only show that a shard is as it was stored. So its checksum is first
/// compared with the one in its record, which also finds a shard that is whole and wrong.
pub async fn read_own(node: &Node, copy: &AuthorizedCopy, range: Range<u32>) -> Result<Checked> {
    let recorded = copy.claims.shards.as_ref().and_then(|it| it.crcs.get(copy.role.position()));
    let held = copy.disk.engine.piece(copy.engine_id());
    if held.is_some_and(|held| Some(&held.crc) != recorded) {
        let message = format!("disk {} has a wrong shard of piece {}", copy.disk.id, copy.at.piece);
        let error = ErrorKind::Corrupt.because(message);
        copy.note_damage(&error);
        return Err(error);
    }
    read_disk(node, copy, range).await
}

/// Reads a range of the piece that `copy` is a shard of.
pub(super) async fn gather(
    node: &Node,
    copy: &AuthorizedCopy,
    coded: CodedPiece<'_>,
    range: Range<u32>,
) -> Result<Checked> {
    let read = |holder, range| read_from(node, copy, holder, range);
    coded.read(&node.peers, range, read).await.map(Checked::new)
}

async fn read_from(
    node: &Node,
    copy: &AuthorizedCopy,
    holder: &Replica,
    range: Range<u32>,
) -> Result<Checked> {
    if holder.disk == copy.disk.id {
        return read_own(node, copy, range).await;
    }
    if let Some(sibling) = copy.sibling(node, holder.disk) {
        let _credit = sibling.credit(Purpose::Gather, range.len() as u32).await?;
        return read_own(node, &sibling, range).await;
    }
    let request = GatherShard(ReadShard { at: copy.at_disk(holder.disk), range });
    let lane = copy.claims.lane_between_nodes();
    let (crc, payload) =
        osd::call(&node.peers, &holder.address, lane, request, Bytes::new()).await?;
    Checked::verify(payload, crc).map_err(|_| wrong(holder.disk))
}
