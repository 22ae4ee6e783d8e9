//! Berth's metadata server: the names, extent maps, keys and leases of a cluster, kept by Raft.
//!
//! `state` decides, with no I/O. The other modules are the leader's side: they check callers, choose
//! disks, sign capabilities and keep the cluster's time. This crate is internal to Berth.

mod accesses;
mod admin;
mod authenticate;
mod capabilities;
mod code;
mod delivery;
mod heartbeat;
mod limits;
mod member;
mod merge_plan;
mod merger;
mod metrics;
mod pages;
mod peers;
mod placement;
mod reads;
mod repair;
mod replies;
mod scrub;
mod server;
mod service;
mod sightings;
mod status;
mod upgrade;
mod upkeep;

pub use server::{Config, run};
