//! An ordered map of bytes, replicated by Raft, that changes only by deterministic commands.
//!
//! The caller supplies the meaning of a command ([`Apply`]) and a way to reach the other members
//! ([`Transport`]). [`Consensus`] does the rest: the log, snapshots, recovery, founding the
//! cluster, replacing a member that lost its data, and fencing one whose state cannot be trusted.
//! `docs/consensus.md` gives the rules.
//!
//! Start at `consensus`, which puts a member together. A command goes from `requests` through
//! openraft to `storage`, and over `network` to the other members.
//!
//! This crate is internal to Berth: programs use `berth-client`.

mod audit;
mod background;
mod config;
mod consensus;
mod error;
mod membership;
mod network;
mod recovery;
mod requests;
mod status;
mod storage;
mod types;
mod volume;

pub use audit::Fenced;
pub use berth_ordered_map::{Apply, ObservedApply, Txn, View};
pub use config::{Config, Software};
pub use consensus::Consensus;
pub use error::{Error, Refused};
pub use network::Transport;
pub use network::message::MAX_MESSAGE_BYTES;
pub use network::transfer::check_snapshot;
pub use requests::export::Changes;
pub use requests::proposals::MAX_COMMAND_BYTES;
pub use status::{Member, Status};
pub use volume::Volume;
