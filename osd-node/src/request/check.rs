//! Tells the leader what a disk holds.

use std::sync::Arc;

use berth_auth::receipt::Fingerprint;
use berth_protocol::osd::Find;
use berth_protocol::osd::{Check, Inventory};
use berth_slots::Direction;
use berth_types::erasure::Role;
use berth_types::id::{DiskId, LockerId, PieceId};
use berth_types::{ErrorKind, Result};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::disk::{Disk, Purpose};
use crate::node::Node;

const READS_AT_ONCE: usize = 4;
const INVENTORY_PIECES: usize = 16_384;

/// Whether the disk lists this very piece, and with `read`, whether its bytes are sound too.
async fn holds(disk: &Disk, piece: Fingerprint, read: bool) -> Result<bool> {
    let id = berth_engine::PieceId(piece.id.0);
    let listed = disk
        .engine
        .piece(id)
        .is_some_and(|listed| (listed.onode.len_bytes(), listed.crc) == (piece.len, piece.crc));
    if !listed || !read {
        return Ok(listed);
    }
    let _credit = disk.queue.admit(LockerId::BACKGROUND, Purpose::Read, piece.len).await?;
    let turn = disk.queue.turn(LockerId::BACKGROUND, Direction::Read, piece.len.into()).await?;
    let bytes = disk.finish_read(turn, disk.engine.read(id, 0..piece.len)).await?;
    Ok(bytes.is_ok_and(|bytes| bytes.crc() == piece.crc))
}

fn working_disk(node: &Node, id: DiskId) -> Result<&Arc<Disk>> {
    let disk = node.disk(id).filter(|disk| !disk.engine.stats().failed);
    disk.ok_or_else(|| {
        ErrorKind::Unavailable.because(format!("{} has no working disk {id}", node.config.address))
    })
}

/// Finds those of `pieces` that the disk lacks.
pub async fn check(node: &Node, Check { disk, pieces, read }: Check) -> Result<Vec<PieceId>> {
    let disk = working_disk(node, disk)?;
    let lacking = |piece: Fingerprint| async move {
        holds(disk, piece, read).await.map(|holds| (!holds).then_some(piece.id))
    };
    let answers: Vec<_> =
        stream::iter(pieces).map(lacking).buffer_unordered(READS_AT_ONCE).try_collect().await?;
    Ok(answers.into_iter().flatten().collect())
}

/// Looks for pieces in every role, in the disk's index alone.
pub fn find(node: &Node, Find { disk, pieces }: Find) -> Result<Vec<(PieceId, Role, u32)>> {
    let engine = &working_disk(node, disk)?.engine;
    let mut found = Vec::new();
    for piece in pieces {
        for role in Role::all() {
            let held = engine.piece(berth_engine::PieceId(role.id_of(piece).0));
            found.extend(held.map(|held| (piece, role, held.crc)));
        }
    }
    Ok(found)
}

/// Lists the disk's next pieces, with their lengths.
pub fn inventory(node: &Node, Inventory { disk, from }: Inventory) -> Result<Vec<(PieceId, u32)>> {
    let listed =
        working_disk(node, disk)?.engine.list(berth_engine::PieceId(from.0), INVENTORY_PIECES);
    Ok(listed.iter().map(|piece| (PieceId(piece.id.0), piece.onode.len_bytes())).collect())
}
