//! Counts each locker's requests, errors and bytes, for its metrics.

use std::collections::HashMap;

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub requests: u64,
    pub errors: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

/// The counts since they were last taken, by locker.
#[derive(Default)]
pub struct Traffic(Mutex<HashMap<String, Counts>>);

impl Traffic {
    /// The locker must exist, so that no caller can make the map grow by inventing names.
    pub fn count(&self, locker: &str, add: impl FnOnce(&mut Counts)) {
        let mut all = self.0.lock();
        match all.get_mut(locker) {
            Some(counts) => add(counts),
            None => add(all.entry(locker.to_owned()).or_default()),
        }
    }

    pub fn count_request(&self, locker: &str, has_failed: bool) {
        self.count(locker, |counts| {
            counts.requests += 1;
            counts.errors += u64::from(has_failed);
        });
    }

    pub fn take(&self) -> HashMap<String, Counts> {
        std::mem::take(&mut self.0.lock())
    }
}
