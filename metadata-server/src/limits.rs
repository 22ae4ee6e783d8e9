//! Lockers' limits. Disks draw bytes from one account here, so a limit holds however a locker's
//! requests are spread over them.

use std::collections::HashMap;
use std::time::Duration;

use berth_slots::Pacer;
use berth_types::Result;
use berth_types::id::LockerId;
use parking_lot::Mutex;

use crate::member::Member;

/// Each limited locker's rate and account.
#[derive(Default)]
pub struct Limits(Mutex<HashMap<LockerId, (u64, Pacer)>>);

impl Limits {
    pub fn keep(&self, limited: impl Fn(LockerId) -> bool) {
        self.0.lock().retain(|locker, _| limited(*locker));
    }
}

impl Member {
    /// How long a disk must wait before it moves `bytes` of `locker`.
    pub fn allow(&self, locker: LockerId, bytes: u64) -> Result<Duration> {
        let Some(rate) = self.peek(|state| state.tuning(locker))?.limit else {
            return Ok(Duration::ZERO);
        };
        let mut accounts = self.limits.0.lock();
        let account = accounts.entry(locker).or_default();
        if account.0 != rate {
            *account = (rate, Pacer::default());
        }
        let wait = account.1.take(self.uptime(), bytes, rate as f64);
        Ok(Duration::try_from_secs_f64(wait).unwrap_or_default())
    }
}
