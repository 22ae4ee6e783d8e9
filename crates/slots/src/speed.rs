//! What a request costs a disk, in time.

/// Which way a request's bytes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the disk.
    Read,
    /// To it, durably.
    Write,
}

/// A disk's rates with large requests, and with small ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Speed {
    /// Bytes read in a second.
    pub read_bytes: f64,
    /// Bytes written in a second.
    pub write_bytes: f64,
    /// Small reads in a second.
    pub reads: f64,
    /// Small writes in a second.
    pub writes: f64,
}

impl Speed {
    /// The seconds of the disk's time that a request takes, and the part of those that moves bytes.
    pub fn cost_and_transfer(&self, direction: Direction, bytes: u64) -> (f64, f64) {
        let (bandwidth, requests) = match direction {
            Direction::Read => (self.read_bytes, self.reads),
            Direction::Write => (self.write_bytes, self.writes),
        };
        let transfer = bytes as f64 / bandwidth.max(1.0);
        (transfer + 1.0 / requests.max(1.0), transfer)
    }

    /// The seconds of the disk's time that a request takes.
    pub fn cost(&self, direction: Direction, bytes: u64) -> f64 {
        self.cost_and_transfer(direction, bytes).0
    }

    /// The bytes a second that the whole disk moves in requests of this size, in its slower
    /// direction.
    pub fn bandwidth(&self, request_bytes: u64) -> f64 {
        let cost = |direction| self.cost(direction, request_bytes);
        request_bytes as f64 / cost(Direction::Read).max(cost(Direction::Write))
    }
}

/// The saturated seconds that make one verdict.
const EVIDENCE_SECONDS: f64 = 10.0;
/// A smaller error is left alone, so that slots do not move with every hiccup.
const TOLERANCE: f64 = 0.15;

/// Finds out when a disk has become slower than it measured, and when it has recovered.
///
/// Only periods in which large requests kept the disk full count. Small ones get cheaper in
/// batches, so they say little about its bandwidth.
#[derive(Debug)]
pub struct Correction {
    factor: f64,
    seconds: f64,
    cost: f64,
}

impl Default for Correction {
    fn default() -> Self {
        Self { factor: 1.0, seconds: 0.0, cost: 0.0 }
    }
}

impl Correction {
    /// The part of its measured speed that the disk now has, from 0.05 to 1.
    pub fn factor(&self) -> f64 {
        self.factor
    }

    /// Counts a period of `seconds`, for `saturated` of which requests waited for the disk. The
    /// requests that ended in it had this `cost` at the speed corrected so far, of which `transfer`
    /// moved bytes.
    pub fn observe(&mut self, seconds: f64, saturated: f64, cost: f64, transfer: f64) {
        if saturated < 0.95 * seconds || transfer < 0.7 * cost {
            return;
        }
        self.seconds += seconds;
        self.cost += cost;
        if self.seconds >= EVIDENCE_SECONDS {
            let ratio = self.cost / self.seconds;
            let recovered = self.factor * ratio >= 1.0 - TOLERANCE;
            if recovered || (ratio - 1.0).abs() > TOLERANCE {
                self.factor = if recovered { 1.0 } else { (self.factor * ratio).max(0.05) };
            }
            self.seconds = 0.0;
            self.cost = 0.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_request_costs_its_overhead_and_a_large_one_its_bytes() {
        let speed = Speed { read_bytes: 2e8, write_bytes: 1e8, reads: 100.0, writes: 100.0 };
        assert_eq!(speed.cost(Direction::Read, 0), 0.01);
        assert_eq!(speed.bandwidth(1_000_000), 5e7);
    }

    #[test]
    fn a_saturated_disk_corrects_its_speed_down_and_back_but_an_idle_one_does_not() {
        let mut correction = Correction::default();
        let mut run = |saturated: f64, true_factor: f64| {
            for _ in 0..20 {
                let cost = true_factor / correction.factor();
                correction.observe(1.0, saturated, cost, cost);
            }
            correction.factor()
        };
        assert_eq!(
            [run(0.5, 0.1), run(1.0, 0.9), run(1.0, 0.5), run(1.0, 2.0)],
            [1.0, 1.0, 0.5, 1.0]
        );
    }
}
