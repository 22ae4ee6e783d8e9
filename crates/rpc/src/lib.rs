//! Sends requests to the right server: to the metadata server that leads, to one osd-node, or to
//! whichever replicas or shards of a piece give the right bytes.
//!
//! This crate is internal to Berth: programs use `berth-client`.

pub mod backoff;
mod behalf;
pub mod fetch;
mod hedging;
pub mod leader;
pub mod osd;
mod pool;
pub mod quorum;
pub mod shards;
pub mod stalls;

pub use pool::OsdPool;
