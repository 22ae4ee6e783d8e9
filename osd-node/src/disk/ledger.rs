//! A disk's accounts: who used it since the last report, and its load over their windows.

use std::collections::BTreeMap;

use berth_protocol::heartbeat::{DiskLoad, Usage};
use berth_slots::Correction;
use berth_slots::load::{Load, Window};
use berth_types::id::LockerId;

/// A window with fewer requests a second than this is forgotten.
const NEGLIGIBLE_RATE: f64 = 1e-7;

/// What a request costs the disk, and when it began to wait. All times are in seconds.
pub struct Job {
    pub locker: LockerId,
    pub cost: f64,
    /// The part of `cost` that goes to moving bytes.
    pub transfer: f64,
    pub queued: f64,
}

#[derive(Default)]
pub struct Ledger {
    now: f64,
    accounts: BTreeMap<LockerId, Account>,
    period: Period,
    correction: Correction,
}

#[derive(Default)]
struct Period {
    began: f64,
    saturated: f64,
    cost: f64,
    transfer: f64,
}

#[derive(Default)]
struct Account {
    requests_present: usize,
    /// When `usage.present` was last brought up to date.
    counted: f64,
    usage: Usage,
    requests: Load,
    window: Window,
}

impl Ledger {
    /// `saturated` is whether requests have been waiting for the disk since the last call.
    pub fn advance(&mut self, now: f64, saturated: bool) {
        self.period.saturated += if saturated { now - self.now } else { 0.0 };
        self.now = now;
    }

    fn account(&mut self, locker: LockerId) -> &mut Account {
        let account = self.accounts.entry(locker).or_default();
        account.count(self.now);
        account
    }

    pub fn enter(&mut self, locker: LockerId) {
        self.account(locker).requests_present += 1;
    }

    pub fn leave(&mut self, locker: LockerId, delivered: u64) {
        let account = self.account(locker);
        account.requests_present -= 1;
        account.usage.bytes += delivered;
    }

    pub fn waited(&mut self, locker: LockerId, seconds: f64) {
        self.account(locker).usage.waited += seconds;
    }

    pub fn ran(&mut self, job: &Job) {
        self.period.cost += job.cost;
        self.period.transfer += job.transfer;
        let account = self.account(job.locker);
        account.requests = account.requests + Load::of(1.0, job.cost);
    }

    /// The part of its measured speed that the disk has shown under load.
    pub fn speed_percent(&self) -> u8 {
        (self.correction.factor() * 100.0).round() as u8
    }

    pub fn forget_correction(&mut self) {
        self.correction = Correction::default();
    }

    /// Ends the period, and puts it in `load`. `window` gives the length of a locker's load
    /// window, in seconds.
    pub fn close(&mut self, load: &mut DiskLoad, window: impl Fn(LockerId) -> f64) {
        let now = self.now;
        let mut total = Load::default();
        let period =
            std::mem::replace(&mut self.period, Period { began: now, ..Period::default() });
        load.seconds = now - period.began;
        self.correction.observe(load.seconds, period.saturated, period.cost, period.transfer);
        self.accounts.retain(|locker, account| {
            account.count(now);
            let requests = std::mem::take(&mut account.requests);
            let usage = std::mem::take(&mut account.usage);
            if requests.rate > 0.0 || usage.present > 0.0 {
                load.usage.push((
                    *locker,
                    Usage { requests: requests.rate as u64, served: requests.sizes, ..usage },
                ));
            }
            // The requests came all through the period, so they count at its middle. Counting them
            // at its end would overstate the load in a short window.
            let length = window(*locker);
            account.window.record(now - load.seconds / 2.0, length, requests);
            let seen = account.window.load(now, length);
            total = total + seen;
            account.requests_present > 0 || seen.rate > NEGLIGIBLE_RATE
        });
        load.sums = [total.rate, total.sizes, total.squares];
    }
}

impl Account {
    fn count(&mut self, now: f64) {
        self.usage.present += if self.requests_present > 0 { now - self.counted } else { 0.0 };
        self.counted = now;
    }
}
