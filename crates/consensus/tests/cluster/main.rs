//! Whole members, in one process, over a network in memory.

#![allow(clippy::unwrap_used)]

mod crash;
mod harness;
mod membership;
mod recovery;
mod replication;
mod speed;
