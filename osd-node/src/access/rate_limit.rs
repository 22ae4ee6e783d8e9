//! Lockers' rate limits and load windows. A limited request waits here, before it takes anything of
//! a disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::Claims;
use berth_protocol::heartbeat::LockerLimits;
use berth_protocol::metadata::peer::Allowance;
use berth_rpc::leader::Leader;
use berth_types::Result;
use berth_types::id::LockerId;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep_until};

use super::CapabilityGate;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct RateLimits(RwLock<HashMap<LockerId, (LockerLimits, SharedBalance)>>);

/// A locker's requests take turns at its balance, in the order in which they came.
type SharedBalance = Arc<tokio::sync::Mutex<Balance>>;

/// Bytes of a locker's limit that the leader has given this node.
#[derive(Default)]
struct Balance {
    bytes: u64,
    usable_from: Option<Instant>,
}

impl RateLimits {
    pub fn learn(&self, locker_limits: Vec<(LockerId, LockerLimits)>) {
        let mut known = self.0.write();
        let mut old = std::mem::take(&mut *known);
        for (locker, limits) in locker_limits {
            for account in [locker, locker.of_public_reads()] {
                known.insert(account, (limits, old.remove(&account).unwrap_or_default().1));
            }
        }
    }

    pub fn of(&self, locker: LockerId) -> LockerLimits {
        self.0.read().get(&locker).map(|(limits, _)| *limits).unwrap_or_default()
    }

    /// Waits until the locker's limit, if it has one, allows `bytes` more.
    pub async fn pay(
        &self,
        leader: &Leader,
        gate: &CapabilityGate,
        claims: &Claims,
        bytes: u64,
    ) -> Result<()> {
        let locker = match claims.payer() {
            LockerId::PUBLIC => claims.locker.of_public_reads(),
            payer => payer,
        };
        let known = self.0.read().get(&locker).cloned();
        let Some((LockerLimits { limit: Some(_), .. }, balance)) = known else { return Ok(()) };
        let mut balance = balance.lock().await;
        loop {
            if let Some(usable_from) = balance.usable_from {
                sleep_until(usable_from).await;
                balance.usable_from = None;
            }
            // A request may expire while it waits. What it has drawn then stays for the next one.
            gate.check_ahead(claims)?;
            let Some(limit) = self.of(locker).limit else { return Ok(()) };
            if let Some(left) = balance.bytes.checked_sub(bytes) {
                balance.bytes = left;
                return Ok(());
            }
            // These bounds keep draws to 100 a second, and so small that a new limit soon applies.
            let draw = (bytes - balance.bytes).clamp(limit / 100, limit / 10);
            let wait = leader.call(Allowance { locker, bytes: draw }, PATIENCE).await?;
            balance.bytes += draw;
            balance.usable_from = (!wait.is_zero()).then(|| Instant::now() + wait);
        }
    }
}
