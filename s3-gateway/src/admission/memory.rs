//! The memory that requests share. A request takes what it will need before it allocates that, and
//! holds it until the last byte of its answer is written.

use std::sync::{Arc, Weak};
use std::time::Duration;

use berth_types::id::LockerId;
use berth_types::tenant::Payer;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::ledger::{Claim, Ledger, Purpose, RequestId};
use super::peer::Peer;
use crate::error::{Overload, Result};

/// A request that has waited this long for memory is shed.
const PATIENCE: Duration = Duration::from_secs(10);

/// Pays for large heads on connections that have had no good signature. It is a bucket of its own
/// in the strangers' share, so that their unread answers leave room for the heads of tenants.
const UNCHECKED_HEADS: Payer = Payer { locker: Some(LockerId(0)), ..Payer::STRANGERS };

pub struct MemoryPool {
    ledger: Mutex<Ledger<Weak<Peer>>>,
    /// A larger claim is counted as this. In a very small pool it could otherwise never be granted.
    claim_max_bytes: usize,
}

/// One request's memory, which goes back when this is dropped.
pub struct Grant {
    pool: Arc<MemoryPool>,
    request: RequestId,
    peer: Weak<Peer>,
    pub payer: Payer,
}

/// Bytes of an answer, which keep their request's memory taken.
struct Counted {
    bytes: Bytes,
    _grant: Arc<Grant>,
}

impl MemoryPool {
    pub fn new(total_bytes: usize) -> Self {
        Self { ledger: Mutex::new(Ledger::new(total_bytes)), claim_max_bytes: total_bytes / 3 }
    }

    /// Starts a request with `bytes`, once its tenant and its bucket have room for it.
    pub async fn admit(
        self: &Arc<Self>,
        payer: Payer,
        peer: &Arc<Peer>,
        bytes: usize,
    ) -> Result<Arc<Grant>> {
        let grant = self.open(payer, peer);
        grant.wait_for(bytes, Purpose::Start).await?;
        Ok(grant)
    }

    /// As [`admit`](Self::admit), but it fails if it would have to wait.
    pub fn try_admit(
        self: &Arc<Self>,
        payer: Payer,
        peer: &Arc<Peer>,
        bytes: usize,
    ) -> Result<Arc<Grant>> {
        let grant = self.open(payer, peer);
        let is_taken = self.ledger.lock().try_take(grant.claim(bytes, Purpose::Start));
        if is_taken { Ok(grant) } else { Err(Overload::Memory.into()) }
    }

    /// Takes the memory for a large head whose signature is not yet checked. The connection's last
    /// payer pays, so that strangers cannot have it shed. If that one has no room the strangers
    /// pay, as a proxy may send several tenants' requests on one connection.
    pub fn try_admit_head(self: &Arc<Self>, peer: &Arc<Peer>, bytes: usize) -> Result<Arc<Grant>> {
        let last_payer = peer.meter.payer();
        if last_payer != Payer::STRANGERS
            && let Ok(grant) = self.try_admit(last_payer, peer, bytes)
        {
            return Ok(grant);
        }
        self.try_admit(UNCHECKED_HEADS, peer, bytes)
    }

    fn open(self: &Arc<Self>, payer: Payer, peer: &Arc<Peer>) -> Arc<Grant> {
        peer.begin_request();
        let peer = Arc::downgrade(peer);
        let request = self.ledger.lock().open(payer, peer.clone());
        Arc::new(Grant { pool: self.clone(), request, peer, payer })
    }

    /// Hands out what other tenants have given back. If a tenant is starved all the same, it closes
    /// some connections of the one that holds the most, and returns their number.
    pub fn rebalance(&self) -> usize {
        let mut ledger = self.ledger.lock();
        ledger.serve_all();
        let peers: Vec<_> = ledger.to_reclaim(Instant::now()).into_iter().cloned().collect();
        // A peer may own a grant, whose drop needs the lock.
        drop(ledger);
        peers.iter().filter_map(Weak::upgrade).for_each(|peer| peer.close());
        peers.len()
    }

    pub fn used_bytes(&self) -> usize {
        self.ledger.lock().used_bytes()
    }

    /// How many requests wait.
    pub fn waiting(&self) -> usize {
        self.ledger.lock().waiting()
    }
}

impl Grant {
    /// Takes `bytes` more, ahead of the bucket's requests that have not started.
    pub async fn grow(&self, bytes: usize) -> Result<()> {
        if bytes == 0 { Ok(()) } else { self.wait_for(bytes, Purpose::Continue).await }
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&self, bytes: usize) {
        let mut ledger = self.pool.ledger.lock();
        let held_bytes = ledger.held_bytes(self.request);
        if bytes < held_bytes {
            ledger.resize(self.request, held_bytes, bytes);
        }
    }

    /// Trades `held_bytes` of spare memory for as much of `wanted_bytes` as it may have, and
    /// returns that. It goes on holding `in_use_bytes` of the old, even if it may have less.
    pub fn renew_spare(
        &self,
        held_bytes: usize,
        wanted_bytes: usize,
        in_use_bytes: usize,
    ) -> usize {
        let mut ledger = self.pool.ledger.lock();
        let allowed_bytes = wanted_bytes.min(ledger.spare_room(self.request, held_bytes));
        ledger.resize(self.request, held_bytes, allowed_bytes.max(in_use_bytes));
        allowed_bytes
    }

    /// Keeps the memory taken for as long as `bytes` live. hyper drops a body once it has queued
    /// the bytes, which may be long before it has written them.
    pub fn tie_to(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Counted { bytes, _grant: self.clone() })
    }

    fn claim(&self, bytes: usize, purpose: Purpose) -> Claim {
        Claim { request: self.request, bytes: bytes.min(self.pool.claim_max_bytes), purpose }
    }

    async fn wait_for(&self, bytes: usize, purpose: Purpose) -> Result<()> {
        let claim = self.claim(bytes, purpose);
        let granted = {
            let mut ledger = self.pool.ledger.lock();
            if ledger.try_take(claim) {
                return Ok(());
            }
            ledger.wait(claim, Instant::now())
        };
        // The wait is boxed, so that a request that does not wait pays nothing for its size.
        match Box::pin(timeout(PATIENCE, granted)).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(Overload::Memory.into()),
        }
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.pool.ledger.lock().close(self.request);
        if let Some(peer) = self.peer.upgrade() {
            peer.end_request(self.payer);
        }
    }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use berth_fair::Cpu;
    use s3s::S3ErrorCode as Code;

    use super::*;
    use crate::admission::ledger::tests::payer;

    #[tokio::test]
    async fn strangers_large_heads_do_not_shut_out_those_on_a_proven_connection() {
        let pool = Arc::new(MemoryPool::new(700));
        let cpu = Cpu::new();
        let stranger = Arc::new(Peer::new(&cpu, [127, 0, 0, 1].into()));
        let flood: Vec<_> =
            std::iter::from_fn(|| pool.try_admit_head(&stranger, 100).ok()).collect();
        assert_eq!(flood.len(), 3);

        let proven = Arc::new(Peer::new(&cpu, [127, 0, 0, 1].into()));
        proven.meter.charge_to(payer(1, 1));
        assert_eq!(pool.try_admit_head(&proven, 100).unwrap().payer, payer(1, 1));

        drop(flood);
        let _whole_share = pool.try_admit(payer(1, 1), &proven, 233).unwrap();
        assert_eq!(pool.try_admit_head(&proven, 100).unwrap().payer, UNCHECKED_HEADS);
    }

    #[tokio::test(start_paused = true)]
    async fn an_unsent_answer_keeps_its_memory_and_the_next_request_is_shed() {
        let pool = Arc::new(MemoryPool::new(900));
        let peer = Arc::new(Peer::new(&Cpu::new(), [127, 0, 0, 1].into()));
        let grant = pool.admit(payer(1, 1), &peer, 300).await.unwrap();
        grant.shrink_to(200);
        let unsent = grant.tie_to("answer".into());
        drop(grant);
        assert_eq!((pool.used_bytes(), peer.activity().requests), (200, 1));

        let refusal = pool.admit(payer(1, 1), &peer, 300).await.err().unwrap();
        assert!(refusal.is(Code::SlowDown));
        let (next, ()) = tokio::join!(pool.admit(payer(1, 1), &peer, 300), async { drop(unsent) });
        drop(next.unwrap());
        assert_eq!((pool.used_bytes(), peer.activity().requests), (0, 0));
    }
}
