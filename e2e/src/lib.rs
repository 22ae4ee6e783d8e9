//! Starts clusters of the real `berth` binary on loopback, for tests and benchmarks.
//!
//! Build the binary first (`cargo build -p berth`), or name one in `BERTH_BIN`. Whatever goes wrong
//! here panics, and a [`Cluster`] that is dropped by a panic prints its servers' logs.

mod binary;
mod cluster;
mod http;
pub mod large_records;
mod loop_devices;
mod ports;
mod process;
pub mod s3;
mod server;
mod setup;
mod wait;

pub use binary::{berth, berth_at, built, released};
pub use cluster::Cluster;
pub use loop_devices::{LoopDevices, Throttle};
pub use process::{Process, allow_many_files};
pub use rustix::process::Signal;
pub use server::Server;
pub use setup::Setup;
pub use wait::{PATIENCE, until, until_blocking};
