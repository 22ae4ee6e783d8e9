//! What tenants, lockers and objects have lately used, and what devices have written. It is kept in
//! the leader's memory only, so a new leader starts from nothing.

mod accesses;
mod bursts;
mod delivery;
mod footprints;
mod queues;
mod rate_limit;
pub mod sustained;
mod traffic;
mod uncommitted;

use std::sync::Arc;

use berth_metadata_state::record::Locker;
use berth_types::locker::LockerInfo;
use berth_types::reservation::Reservation;
use tokio::time::Instant;

use self::accesses::Accesses;
use self::bursts::BurstWatch;
pub use self::bursts::{BurstTerms, Moment};
use self::delivery::Delivery;
pub use self::delivery::LastSecond;
pub use self::footprints::{Footprint, Footprints};
pub use self::queues::{ChangeTurn, Queues};
use self::rate_limit::RateLimits;
use self::sustained::WriteRates;
use self::traffic::Traffic;
pub use self::uncommitted::Reporter;
use self::uncommitted::Uncommitted;

pub struct Accounts {
    pub accesses: Accesses,
    pub bursts: BurstWatch,
    pub delivery: Delivery,
    pub footprints: Arc<Footprints>,
    pub write_rates: WriteRates,
    pub rate_limits: RateLimits,
    pub queues: Queues,
    pub traffic: Traffic,
    pub uncommitted: Uncommitted,
    started: Instant,
}

impl Accounts {
    pub fn new() -> Self {
        Self {
            accesses: Accesses::new(),
            bursts: BurstWatch::default(),
            delivery: Delivery::default(),
            footprints: Arc::default(),
            write_rates: WriteRates::default(),
            rate_limits: RateLimits::default(),
            queues: Queues::new(),
            traffic: Traffic::default(),
            uncommitted: Uncommitted::default(),
            started: Instant::now(),
        }
    }

    /// The accounts' clock, in seconds since this member started.
    pub fn now(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Counts a read or a write of an object.
    pub fn record_access(&self, locker: &str, name: &str, bytes: u64) {
        self.accesses.record(locker, name, bytes, self.now());
    }

    /// A locker as users see it: what the state holds, and what the disks have lately delivered.
    pub fn locker_info(&self, locker: Locker, placement_epoch: u64) -> LockerInfo {
        let mut info = locker.info();
        (info.raw_bytes, info.converting_bytes) = self.footprints.of(&locker, placement_epoch);
        if let Some(bytes) = &mut info.overhead_bytes {
            *bytes += self.uncommitted.bytes(locker.id);
        }
        (info.delivered_bytes_per_s, info.missed_seconds) = self.delivery.of(locker.id, self.now());
        if let Some(Reservation::Burst(..)) = info.reservation {
            info.bursts = Some(self.bursts.of(locker.id));
        }
        info
    }
}
