//! How a disk's time is promised, shared out and predicted. No I/O: the caller passes the clock in.
//!
//! [`admission`] turns a bandwidth into slots on disks. On each disk, [`Credit`] decides whose
//! bytes may come in, and [`Scheduler`] whose request runs next. [`load`] estimates response times,
//! for placement. This crate is internal to Berth.

pub mod admission;
mod credit;
mod flow;
pub mod load;
mod pacer;
mod scheduler;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
mod speed;

pub use credit::{Credit, Grant};
pub use pacer::Pacer;
pub use scheduler::{Mode, Scheduler, Turn};
pub use speed::{Correction, Direction, Speed};

/// The slots in each second of a disk's time.
pub const SLOTS: u32 = 16;
/// The others are never reserved: they serve best-effort and background work.
pub const RESERVABLE_SLOTS: u32 = 14;
/// The length of a slot, in seconds.
pub const SLOT_SECONDS: f64 = 1.0 / SLOTS as f64;

/// Whose requests these are: a locker's, or the background's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId(pub u64);

/// A part of a disk's time, in microseconds of each second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(pub u32);

impl Share {
    /// One slot.
    pub const SLOT: Self = Self(1_000_000 / SLOTS);
    /// All that can be reserved on a disk.
    pub const RESERVABLE: Self = Self(Self::SLOT.0 * RESERVABLE_SLOTS);

    /// From 0 to 1.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / 1e6
    }

    /// From 0 to 16.
    pub fn slots(self) -> f64 {
        self.fraction() * f64::from(SLOTS)
    }
}
