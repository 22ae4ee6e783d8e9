//! Whole members, in one process, over a network in memory.

#![allow(clippy::unwrap_used)]

mod audit;
mod crash;
mod handover;
mod harness;
mod membership;
mod recovery;
mod replication;
mod speed;
