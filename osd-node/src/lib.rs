//! Berth's osd-node: it stores pieces on a machine's disks, and serves them to whoever holds a
//! capability. It knows no names, and drops a piece only when the leader orders it.
//!
//! Each module imports only from those above it in this list:
//!
//! - `disk` is one disk: its engine, its queue and its accounts.
//! - `access` decides whether a capability still holds, and whether a locker is within its limit.
//! - `node` is what all requests share, and `metrics` what Prometheus sees of it.
//! - `piece` writes and reads pieces as they are stored.
//! - `functions` runs those bytes through a locker's functions.
//! - `request` takes a request from its admission to its response. A reader starts there.
//! - `control` reports to the leader, and does what the leader says.
//! - `server` starts and stops all that.
//!
//! This crate is internal to Berth.

mod access;
mod config;
mod control;
mod disk;
mod functions;
mod metrics;
mod node;
mod piece;
mod request;
mod server;

pub use config::Config;
pub use disk::DiskConfig;
pub use functions::budget::default_function_budget;
pub use server::run;
