//! Frees pieces on the leader's order. Nothing else makes a disk drop a client's piece.

use std::ops::Range;
use std::sync::Arc;

use berth_protocol::heartbeat::FreeOrder;
use berth_slots::Direction;
use berth_types::Result;
use berth_types::id::LockerId;

use super::Disk;

/// Freeing a piece rewrites at most one block of onodes.
const FREE_COST_BYTES: u64 = 4096;

impl Disk {
    /// Queues an order's deletes, unless the order is a repeat.
    pub fn obey(self: &Arc<Self>, order: FreeOrder) {
        if !self.unreported.lock().begin_order(order.serial) {
            return;
        }
        let disk = self.clone();
        tokio::spawn(async move {
            let outcome = disk.free(order.pieces).await;
            disk.unreported.lock().end_order(order.serial, outcome);
        });
    }

    async fn free(&self, pieces: Vec<Range<u64>>) -> Result<()> {
        // Most of a closed lease's thousands of ids were never written.
        let present = self.engine.held_among(&pieces).len() as u64;
        let turn = self
            .queue
            .turn(LockerId::BACKGROUND, Direction::Write, present * FREE_COST_BYTES)
            .await?;
        // They are looked for again, as a write of one may have come during that wait.
        self.finish(turn, self.engine.delete(self.engine.held_among(&pieces))).await.map(drop)
    }
}
