//! Learns the rate at which each device goes on writing, once its cache or burst allowance is spent.
//!
//! A measurement lasts a second, so at first only a part of it is counted on. The rate falls as soon
//! as a device that is kept full writes less, and rises only to what it has held for minutes. The
//! disks on one device are judged together. The state keeps the result.

use std::collections::{BTreeMap, VecDeque};

use berth_metadata_state::record::{Disk, Sustained};
use berth_protocol::heartbeat::DiskReport;
use berth_types::id::DiskId;
use berth_types::locker::Tier;
use parking_lot::Mutex;

const WINDOW_SECONDS: f64 = 10.0;
/// A rate is proven once each of this many windows in a row has reached it.
const PROOF_WINDOWS: usize = 30;
/// A window is full if large writes kept a disk full for this part of it, and were that part of
/// the device's work.
const FULL: f64 = 0.85;
/// A report that covers more seconds than this is late, so its node may have been paused.
const LATE_REPORT_SECONDS: f64 = 1.5;
/// A smaller change is left alone, so that slots do not move with every hiccup.
const TOLERANCE: f64 = 0.15;
/// The rate is never less than this part of the measured one.
const LEAST_PART: f64 = 0.05;

/// The devices, by host and name.
#[derive(Default)]
pub struct WriteRates(Mutex<BTreeMap<(String, String), Device>>);

#[derive(Default)]
struct Device {
    window: Window,
    /// The bytes a second of its latest windows.
    rates: VecDeque<f64>,
}

#[derive(Default)]
struct Window {
    began: f64,
    bytes: u64,
    large_write_cost: f64,
    all_cost: f64,
    full_seconds: BTreeMap<DiskId, f64>,
    /// A disk was slow, or its node stalled. Neither should be remembered as the device's rate.
    had_fault: bool,
}

/// What a device has shown at the end of a window, in bytes a second.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    /// It could write no more than this.
    at_most: Option<f64>,
    /// It has written no less than this for a long time.
    at_least: Option<f64>,
}

impl WriteRates {
    /// Takes a disk's report, and gives what its device has shown if that ends a window.
    pub fn note(&self, report: &DiskReport, is_slow: bool, now: f64) -> Evidence {
        let DiskReport { entry, load, .. } = report;
        let Some(writes) = load.large_writes else { return Evidence::default() };
        let is_current = |device: &Device| now - device.window.began < 2.0 * WINDOW_SECONDS;
        let name = (entry.host.clone(), entry.device.clone());
        let mut devices = self.0.lock();
        let Some(device) = devices.get_mut(&name).filter(|device| is_current(device)) else {
            devices.retain(|_, device| is_current(device));
            devices.entry(name).or_default().window.began = now;
            return Evidence::default();
        };
        let window = &mut device.window;
        window.bytes += writes.bytes;
        window.large_write_cost += writes.cost;
        window.all_cost += load.usage.iter().map(|(_, usage)| usage.served).sum::<f64>();
        *window.full_seconds.entry(entry.id).or_default() += writes.full_seconds;
        window.had_fault |= is_slow || writes.full_seconds > LATE_REPORT_SECONDS;
        if now - window.began < WINDOW_SECONDS { Evidence::default() } else { device.close(now) }
    }
}

impl Device {
    fn close(&mut self, now: f64) -> Evidence {
        let window =
            std::mem::replace(&mut self.window, Window { began: now, ..Window::default() });
        let seconds = now - window.began;
        let rate = window.bytes as f64 / seconds;
        self.rates.push_front(rate);
        self.rates.truncate(PROOF_WINDOWS);
        let was_full = window.full_seconds.values().any(|full| *full >= FULL * seconds)
            && window.large_write_cost >= FULL * window.all_cost;
        let least = self.rates.iter().copied().fold(rate, f64::min);
        Evidence {
            at_most: (was_full && window.bytes > 0 && !window.had_fault).then_some(rate),
            at_least: (self.rates.len() == PROOF_WINDOWS).then_some(least),
        }
    }
}

/// The rate that the device of `disk` is to be counted on for after `report`, if that is a new one.
pub fn revise(disk: Option<&Disk>, report: &DiskReport, evidence: Evidence) -> Option<Sustained> {
    let old = disk.and_then(|disk| disk.sustained);
    if let Some(measure) = report.measure {
        let guess = guess(report.entry.tier, measure.device.write_bytes_per_s);
        // Measuring again is how the admin has a bad spell forgotten.
        let is_better_known =
            old.is_some_and(|old| old.is_learned && old.bytes_per_s >= guess.bytes_per_s);
        return (!is_better_known).then_some(guess);
    }
    let measured = disk?.measure?.device.write_bytes_per_s;
    // A disk that was measured under format version 1 keeps its bookings until it falls short.
    let old = old.unwrap_or(Sustained { bytes_per_s: measured, is_learned: false });
    learn(old, measured, evidence).filter(|new| *new != old)
}

/// Flash often falls to a quarter when its cache is full, and a platter's inner tracks to a half.
fn guess(tier: Tier, measured: u64) -> Sustained {
    let divisor = if tier == Tier::Hdd { 2 } else { 4 };
    Sustained { bytes_per_s: measured / divisor, is_learned: false }
}

fn learn(old: Sustained, measured: u64, evidence: Evidence) -> Option<Sustained> {
    let counted_on = old.bytes_per_s as f64;
    let lower = evidence.at_most.filter(|rate| *rate < counted_on * (1.0 - TOLERANCE));
    let worth_raising = counted_on * if old.is_learned { 1.0 + TOLERANCE } else { 1.0 };
    let higher = evidence.at_least.filter(|rate| *rate >= worth_raising);
    let measured = measured as f64;
    let rate = lower.or(higher)?.clamp(measured * LEAST_PART, measured);
    Some(Sustained { bytes_per_s: rate as u64, is_learned: true })
}

#[cfg(test)]
mod tests {
    use berth_protocol::heartbeat::{DiskEntry, DiskLoad, LargeWrites, Usage};
    use berth_types::id::LockerId;

    use super::*;

    const MEASURED: u64 = 1200;

    #[derive(Clone, Copy, PartialEq)]
    enum Work {
        Light,
        Full,
        FullBesideReads,
        FullAndSlow,
    }

    /// Two disks on one device.
    struct Rig {
        rates: WriteRates,
        now: f64,
        sustained: Sustained,
    }

    fn report(disk: u64, bytes: u64, work: Work) -> DiskReport {
        let entry = DiskEntry {
            id: DiskId(disk),
            node: disk.to_string(),
            zone: None,
            address: String::new(),
            path: String::new(),
            tier: Tier::Ssd,
            capacity_bytes: 1,
            host: "host".into(),
            device: "device".into(),
            set_speed: None,
        };
        let full_seconds = if work == Work::Light { 0.5 } else { 1.0 };
        let served = if work == Work::FullBesideReads { 0.9 } else { 0.3 };
        let load = DiskLoad {
            large_writes: Some(LargeWrites { bytes, cost: 0.3, full_seconds }),
            usage: vec![(LockerId(1), Usage { served, ..Usage::default() })],
            ..DiskLoad::default()
        };
        let (freed, damaged, monitored) = Default::default();
        DiskReport { entry, load, freed, damaged, measure: None, speed_percent: 100, monitored }
    }

    impl Rig {
        fn new() -> Self {
            Self { rates: WriteRates::default(), now: 0.0, sustained: guess(Tier::Ssd, MEASURED) }
        }

        /// Has the device write at `rate`. Gives the rate counted on, to the nearest 50.
        fn run(&mut self, seconds: u32, rate: u64, work: Work) -> (u64, bool) {
            for disk in (0..seconds).flat_map(|_| [0, 1]) {
                self.now += 0.5;
                let report = report(disk, rate / 2, work);
                let evidence = self.rates.note(&report, work == Work::FullAndSlow, self.now);
                self.sustained =
                    learn(self.sustained, MEASURED, evidence).unwrap_or(self.sustained);
            }
            ((self.sustained.bytes_per_s + 25) / 50 * 50, self.sustained.is_learned)
        }
    }

    #[test]
    fn a_fast_start_proves_nothing_and_a_refilled_cache_does_not_raise_the_rate_again() {
        let mut rig = Rig::new();
        assert_eq!(rig.run(60, 1200, Work::Full), (300, false));
        assert_eq!(rig.run(30, 200, Work::Full), (200, true));
        assert_eq!(rig.run(600, 0, Work::Light), (200, true));
        assert_eq!(rig.run(60, 1200, Work::Full), (200, true));
    }

    #[test]
    fn a_rate_that_is_held_for_five_minutes_is_counted_on() {
        let mut rig = Rig::new();
        assert_eq!(rig.run(290, 800, Work::Light), (300, false));
        assert_eq!(rig.run(20, 800, Work::Light), (800, true));
    }

    #[test]
    fn a_light_load_a_mixed_one_and_a_fault_do_not_lower_the_rate() {
        for work in [Work::Light, Work::FullBesideReads, Work::FullAndSlow] {
            assert_eq!(Rig::new().run(400, 100, work), (300, false));
        }
    }

    #[test]
    fn a_node_that_is_paused_once_with_writes_under_way_does_not_lower_the_rate() {
        let mut rig = Rig::new();
        rig.run(1, 1200, Work::Full);
        let mut late = report(0, 100, Work::Full);
        late.load.large_writes.as_mut().unwrap().full_seconds = 12.0;
        let evidence = rig.rates.note(&late, false, rig.now + 12.0);
        assert_eq!(learn(rig.sustained, MEASURED, evidence), None);
    }
}
