//! Finds the bursts of lockers with a deadline in the disks' reports, and judges each.
//!
//! No client says where a burst begins. One begins with a locker's first request, and ends when it
//! has moved the reserved size or has paused. All times are in seconds.

use std::collections::{BTreeMap, HashMap};

use berth_protocol::heartbeat::{DiskLoad, Usage};
use berth_types::burst::{Burst, Bursts, MissCause};
use berth_types::id::{DiskId, LockerId};
use parking_lot::Mutex;

const PAUSE_SECONDS: f64 = 3.0;
const BURSTS_KEPT: usize = 8;
/// A run of less than this part of the size is a stray request, unless the cluster kept it waiting.
const STRAY_FRACTION: u64 = 100;
/// A burst kept a disk busy if it had a request there for this part of its time.
const BUSY: f64 = 0.8;
/// A reservation's promise is to a locker that keeps this many requests in flight.
const REQUESTS_IN_FLIGHT: f64 = 4.0;

/// What a locker with a deadline has been promised.
#[derive(Clone, Copy)]
pub struct BurstTerms {
    pub size_bytes: u64,
    pub deadline: f64,
    pub stripe_bytes: u32,
    pub replicas: u8,
    pub is_degraded: bool,
}

#[derive(Default)]
pub struct BurstWatch(Mutex<HashMap<LockerId, Account>>);

#[derive(Default)]
struct Account {
    /// The reports of the second that is open.
    samples: Vec<Sample>,
    running: Option<Running>,
    bursts: Bursts,
}

/// A locker's part of one disk's report.
struct Sample {
    disk: DiskId,
    is_slow: bool,
    heard: f64,
    period: f64,
    usage: Usage,
}

#[derive(Default)]
struct Running {
    began: f64,
    last_active: f64,
    bytes: u64,
    requests: u64,
    /// How long it has had a request at each disk.
    present: BTreeMap<DiskId, f64>,
    was_degraded: bool,
    met_slow_disk: bool,
    /// It has missed its deadline, and is the last of the account's bursts.
    is_reported: bool,
}

/// One moment, on the accounts' clock and on the wall's.
#[derive(Clone, Copy)]
pub struct Moment {
    pub seconds: f64,
    pub unix_ms: u64,
}

impl BurstWatch {
    pub fn note(&self, disk: DiskId, is_slow: bool, load: &DiskLoad, now: f64) {
        let mut accounts = self.0.lock();
        for (locker, usage) in &load.usage {
            let usage = usage.clone();
            let sample = Sample { disk, is_slow, heard: now, period: load.seconds, usage };
            accounts.entry(*locker).or_default().samples.push(sample);
        }
    }

    pub fn of(&self, locker: LockerId) -> Bursts {
        self.0.lock().get(&locker).map(|account| account.bursts.clone()).unwrap_or_default()
    }

    /// Closes a second, and gives the bursts that were judged in it. A locker with no `terms` is
    /// forgotten.
    pub fn close_second(
        &self,
        now: Moment,
        terms: impl Fn(LockerId) -> Option<BurstTerms>,
    ) -> Vec<(LockerId, Burst)> {
        let mut judged = Vec::new();
        self.0.lock().retain(|locker, account| {
            let Some(terms) = terms(*locker) else { return false };
            for sample in std::mem::take(&mut account.samples) {
                let running = account.running.get_or_insert_default();
                running.add(&sample, terms);
                let has_ended = running.bytes >= terms.size_bytes;
                judged.extend(account.judge(has_ended, terms, now).map(|burst| (*locker, burst)));
            }
            let is_paused = |running: &Running| now.seconds - running.last_active >= PAUSE_SECONDS;
            let has_ended = account.running.as_ref().is_some_and(is_paused);
            judged.extend(account.judge(has_ended, terms, now).map(|burst| (*locker, burst)));
            true
        });
        judged
    }
}

impl Account {
    /// Gives the running burst, once: when it has ended, or as soon as it is late.
    fn judge(&mut self, has_ended: bool, terms: BurstTerms, now: Moment) -> Option<Burst> {
        let mut running = self.running.take()?;
        let mut burst = running.burst(terms, now);
        let is_stray = running.bytes <= terms.size_bytes / STRAY_FRACTION
            && matches!(burst.cause, None | Some(MissCause::Client));
        let is_due = has_ended || !burst.met;
        let is_new = is_due && !is_stray && !running.is_reported;
        if is_new {
            running.is_reported = true;
            self.record(burst.clone());
        } else if running.is_reported
            && let Some(reported) = self.bursts.latest.last_mut()
        {
            burst.met = reported.met;
            burst.cause = reported.cause;
            burst.began_unix_ms = reported.began_unix_ms;
            *reported = burst.clone();
        }
        // Stray requests that go on for ever must not count as the start of the next burst.
        let is_over = has_ended || (is_due && !running.is_reported);
        self.running = (!is_over).then_some(running);
        is_new.then_some(burst)
    }

    fn record(&mut self, burst: Burst) {
        let bursts = &mut self.bursts;
        bursts.met += u64::from(burst.met);
        bursts.missed += u64::from(!burst.met);
        if bursts.latest.len() == BURSTS_KEPT {
            bursts.latest.remove(0);
        }
        bursts.latest.push(burst);
    }
}

impl Running {
    /// A report does not say when in its period the locker was present. That is taken to be at the
    /// end of a burst's first period, and at the start of its last.
    fn add(&mut self, sample: &Sample, terms: BurstTerms) {
        let Sample { disk, is_slow, heard, period, usage } = sample;
        let arrived = heard - usage.present;
        self.began = if self.present.is_empty() { arrived } else { self.began.min(arrived) };
        let left = heard - period + usage.present;
        self.last_active = self.last_active.max(left).max(self.began + usage.present);
        self.bytes += usage.bytes;
        self.requests += usage.requests;
        *self.present.entry(*disk).or_default() += usage.present;
        self.was_degraded |= terms.is_degraded;
        self.met_slow_disk |= is_slow;
    }

    fn burst(&self, terms: BurstTerms, now: Moment) -> Burst {
        let took = self.last_active - self.began;
        let mut burst = Burst::default();
        burst.began_unix_ms = now.unix_ms.saturating_sub(((now.seconds - self.began) * 1e3) as u64);
        burst.bytes = self.bytes;
        burst.took_ms = (took * 1e3) as u64;
        burst.met = took <= terms.deadline;
        burst.cause = (!burst.met).then(|| self.cause(took, terms));
        burst
    }

    fn cause(&self, took: f64, terms: BurstTerms) -> MissCause {
        let busy_disks = self.present.values().sum::<f64>() / took;
        let kept_disks_busy = self.present.values().any(|present| *present >= BUSY * took)
            || busy_disks >= BUSY * REQUESTS_IN_FLIGHT;
        // The requests count each copy of a write, and the bytes do not.
        let copied_bytes = self.bytes.saturating_mul(terms.replicas.into());
        let mean_bytes = copied_bytes.checked_div(self.requests).unwrap_or(0);
        if !kept_disks_busy {
            MissCause::Client
        } else if self.was_degraded {
            MissCause::Degraded
        } else if self.met_slow_disk {
            MissCause::SlowDisk
        } else if (1..u64::from(terms.stripe_bytes) / 4).contains(&mean_bytes) {
            MissCause::SmallRequests
        } else {
            MissCause::Overbooked
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOCKER: LockerId = LockerId(1);
    const TERMS: BurstTerms = BurstTerms {
        size_bytes: 10_000,
        deadline: 5.0,
        stripe_bytes: 100,
        replicas: 1,
        is_degraded: false,
    };

    struct Rig {
        watch: BurstWatch,
        terms: BurstTerms,
        is_slow: bool,
        now: f64,
        judged: Vec<Burst>,
    }

    impl Rig {
        fn new() -> Self {
            let watch = BurstWatch::default();
            Self { watch, terms: TERMS, is_slow: false, now: 100.0, judged: Vec::new() }
        }

        /// Has a disk report this once a second.
        fn run(&mut self, seconds: u32, bytes: u64, requests: u64, present: f64) {
            for _ in 0..seconds {
                self.now += 1.0;
                let usage = Usage { bytes, requests, present, ..Usage::default() };
                let usage = Vec::from_iter((present > 0.0).then_some((LOCKER, usage)));
                let load = DiskLoad { seconds: 1.0, usage, ..DiskLoad::default() };
                self.watch.note(DiskId(1), self.is_slow, &load, self.now);
                let now = Moment { seconds: self.now, unix_ms: self.now as u64 * 1000 };
                let judged = self.watch.close_second(now, |_| Some(self.terms));
                self.judged.extend(judged.into_iter().map(|(_, burst)| burst));
            }
        }

        fn outcomes(&self) -> Vec<(u64, u64, bool)> {
            let latest = self.watch.of(LOCKER).latest;
            assert_eq!(latest.len(), self.judged.len());
            latest.iter().map(|burst| (burst.bytes, burst.took_ms, burst.met)).collect()
        }
    }

    #[test]
    fn a_burst_ends_at_its_size_or_at_a_pause() {
        let mut rig = Rig::new();
        rig.run(6, 2500, 25, 1.0);
        assert_eq!(rig.outcomes(), [(10_000, 4000, true)]);
        rig.run(3, 0, 0, 0.0);
        assert_eq!(rig.outcomes(), [(10_000, 4000, true), (5000, 2000, true)]);
        assert_eq!(rig.judged[1].began_unix_ms, 104_000);
    }

    #[test]
    fn a_late_burst_is_reported_at_its_deadline_and_only_once() {
        let mut rig = Rig::new();
        rig.run(6, 1000, 10, 1.0);
        assert_eq!(rig.outcomes(), [(6000, 6000, false)]);
        rig.run(4, 1000, 10, 1.0);
        rig.run(9, 0, 0, 0.0);
        assert_eq!(rig.outcomes(), [(10_000, 10_000, false)]);
    }

    #[test]
    fn stray_requests_are_no_burst_but_a_request_that_hangs_is() {
        let mut rig = Rig::new();
        rig.run(60, 1, 1, 0.01);
        rig.run(9, 0, 0, 0.0);
        assert_eq!(rig.outcomes(), []);
        rig.run(6, 0, 0, 1.0);
        assert_eq!(rig.outcomes(), [(0, 6000, false)]);
    }

    #[test]
    fn each_cause_is_told_from_the_others() {
        let cause = |is_degraded, is_slow, requests, present| {
            let mut rig = Rig { terms: BurstTerms { is_degraded, ..TERMS }, is_slow, ..Rig::new() };
            rig.run(8, 1000, requests, present);
            rig.judged[0].cause.unwrap()
        };
        let causes = [
            cause(true, false, 10, 1.0),
            cause(false, true, 10, 1.0),
            cause(false, false, 10, 1.0),
            cause(false, false, 100, 1.0),
            cause(true, true, 10, 0.3),
        ];
        assert_eq!(causes, MissCause::ALL);
    }
}
