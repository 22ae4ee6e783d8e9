//! What a client keeps between calls: its connections, its session, its write leases and its cache.
//!
//! [`Cluster`] holds all of that, and every request to the leader goes through it.

mod cache;
mod cluster;
mod config;
mod lease;
mod opening;
mod session;

pub use cache::Cache;
pub use cluster::{Cluster, STREAMS_MAX};
pub use config::Config;
pub use lease::{Lease, LeaseFor, Placement, Redundancy};
pub use session::{Session, as_not_made};
