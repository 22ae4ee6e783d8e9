//! Lockers' limits and windows. A limited request waits here, before it takes anything of a disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::Claims;
use berth_protocol::heartbeat::LockerLimits;
use berth_protocol::metadata::peer::Allowance;
use berth_types::Result;
use berth_types::id::LockerId;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep_until};

use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Tunings(RwLock<HashMap<LockerId, (LockerLimits, SharedPurse)>>);

/// Requests take turns at it, in the order of their coming.
type SharedPurse = Arc<tokio::sync::Mutex<Purse>>;

/// Bytes of a locker's limit that the leader has given this node.
#[derive(Default)]
struct Purse {
    bytes: u64,
    usable_from: Option<Instant>,
}

impl Tunings {
    pub fn learn(&self, locker_limits: Vec<(LockerId, LockerLimits)>) {
        let mut known = self.0.write();
        let mut old = std::mem::take(&mut *known);
        for (locker, tuning) in locker_limits {
            known.insert(locker, (tuning, old.remove(&locker).unwrap_or_default().1));
        }
    }

    pub fn of(&self, locker: LockerId) -> LockerLimits {
        self.0.read().get(&locker).map(|(tuning, _)| *tuning).unwrap_or_default()
    }
}

impl Node {
    /// Waits until the locker's limit, if it has one, allows `bytes` more.
    pub async fn pay(&self, claims: &Claims, bytes: u64) -> Result<()> {
        let locker = claims.payer();
        let known = self.locker_limits.0.read().get(&locker).cloned();
        let Some((LockerLimits { limit: Some(_), .. }, purse)) = known else { return Ok(()) };
        let mut purse = purse.lock().await;
        loop {
            if let Some(usable_from) = purse.usable_from {
                sleep_until(usable_from).await;
                purse.usable_from = None;
            }
            // What a request that has expired drew stays for the next.
            self.gate.check_ahead(claims)?;
            let Some(limit) = self.locker_limits.of(locker).limit else { return Ok(()) };
            if let Some(left) = purse.bytes.checked_sub(bytes) {
                purse.bytes = left;
                return Ok(());
            }
            // At most 100 draws a second, and none so large that a change of limit waits for it.
            let draw = (bytes - purse.bytes).clamp(limit / 100, limit / 10);
            let wait: Duration =
                self.leader.call(Allowance { locker, bytes: draw }, PATIENCE).await?;
            purse.bytes += draw;
            purse.usable_from = (!wait.is_zero()).then(|| Instant::now() + wait);
        }
    }
}
