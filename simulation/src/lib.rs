//! Clients that record what they saw while a cluster is being broken, and the checks on that.
//!
//! `berth-simulate` runs the real servers on a simulated network, clock and disks, from a seed.
//! `berth-chaos` runs real processes in network namespaces. `docs/testing.md` describes both.

mod healing;
mod history;
mod workload;

pub use healing::{LOCKER, check_healed, create_locker};
pub use workload::Workload;

/// A broken promise, in words.
pub type Violation = String;
