//! Lockers' rate limits. All disks draw a locker's bytes from one account here, so its limit holds
//! however its requests are spread over them.

use std::collections::HashMap;
use std::time::Duration;

use berth_slots::Pacer;
use berth_types::id::LockerId;
use parking_lot::Mutex;

#[derive(Default)]
pub struct RateLimits(Mutex<HashMap<LockerId, Account>>);

#[derive(Default)]
struct Account {
    bytes_per_s: u64,
    pacer: Pacer,
}

impl RateLimits {
    /// Takes `bytes` from a locker's account, and says how long they must wait. A new limit starts
    /// a new account.
    pub fn take(&self, locker: LockerId, bytes_per_s: u64, bytes: u64, now: f64) -> Duration {
        let mut accounts = self.0.lock();
        let account = accounts.entry(locker).or_default();
        if account.bytes_per_s != bytes_per_s {
            *account = Account { bytes_per_s, pacer: Pacer::default() };
        }
        let wait = account.pacer.take(now, bytes, bytes_per_s as f64);
        Duration::try_from_secs_f64(wait).unwrap_or_default()
    }

    pub fn keep_only(&self, is_limited: impl Fn(LockerId) -> bool) {
        self.0.lock().retain(|locker, _| is_limited(*locker));
    }
}
