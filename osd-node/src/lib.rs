//! Berth's osd-node: it stores pieces on a machine's disks, and serves them to whoever holds a
//! capability. It knows no names, and drops a piece only when the leader orders it.
//!
//! This crate is internal to Berth.

mod check;
mod coding;
mod device;
mod disk;
mod filter;
mod functions;
mod gate;
mod heartbeat;
mod input;
mod ledger;
mod limits;
mod measure;
mod metrics;
mod monitor;
mod node;
mod queue;
mod read;
mod scan;
mod server;
mod service;
mod write;

pub use disk::DiskConfig;
pub use server::{Config, run};
