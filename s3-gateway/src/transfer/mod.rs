//! Moves an object's bytes between a client and the cluster, within the transfer's window.

mod inflow;
mod outflow;
mod store;

pub use inflow::{Source, WRITE_MAX_BYTES};
pub use outflow::Outflow;
pub use store::{Destination, Stored, store};

/// The most that one transfer has on its way to or from the disks, when memory is not short.
const WINDOW_BYTES: u64 = 16 << 20;
