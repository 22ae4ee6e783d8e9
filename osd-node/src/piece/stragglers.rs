//! Which replicas a write need not wait for, and the memory for the copies that it leaves behind.
//!
//! A straggler is a disk that the leader calls slow, or one whose node has stalled. A disk that is
//! only busy is neither, so a flood is held back by its busiest disk and loses no copy.

use std::collections::BTreeSet;
use std::sync::Arc;

use berth_auth::capability::Replica;
use berth_rpc::OsdPool;
use berth_types::id::DiskId;
use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The bytes that a node holds for copies whose writes have been answered.
const LATE_BUDGET_BYTES: usize = 32 << 20;
/// A late copy's task and capability.
const LATE_OVERHEAD_BYTES: u32 = 8 << 10;

pub struct Stragglers {
    slow_disks: RwLock<BTreeSet<DiskId>>,
    late_memory: Arc<Semaphore>,
}

impl Default for Stragglers {
    fn default() -> Self {
        Self {
            slow_disks: RwLock::default(),
            late_memory: Semaphore::new(LATE_BUDGET_BYTES).into(),
        }
    }
}

impl Stragglers {
    /// Takes on the leader's list of slow disks.
    pub fn learn(&self, slow_disks: Vec<DiskId>) {
        *self.slow_disks.write() = slow_disks.into_iter().collect();
    }

    pub fn is_known(&self, peers: &OsdPool, replica: &Replica) -> bool {
        self.slow_disks.read().contains(&replica.disk) || peers.stalls.is_stalled(&replica.address)
    }

    /// Memory for a late copy of `len` bytes, if there is any left.
    pub fn late_memory(&self, len: u32) -> Option<OwnedSemaphorePermit> {
        self.late_memory.clone().try_acquire_many_owned(len + LATE_OVERHEAD_BYTES).ok()
    }
}
