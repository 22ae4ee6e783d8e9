//! One locker's standing with a disk's scheduler.

use std::collections::VecDeque;

use crate::SLOT_SECONDS;

/// An owner may save up this many seconds' worth of its share.
const SAVED_SECONDS: f64 = 1.0;
/// An owner is never counted as further behind than this many seconds' worth.
const LAG_MAX_SECONDS: f64 = 0.5;
/// Lag fades this many times as fast as it builds, so an owner that is often away builds none.
const LAG_FADE: f64 = 2.0;

/// Requests on the disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct Depth {
    pub count: usize,
    pub cost: f64,
}

impl Depth {
    pub fn add(&mut self, cost: f64) {
        self.count += 1;
        self.cost += cost;
    }

    pub fn remove(&mut self, cost: f64) {
        self.count -= 1;
        self.cost = if self.count == 0 { 0.0 } else { self.cost - cost };
    }
}

/// How deep a queue may be. `least` requests are let in whatever they cost.
#[derive(Clone, Copy)]
pub struct Bound {
    pub least: usize,
    pub most: usize,
    pub cost: f64,
}

impl Bound {
    pub fn has_room(self, depth: Depth) -> bool {
        depth.count < self.least || (depth.count < self.most && depth.cost < self.cost)
    }
}

/// A right to a share of the disk's time.
#[derive(Debug, Default)]
pub struct Entitlement {
    pub share: f64,
    /// The seconds of disk time that are due.
    due: f64,
    /// The disk time served, divided by the share. The entitlement with the least goes first.
    pub served: f64,
}

impl Entitlement {
    pub fn new(share: f64) -> Self {
        Self { share, due: share * SLOT_SECONDS, served: 0.0 }
    }

    pub fn is_due(&self) -> bool {
        self.share > 0.0 && self.due > 0.0
    }

    pub fn accrue(&mut self, seconds: f64) {
        self.due = (self.due + self.share * seconds).min(self.share * SAVED_SECONDS);
    }

    /// Counts `cost` as served. `clock` is the `served` of the last entitlement that was charged.
    /// This one counts on from there, so that it gains nothing by having been away.
    pub fn charge(&mut self, cost: f64, clock: &mut f64) {
        *clock = clock.max(self.served);
        self.served = *clock + cost / self.share;
        self.due -= cost;
    }
}

pub struct Flow<T> {
    pub entitlement: Entitlement,
    pub waiting: VecDeque<(f64, T)>,
    pub running: Depth,
    /// Its requests anywhere in the node, those still on their way in included.
    pub present: usize,
    pub absent_seconds: f64,
    /// Time served beyond its entitlement. The flow with the least gets the next spare time.
    pub borrowed: f64,
    /// Disk time that it was promised while present, and did not get.
    lag: f64,
    last_cost: f64,
}

impl<T> Flow<T> {
    pub fn new(share: f64, borrowed: f64) -> Self {
        Self {
            entitlement: Entitlement::new(share),
            waiting: VecDeque::new(),
            running: Depth::default(),
            present: 0,
            absent_seconds: 0.0,
            borrowed,
            lag: 0.0,
            last_cost: 0.0,
        }
    }

    pub fn is_present(&self) -> bool {
        self.present > 0 || self.running.count > 0 || !self.waiting.is_empty()
    }

    pub fn advance(&mut self, seconds: f64) {
        let share = self.entitlement.share;
        self.entitlement.accrue(seconds);
        if self.is_present() {
            self.absent_seconds = 0.0;
            self.lag = (self.lag + share * seconds).min(self.tolerance() + share * LAG_MAX_SECONDS);
        } else {
            self.absent_seconds += seconds;
            self.lag = (self.lag - LAG_FADE * share * seconds).max(0.0);
        }
    }

    /// Whether forgetting it would change nothing that matters.
    pub fn is_settled(&self) -> bool {
        let owner = self.entitlement.share > 0.0;
        !self.is_present()
            && self.absent_seconds > if owner { SAVED_SECONDS } else { SLOT_SECONDS }
            && (!owner || self.entitlement.is_due())
    }

    pub fn start(&mut self, cost: f64) {
        self.running.add(cost);
        self.lag = (self.lag - cost).max(0.0);
        self.last_cost = cost;
    }

    /// The lag that does not count as being behind. Service comes in whole requests, so an owner
    /// that is on pace lags by up to one.
    fn tolerance(&self) -> f64 {
        self.last_cost + self.entitlement.share * SLOT_SECONDS / 2.0
    }

    /// Whether its next request goes first.
    pub fn is_entitled(&self) -> bool {
        self.entitlement.is_due() || self.is_behind()
    }

    /// Whether it has had requests here, and got less than its share, for longer than chance
    /// explains.
    pub fn is_behind(&self) -> bool {
        self.entitlement.share > 0.0 && self.lag > self.tolerance()
    }
}
