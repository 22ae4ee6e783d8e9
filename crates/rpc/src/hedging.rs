//! Decides when a read is also sent to a second replica, which is called hedging.
//!
//! A read is hedged once it has taken twice the 95th percentile of the latest reads like it. Each
//! hedge takes a token, and ten reads earn one, so hedges add a tenth at most to the load of a
//! cluster that is slow all over. A hedge that is answered in the usual time shows that the cluster
//! is not, and gets its token back.

use std::time::Duration;

use berth_types::id::LockerId;
use parking_lot::Mutex;

/// Lockers are spread over this many sets of histories, so that one's flood seldom sets the delay
/// or spends the tokens of another.
const LOCKER_GROUPS: usize = 16;
/// The first class is of reads up to 64 KiB, and each next one's are up to four times as long.
const SIZE_CLASSES: usize = 5;
const TIMES_KEPT: usize = 128;
/// The percentile is found anew after this many reads.
const READS_PER_UPDATE: usize = 16;
const PERCENTILE: usize = 95;
/// Shorter delays are lost in the scheduling of threads.
const DELAY_MIN: Duration = Duration::from_millis(5);
/// The delay until there are times to go by, beside the time for the bytes.
const FIRST_DELAY: Duration = Duration::from_millis(250);
const DELAY_MAX: Duration = Duration::from_secs(1);
/// Tokens are counted in reads. A hedge costs this many.
const HEDGE_PRICE: u32 = 10;
const DEBT_MAX: u32 = 32 * HEDGE_PRICE;

#[derive(Default)]
pub struct Hedging([[History; SIZE_CLASSES]; LOCKER_GROUPS]);

/// The latest reads of one size, and what their hedges have cost.
#[derive(Default)]
pub struct History(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// A ring, in which the next time goes to `reads % TIMES_KEPT`.
    times_us: Vec<u32>,
    reads: usize,
    percentile: Option<Duration>,
    /// The price of the hedges that reads have yet to earn.
    debt: u32,
}

/// The time for `len` bytes on a slow link, at 4 MB/s.
fn transfer_time(len: u32) -> Duration {
    Duration::from_millis(u64::from(len >> 12))
}

/// The longest that a request for `len` bytes waits before it is hedged.
pub fn longest_delay(len: u32) -> Duration {
    DELAY_MAX + transfer_time(len)
}

impl Hedging {
    pub fn history(&self, locker: LockerId, len: u32) -> &History {
        let class = (len.saturating_sub(1) >> 16).checked_ilog(4).map_or(0, |log| log as usize + 1);
        &self.0[locker.0 as usize % LOCKER_GROUPS][class.min(SIZE_CLASSES - 1)]
    }
}

impl History {
    /// How long a read of `len` bytes waits before it is hedged.
    pub fn delay(&self, len: u32) -> Duration {
        match self.0.lock().percentile {
            Some(percentile) => (percentile * 2).clamp(DELAY_MIN, longest_delay(len)),
            None => FIRST_DELAY + transfer_time(len),
        }
    }

    /// Counts a read, whose replica answered `took` after it was asked. The replica that a hedge
    /// has beaten is not timed, so a slow one does not raise the delay.
    pub fn note_read(&self, took: Duration) {
        let inner = &mut *self.0.lock();
        inner.debt = inner.debt.saturating_sub(1);
        let took_us = took.as_micros().try_into().unwrap_or(u32::MAX);
        match inner.times_us.get_mut(inner.reads % TIMES_KEPT) {
            Some(oldest) => *oldest = took_us,
            None => inner.times_us.push(took_us),
        }
        inner.reads = inner.reads.wrapping_add(1);
        if inner.reads.is_multiple_of(READS_PER_UPDATE) {
            let mut times_us = inner.times_us.clone();
            let rank = times_us.len() * PERCENTILE / 100;
            let (_, time_us, _) = times_us.select_nth_unstable(rank);
            inner.percentile = Some(Duration::from_micros((*time_us).into()));
        }
    }

    /// Counts a scan. Its time is its query's, and says nothing of the next read's.
    pub fn note_scan(&self) {
        let inner = &mut *self.0.lock();
        inner.debt = inner.debt.saturating_sub(1);
    }

    /// Takes the token for a hedge, if there is one.
    pub fn take_token(&self) -> bool {
        let inner = &mut *self.0.lock();
        let has_token = inner.debt + HEDGE_PRICE <= DEBT_MAX;
        if has_token {
            inner.debt += HEDGE_PRICE;
        }
        has_token
    }

    pub fn return_token(&self) {
        let inner = &mut *self.0.lock();
        inner.debt = inner.debt.saturating_sub(HEDGE_PRICE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_follows_the_latest_reads_of_its_own_size_and_locker() {
        let ms = Duration::from_millis;
        let hedging = Hedging::default();
        let delay = |locker, len| hedging.history(LockerId(locker), len).delay(len);
        let read = |time: Duration| hedging.history(LockerId(1), 100).note_read(time);
        (0..256).for_each(|n| read(if n % 50 == 0 { ms(900) } else { ms(10) }));
        assert_eq!(delay(1, 64 << 10), ms(20));
        assert!(delay(1, (64 << 10) + 1) >= FIRST_DELAY);
        assert_eq!(delay(2, 100), FIRST_DELAY);
        (0..128).for_each(|_| read(ms(0)));
        assert_eq!(delay(1, 100), DELAY_MIN);
        (0..16).for_each(|_| read(ms(60_000)));
        assert_eq!(delay(1, 100), DELAY_MAX);
    }

    #[test]
    fn when_every_read_is_late_a_tenth_of_them_are_hedged() {
        let history = History::default();
        let is_hedged = |_: &u32| {
            history.note_read(Duration::ZERO);
            history.take_token()
        };
        let hedges = (0..10_000).filter(is_hedged).count();
        assert!((1000..=1032).contains(&hedges), "{hedges}");
    }
}
