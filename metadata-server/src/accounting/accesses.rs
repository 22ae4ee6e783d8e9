//! How often each object is read and written, for its access page. The cache is of fixed size, and
//! keeps the busiest objects.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use berth_protocol::heartbeat::LockerLimits;
use berth_slots::load::{Load, Window};
use parking_lot::Mutex;

const SETS: usize = 16_384;
const WAYS: usize = 4;

pub struct Accesses {
    hasher: RandomState,
    inner: Mutex<Inner>,
}

struct Inner {
    /// An object's hash picks a set. A new object there takes the place of the coldest.
    sets: Vec<[(u64, Window); WAYS]>,
    /// The length of each locker's window, by its name, as of the last second.
    windows_ms: HashMap<String, u64>,
}

impl Inner {
    fn window_ms(&self, locker: &str) -> u64 {
        self.windows_ms.get(locker).copied().unwrap_or(LockerLimits::default().window_ms)
    }
}

impl Accesses {
    pub fn new() -> Self {
        let inner = Inner { sets: vec![Default::default(); SETS], windows_ms: HashMap::new() };
        Self { hasher: RandomState::new(), inner: Mutex::new(inner) }
    }

    pub fn set_windows(&self, windows_ms: HashMap<String, u64>) {
        self.inner.lock().windows_ms = windows_ms;
    }

    pub fn record(&self, locker: &str, name: &str, bytes: u64, now: f64) {
        let hash = self.hasher.hash_one((locker, name));
        let mut inner = self.inner.lock();
        let length = inner.window_ms(locker) as f64 / 1000.0;
        let set = &mut inner.sets[hash as usize % SETS];
        let way = set.iter().position(|(entry, _)| *entry == hash).unwrap_or_else(|| {
            let heat = |way: &usize| set[*way].1.load(now, length).rate;
            let coldest = (0..WAYS).min_by(|a, b| heat(a).total_cmp(&heat(b))).unwrap_or(0);
            set[coldest] = (hash, Window::default());
            coldest
        });
        set[way].1.record(now, length, Load::of(1.0, bytes as f64));
    }

    /// An object's load in bytes, and its window in milliseconds.
    pub fn of(&self, locker: &str, name: &str, now: f64) -> (Load, u64) {
        let hash = self.hasher.hash_one((locker, name));
        let inner = self.inner.lock();
        let window_ms = inner.window_ms(locker);
        let entry = inner.sets[hash as usize % SETS].iter().find(|(entry, _)| *entry == hash);
        (
            entry
                .map(|(_, window)| window.load(now, window_ms as f64 / 1000.0))
                .unwrap_or_default(),
            window_ms,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_object_keeps_its_page_through_a_flood_of_cold_ones() {
        let accesses = Accesses::new();
        (0..60).for_each(|_| accesses.record("l", "hot", 100, 0.0));
        (0..SETS * WAYS * 2).for_each(|cold| accesses.record("l", &cold.to_string(), 1, 0.0));
        let (load, window_ms) = accesses.of("l", "hot", 0.0);
        assert!(
            (load.rate - 1.0).abs() < 1e-9 && (load.mean_size() - 100.0).abs() < 1e-9,
            "{load:?}"
        );
        assert_eq!(window_ms, 60_000);
    }
}
