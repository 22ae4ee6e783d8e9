//! What each locker got from the disks, set against what it reserved.

use std::collections::{HashMap, VecDeque};

use berth_protocol::heartbeat::{DiskLoad, Usage};
use berth_types::id::{DiskId, LockerId};
use parking_lot::Mutex;

use super::traffic::Counts;

/// The delivered rate is the mean of this many seconds.
const SHOWN_SECONDS: f64 = 5.0;
/// A second has demand if the locker had a request at some disk for this much of it.
const DEMAND: f64 = 0.95;
/// Such a second is missed if the locker got less than this part both of its reserved rate and of
/// its time on that disk.
const MET: f64 = 0.9;

#[derive(Default)]
pub struct Delivery(Mutex<HashMap<LockerId, Account>>);

#[derive(Default)]
struct Account {
    /// When each recent report came, and its bytes.
    recent: VecDeque<(f64, u64)>,
    /// Each disk's reported seconds and usage in the second that is open.
    open_second: HashMap<DiskId, (f64, Usage)>,
    missed_seconds: u64,
}

/// A locker's last second.
#[derive(Debug, Default)]
pub struct LastSecond {
    pub usage: Usage,
    pub missed: bool,
    pub traffic: Counts,
}

fn add(total: &mut Usage, usage: &Usage) {
    total.bytes += usage.bytes;
    total.served += usage.served;
    total.present += usage.present;
    total.requests += usage.requests;
    total.waited += usage.waited;
}

impl Delivery {
    pub fn note(&self, disk: DiskId, load: &DiskLoad, now: f64) {
        let mut accounts = self.0.lock();
        for (locker, usage) in &load.usage {
            let account = accounts.entry(*locker).or_default();
            account.recent.push_back((now, usage.bytes));
            let (seconds, total) = account.open_second.entry(disk).or_default();
            *seconds += load.seconds;
            add(total, usage);
        }
    }

    /// A locker's recent bytes a second, and its missed seconds.
    pub fn of(&self, locker: LockerId, now: f64) -> (u64, u64) {
        self.0.lock().get(&locker).map_or((0, 0), |account| {
            let recent = account.recent.iter().filter(|(at, _)| now - at < SHOWN_SECONDS);
            let bytes: u64 = recent.map(|(_, bytes)| bytes).sum();
            ((bytes as f64 / SHOWN_SECONDS) as u64, account.missed_seconds)
        })
    }

    /// Closes a second, and returns what each locker got in it. `rate` gives what a locker
    /// reserved, or `None` if it is gone, and `share` its part of a disk.
    pub fn close_second(
        &self,
        now: f64,
        rate: impl Fn(LockerId) -> Option<u64>,
        share: impl Fn(LockerId, DiskId) -> f64,
    ) -> HashMap<LockerId, LastSecond> {
        let mut last_seconds = HashMap::new();
        self.0.lock().retain(|locker, account| {
            let Some(promised) = rate(*locker) else { return false };
            let mut second = LastSecond::default();
            let mut got = 0.0;
            let mut starved = false;
            for (disk, (seconds, usage)) in account.open_second.drain() {
                got += usage.bytes as f64 / seconds;
                // Small requests get the time but not the bytes, and are outside the promise.
                let owed = MET * share(*locker, disk) * seconds;
                starved |= usage.present >= DEMAND * seconds && usage.served <= owed;
                add(&mut second.usage, &usage);
            }
            second.missed = starved && got < MET * promised as f64;
            account.missed_seconds += u64::from(second.missed);
            last_seconds.insert(*locker, second);
            account.recent.retain(|(at, _)| now - at < SHOWN_SECONDS);
            !account.recent.is_empty() || account.missed_seconds > 0
        });
        last_seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_is_missed_only_with_demand_and_short_of_both_bytes_and_time() {
        let missed = |bytes, served, present| {
            let usage = vec![(LockerId(1), Usage { bytes, served, present, ..Usage::default() })];
            let delivery = Delivery::default();
            delivery.note(DiskId(1), &DiskLoad { seconds: 1.0, usage, ..DiskLoad::default() }, 0.0);
            delivery.close_second(1.0, |_| Some(1000), |_, _| 0.5);
            assert_eq!(delivery.of(LockerId(1), 1.0).0, bytes / 5);
            delivery.of(LockerId(1), 1.0).1
        };
        assert_eq!(missed(500, 0.25, 1.0), 1);
        assert_eq!([missed(950, 0.25, 1.0), missed(500, 0.5, 1.0), missed(500, 0.25, 0.5)], [0; 3]);
    }
}
