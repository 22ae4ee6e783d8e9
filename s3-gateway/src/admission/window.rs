//! How many bytes a transfer has on their way. It waits only for its floor. Beyond that it takes
//! what is spare, so under pressure it moves smaller pieces.

use std::collections::HashMap;
use std::sync::Arc;

use berth_types::id::LockerId;
use berth_types::tenant::{Floor, Payer, TenantId};
use parking_lot::Mutex;

use super::memory::Grant;
use crate::error::Result;

/// What a tenant's transfers share, equally by bucket. More would not make them faster.
const TENANT_BYTES: usize = 128 << 20;
/// The smallest window of a large transfer.
pub const FLOOR_BYTES: usize = 256 << 10;
/// What a transfer holds beside its window: a read's extents, or the buffers that a write's body
/// passes through.
const OVERHEAD_BYTES: usize = 128 << 10;

/// The transfers under way, by tenant and bucket.
#[derive(Default)]
pub struct Windows(Mutex<HashMap<Owner, TenantUse>>);

/// A tenant, or one of its reserved buckets. Such a bucket counts as a tenant of its own.
#[derive(PartialEq, Eq, Hash)]
struct Owner(TenantId, Option<LockerId>);

impl Owner {
    fn of(payer: Payer) -> Self {
        Self(payer.tenant, payer.locker.filter(|_| payer.floor != Floor::NONE))
    }
}

#[derive(Default)]
struct TenantUse {
    bytes: usize,
    buckets: HashMap<Option<LockerId>, BucketUse>,
}

#[derive(Default)]
struct BucketUse {
    transfers: usize,
    bytes: usize,
}

/// One transfer's window. Its memory stays with its request's grant, as some of the bytes may
/// outlive the transfer.
pub struct Window {
    windows: Arc<Windows>,
    grant: Arc<Grant>,
    floor_bytes: usize,
    /// What it has taken beyond its floor.
    spare_bytes: usize,
}

impl Windows {
    /// Waits for the memory of a window that never has less than `floor_bytes`.
    pub async fn open(self: &Arc<Self>, grant: &Arc<Grant>, floor_bytes: usize) -> Result<Window> {
        grant.grow(floor_bytes + OVERHEAD_BYTES).await?;
        let mut tenants = self.0.lock();
        let tenant = tenants.entry(Owner::of(grant.payer)).or_default();
        tenant.buckets.entry(grant.payer.locker).or_default().transfers += 1;
        Ok(Window { windows: self.clone(), grant: grant.clone(), floor_bytes, spare_bytes: 0 })
    }
}

impl Window {
    /// Gives the bytes that the transfer may hold from now on, up to `wanted_bytes`. It still holds
    /// `in_use_bytes` of its last window, so those stay counted until the next renewal.
    pub fn renew(&mut self, wanted_bytes: usize, in_use_bytes: usize) -> usize {
        let mut tenants = self.windows.0.lock();
        let tenant = tenants.get_mut(&Owner::of(self.grant.payer)).expect("the window is open");
        let buckets = tenant.buckets.len();
        let bucket = tenant.buckets.get_mut(&self.grant.payer.locker).expect("the window is open");
        tenant.bytes -= self.spare_bytes;
        bucket.bytes -= self.spare_bytes;

        // A bucket never holds more than it leaves free, so there is always room for the next.
        let fair = TENANT_BYTES / (buckets + 1) / bucket.transfers;
        let room = TENANT_BYTES.saturating_sub(tenant.bytes + bucket.bytes) / 2;
        let wanted = wanted_bytes.min(fair).min(room).saturating_sub(self.floor_bytes);
        let in_use = in_use_bytes.saturating_sub(self.floor_bytes).min(self.spare_bytes);
        let allowed = self.grant.renew_spare(self.spare_bytes, wanted, in_use);

        self.spare_bytes = allowed.max(in_use);
        tenant.bytes += self.spare_bytes;
        bucket.bytes += self.spare_bytes;
        self.floor_bytes + allowed
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        let payer = self.grant.payer;
        let mut tenants = self.windows.0.lock();
        let tenant = tenants.get_mut(&Owner::of(payer)).expect("the window is open");
        let bucket = tenant.buckets.get_mut(&payer.locker).expect("the window is open");
        tenant.bytes -= self.spare_bytes;
        bucket.bytes -= self.spare_bytes;
        bucket.transfers -= 1;
        if bucket.transfers == 0 {
            tenant.buckets.remove(&payer.locker);
        }
        if tenant.buckets.is_empty() {
            tenants.remove(&Owner::of(payer));
        }
    }
}

#[cfg(test)]
mod tests {
    use berth_fair::Cpu;

    use super::*;
    use crate::admission::ledger::tests::payer;
    use crate::admission::memory::MemoryPool;
    use crate::admission::peer::Peer;

    const MIB: usize = 1 << 20;

    struct Gateway {
        pool: Arc<MemoryPool>,
        windows: Arc<Windows>,
    }

    impl Gateway {
        fn new(bytes: usize) -> Self {
            Self { pool: Arc::new(MemoryPool::new(bytes)), windows: Arc::default() }
        }

        async fn open(&self, payer: Payer) -> Result<Window> {
            let peer = Arc::new(Peer::new(&Cpu::new(), [127, 0, 0, 1].into()));
            let grant = self.pool.admit(payer, &peer, 0).await?;
            self.windows.open(&grant, FLOOR_BYTES).await
        }
    }

    #[tokio::test(start_paused = true)]
    async fn stalled_transfers_stop_at_half_the_pool_and_leave_another_tenant_its_whole_window() {
        let gateway = Gateway::new(500 * MIB);
        let mut flood = Vec::new();
        while let Ok(mut window) = gateway.open(payer(1, 1)).await {
            assert!(window.renew(16 * MIB, 0) >= FLOOR_BYTES);
            flood.push(window);
        }
        // The oldest request that waits may go past the share.
        let most_bytes = 250 * MIB + FLOOR_BYTES + OVERHEAD_BYTES;
        assert!(flood.len() > 400 && gateway.pool.used_bytes() <= most_bytes);
        assert_eq!(gateway.open(payer(2, 2)).await.unwrap().renew(32 * MIB, 0), 32 * MIB);
        drop(flood);
        assert_eq!((gateway.pool.used_bytes(), gateway.windows.0.lock().len()), (0, 0));
    }

    #[tokio::test]
    async fn a_reserved_bucket_keeps_its_window_beside_its_tenants_stalled_buckets() {
        let gateway = Gateway::new(500 * MIB);
        let mut stalled = Vec::new();
        for locker in 0..100 {
            stalled.push_mut(gateway.open(payer(1, locker)).await.unwrap()).renew(32 * MIB, 0);
        }
        assert!(gateway.open(payer(1, 100)).await.unwrap().renew(32 * MIB, 0) < 2 * MIB);
        let reserved = Payer { floor: Floor { bytes_per_s: 1, iops: 0 }, ..payer(1, 101) };
        assert_eq!(gateway.open(reserved).await.unwrap().renew(32 * MIB, 0), 32 * MIB);
    }

    #[tokio::test]
    async fn a_window_that_shrinks_stays_counted_while_its_bytes_are_in_use() {
        let gateway = Gateway::new(500 * MIB);
        let mut first = gateway.open(payer(1, 1)).await.unwrap();
        assert_eq!(first.renew(16 * MIB, 0), 16 * MIB);
        let mut others = Vec::new();
        for _ in 0..63 {
            others.push(gateway.open(payer(1, 1)).await.unwrap());
        }
        let used_bytes = gateway.pool.used_bytes();
        assert_eq!(first.renew(16 * MIB, 12 * MIB), MIB);
        assert_eq!(gateway.pool.used_bytes(), used_bytes - 4 * MIB);
        assert_eq!(first.renew(16 * MIB, MIB), MIB);
        assert_eq!(gateway.pool.used_bytes(), used_bytes - 15 * MIB);
    }
}
