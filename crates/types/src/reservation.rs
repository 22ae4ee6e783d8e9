//! Reservations, and the speeds of the disks that they are booked on.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::Result;
use crate::error::require;

/// The least rate that can be reserved or set as a limit, in bytes a second.
pub const RATE_MIN: u64 = 100_000;
/// The size of the requests that a floor in iops is booked for.
pub const SMALL_REQUEST_BYTES: u64 = 4096;
/// The most iops that a locker may ask for.
pub const IOPS_MAX: u64 = 10_000_000;
const DEADLINES_MS: std::ops::RangeInclusive<u64> = 1000..=7 * 86_400_000;
/// A burst is planned to end this early, for its first round trips and its commit.
const BURST_SLACK_MS: u64 = 500;

/// A floor under a locker's reads and writes together, which holds whatever other lockers do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum Reservation {
    /// This many bytes a second.
    #[n(0)]
    Bandwidth(#[n(0)] u64),
    /// Any burst of this many bytes ends within this time, from 1 s to a week: a checkpoint.
    #[n(1)]
    Burst(#[n(0)] u64, #[n(1)] Duration),
}

impl Reservation {
    /// The rate that is booked for it.
    pub fn bytes_per_s(self) -> u64 {
        match self {
            Self::Bandwidth(rate) => rate,
            Self::Burst(bytes, deadline) => {
                let ms = deadline.as_millis().saturating_sub(BURST_SLACK_MS.into()).max(1);
                (u128::from(bytes) * 1000).div_ceil(ms).try_into().unwrap_or(u64::MAX).max(RATE_MIN)
            }
        }
    }

    pub(crate) fn check(self) -> Result<()> {
        match self {
            Self::Bandwidth(rate) => check_rate("a reservation", rate),
            Self::Burst(bytes, deadline) => {
                let ms = deadline.as_millis().try_into().unwrap_or(u64::MAX);
                require(bytes > 0 && DEADLINES_MS.contains(&ms), || {
                    "a burst needs a size, and a deadline from 1s to a week".into()
                })
            }
        }
    }
}

pub(crate) fn check_rate(what: &str, rate: u64) -> Result<()> {
    require(rate >= RATE_MIN, || format!("{what} is at least 100kB/s, not {rate} bytes a second"))
}

pub(crate) fn check_iops(iops: u64) -> Result<()> {
    require((1..=IOPS_MAX).contains(&iops), || {
        format!("a locker reserves 1 to {IOPS_MAX} iops, or none, not {iops}")
    })
}

/// The bytes a second that a bandwidth and a number of small requests move together.
pub fn combined_rate(bytes_per_s: u64, iops: u64) -> u64 {
    bytes_per_s.saturating_add(iops.saturating_mul(SMALL_REQUEST_BYTES))
}

/// A floor for people to read: `10.0MB/s`, `500 iops`, or `10.0MB/s and 500 iops`.
pub fn show_floor(bytes_per_s: Option<u64>, iops: Option<u64>) -> String {
    let parts = [bytes_per_s.map(berth_units::show_rate), iops.map(|iops| format!("{iops} iops"))];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" and ")
}

/// What a disk does in a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct DiskSpeed {
    /// Bytes read, in large requests.
    #[n(0)]
    pub read_bytes_per_s: u64,
    /// Bytes written durably, in large requests.
    #[n(1)]
    pub write_bytes_per_s: u64,
    /// Small reads.
    #[n(2)]
    pub reads_per_s: u64,
    /// Small durable writes.
    #[n(3)]
    pub writes_per_s: u64,
}

#[cfg(feature = "slots")]
impl From<DiskSpeed> for berth_slots::Speed {
    fn from(speed: DiskSpeed) -> Self {
        Self {
            read_bytes: speed.read_bytes_per_s as f64,
            write_bytes: speed.write_bytes_per_s as f64,
            reads: speed.reads_per_s as f64,
            writes: speed.writes_per_s as f64,
        }
    }
}

#[cfg(feature = "slots")]
impl From<berth_slots::Speed> for DiskSpeed {
    fn from(speed: berth_slots::Speed) -> Self {
        let whole = |rate: f64| (rate as u64).max(1);
        Self {
            read_bytes_per_s: whole(speed.read_bytes),
            write_bytes_per_s: whole(speed.write_bytes),
            reads_per_s: whole(speed.reads),
            writes_per_s: whole(speed.writes),
        }
    }
}

/// A locker's part of one disk's time.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[non_exhaustive]
pub struct SlotOwner {
    /// The locker.
    #[n(0)]
    pub locker: String,
    /// How many of the disk's 16 slots it owns.
    #[n(1)]
    pub slots: f64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_booked_to_end_before_its_deadline() {
        let burst = Reservation::Burst(1_000_000_000, Duration::from_millis(10_500));
        assert_eq!(burst.bytes_per_s(), 100_000_000);
        assert!(Reservation::Burst(1, Duration::from_millis(999)).check().is_err());
        assert_eq!(Reservation::Burst(u64::MAX, Duration::from_secs(1)).bytes_per_s(), u64::MAX);
    }
}
