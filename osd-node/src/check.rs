//! Tells the leader what a disk holds.

use std::sync::Arc;

use berth_auth::receipt::Fingerprint;
use berth_slots::Direction;
use berth_types::id::{DiskId, LockerId, PieceId};
use berth_types::{ErrorKind, Result};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::disk::Disk;
use crate::node::Node;
use crate::queue::Purpose;

const READS_AT_ONCE: usize = 4;
const INVENTORY_PIECES: usize = 16_384;

impl Disk {
    async fn holds(&self, piece: Fingerprint, read: bool) -> Result<bool> {
        let id = berth_engine::PieceId(piece.id.0);
        let listed = self
            .engine
            .piece(id)
            .is_some_and(|held| (held.onode.len_bytes(), held.crc) == (piece.len, piece.crc));
        if !listed || !read {
            return Ok(listed);
        }
        let _memory = self.queue.admit(LockerId::BACKGROUND, Purpose::Read, piece.len).await?;
        let turn = self.queue.turn(LockerId::BACKGROUND, Direction::Read, piece.len.into()).await?;
        let bytes = self.finish_read(turn, self.engine.read(id, 0..piece.len)).await?;
        Ok(bytes.is_ok_and(|bytes| bytes.crc() == piece.crc))
    }
}

impl Node {
    fn working_disk(&self, id: DiskId) -> Result<&Arc<Disk>> {
        let disk = self.disk(id).filter(|disk| !disk.engine.stats().failed);
        disk.ok_or_else(|| {
            ErrorKind::Unavailable
                .because(format!("{} has no working disk {id}", self.config.address))
        })
    }

    /// Those of `pieces` that the disk lacks.
    pub async fn check(
        &self,
        disk: DiskId,
        pieces: Vec<Fingerprint>,
        read: bool,
    ) -> Result<Vec<PieceId>> {
        let disk = self.working_disk(disk)?;
        let lacking = |piece: Fingerprint| async move {
            disk.holds(piece, read).await.map(|holds| (!holds).then_some(piece.id))
        };
        let answers: Vec<_> =
            stream::iter(pieces).map(lacking).buffer_unordered(READS_AT_ONCE).try_collect().await?;
        Ok(answers.into_iter().flatten().collect())
    }

    pub fn inventory(&self, disk: DiskId, from: PieceId) -> Result<Vec<(PieceId, u32)>> {
        let held =
            self.working_disk(disk)?.engine.list(berth_engine::PieceId(from.0), INVENTORY_PIECES);
        Ok(held.iter().map(|piece| (PieceId(piece.id.0), piece.onode.len_bytes())).collect())
    }
}
