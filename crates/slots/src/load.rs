//! A disk as an M/G/1 queue: its load from moving windows, and its mean response time from that.

use std::ops::{Add, Mul};

/// Past this utilisation the queue's formula says "forever", which cannot rank two such disks.
const SATURATED: f64 = 0.99;

/// The sums λ, Q and P over a stream of requests, each a second. For a disk, a request's size is
/// its cost in seconds, which makes the disk's bandwidth B equal to 1 and Q its utilisation.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    /// λ: requests.
    pub rate: f64,
    /// Q: their sizes.
    pub sizes: f64,
    /// P: the squares of their sizes.
    pub squares: f64,
}

impl Load {
    /// `rate` requests a second, each of `size`.
    pub fn of(rate: f64, size: f64) -> Self {
        Self { rate, sizes: rate * size, squares: rate * size * size }
    }

    /// The same requests on a disk that takes `times` as long over each.
    pub fn slowed(self, times: f64) -> Self {
        Self { rate: self.rate, sizes: self.sizes * times, squares: self.squares * times * times }
    }

    /// The mean size of a request, or 0 if there are none.
    pub fn mean_size(self) -> f64 {
        if self.rate > 0.0 { self.sizes / self.rate } else { 0.0 }
    }

    /// Whether requests come faster than the disk serves them.
    pub fn is_overloaded(self) -> bool {
        self.sizes >= 1.0
    }

    /// The mean seconds from a request's coming to its end: `P / 2(1 − Q) + Q / λ`. An idle disk
    /// gives 0, and an overloaded one a long time that grows with its load.
    pub fn response_seconds(self) -> f64 {
        self.squares / (2.0 * (1.0 - self.sizes.min(SATURATED))) + self.mean_size()
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let rate = self.rate + other.rate;
        let sizes = self.sizes + other.sizes;
        Self { rate, sizes, squares: self.squares + other.squares }
    }
}

impl Mul<f64> for Load {
    type Output = Self;

    fn mul(self, times: f64) -> Self {
        Self { rate: self.rate * times, sizes: self.sizes * times, squares: self.squares * times }
    }
}

impl std::iter::Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        loads.fold(Self::default(), Add::add)
    }
}

/// A moving window over requests. A request's weight falls by a factor of e in each `length`, so
/// the window keeps no list of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    at: f64,
    load: Load,
}

impl Window {
    /// The load at `now`. Times are in seconds.
    pub fn load(&self, now: f64, length: f64) -> Load {
        self.load * ((self.at - now).min(0.0) / length).exp()
    }

    /// Counts requests that came at `now`, given as their sums.
    pub fn record(&mut self, now: f64, length: f64, requests: Load) {
        self.load = self.load(now, length) + requests * (1.0 / length);
        self.at = now;
    }
}

/// What was placed on a disk too lately for its windows to show it. Without this charge, a burst of
/// new pieces would all go to the disk that looked best before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Newcomers(Window);

impl Newcomers {
    /// Counts one more.
    pub fn add(&mut self, now: f64, length: f64) {
        self.0.record(now, length, Load::of(1.0, 0.0));
    }

    /// How many are still unseen. Each fades from here as fast as it shows in a window of `length`.
    pub fn count(&self, now: f64, length: f64) -> f64 {
        self.0.load(now, length).rate * length
    }
}

/// Whether one more piece would overload a disk, and its response time then. The least rank is the
/// best. `mean` is the load of a typical piece.
pub fn rank(seen: Load, newcomers: f64, mean: Load) -> (bool, f64) {
    let expected = seen + mean * (newcomers + 1.0);
    (expected.is_overloaded(), expected.response_seconds())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_response_time_is_that_of_an_m_d_1_queue_for_equal_requests() {
        // Half busy with 10 ms requests: 5 ms of waiting and 10 of service.
        assert!((Load::of(50.0, 0.01).response_seconds() - 0.015).abs() < 1e-12);
        assert_eq!(Load::default().response_seconds(), 0.0);
        assert!(
            Load::of(300.0, 0.01).response_seconds() > Load::of(200.0, 0.01).response_seconds()
        );
    }

    #[test]
    fn a_short_window_follows_a_change_sooner_than_a_long_one() {
        let rate_after_doubling = |length| {
            let mut window = Window::default();
            let times =
                (0..4000).map(f64::from).chain((8000..8400).map(|half| f64::from(half) / 2.0));
            times.for_each(|now| window.record(now, length, Load::of(1.0, 7.0)));
            assert!((window.load(4200.0, length).mean_size() - 7.0).abs() < 1e-9);
            window.load(4200.0, length).rate
        };
        assert!((1.9..2.0).contains(&rate_after_doubling(50.0)));
        assert!((1.1..1.3).contains(&rate_after_doubling(800.0)));
    }
}
