//! The node's side of the heartbeat: it reports to the leader, and does what the leader says.

pub mod heartbeat;
mod monitor;
mod report;
