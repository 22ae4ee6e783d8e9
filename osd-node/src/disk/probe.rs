//! Gives a disk that clients avoid some requests to be timed by, so that its recovery shows.

use std::sync::Arc;

use berth_buffer::Checked;
use berth_engine::PieceId;
use berth_slots::Direction;
use berth_types::Result;
use berth_types::id::LockerId;
use bytes::Bytes;

use super::Disk;

/// This is one of the ids that no lease has, and that a disk clears when it is opened.
const PIECE: PieceId = PieceId(0);
static BYTES: [u8; 4096] = [0x5a; 4096];

impl Disk {
    /// Starts to write, read and free one small piece, unless a probe or a measurement is under way.
    pub fn probe(self: &Arc<Self>) {
        let disk = self.clone();
        tokio::spawn(async move {
            let Ok(_scratch) = disk.scratch.try_lock() else { return };
            let used = disk.write_and_read().await;
            let freed = disk.free_probe().await;
            if let Err(error) = used.and(freed) {
                tracing::debug!(disk = %disk.id, %error, "a probe failed");
            }
        });
    }

    async fn write_and_read(&self) -> Result<()> {
        let len = BYTES.len() as u32;
        let turn = self.queue.turn(LockerId::BACKGROUND, Direction::Write, len.into()).await?;
        let bytes = Checked::new(Bytes::from_static(&BYTES));
        self.finish(turn, self.engine.put(PIECE, bytes)).await?;
        let turn = self.queue.turn(LockerId::BACKGROUND, Direction::Read, len.into()).await?;
        self.finish_read(turn, self.engine.read(PIECE, 0..len)).await?.map(drop)
    }

    async fn free_probe(&self) -> Result<()> {
        let turn = self.queue.turn(LockerId::BACKGROUND, Direction::Write, 0).await?;
        self.finish(turn, self.engine.delete(vec![PIECE])).await.map(drop)
    }
}
