//! Clients that record what they saw while a cluster is being broken, and the checks on that.
//!
//! `berth-simulate` runs the real servers on a simulated network, clock and disks, from a seed.
//! `berth-chaos` runs real processes in network namespaces. `docs/testing.md` describes both.

pub mod checks;
mod form;
mod history;
mod inspector;
mod workload;

pub use form::{Coding, Form, scheme};
pub use inspector::{Counts, Inspector};
pub use workload::aging::Aging;
pub use workload::{Archive, LOCKER, Role, Workload};

/// A description of a promise that the cluster broke.
pub type Violation = String;
