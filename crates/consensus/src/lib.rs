//! An ordered map of bytes, replicated by Raft, that changes only by deterministic commands.
//!
//! The caller supplies the meaning of a command ([`Apply`]) and a way to reach the other members
//! ([`Transport`]). [`Consensus`] does the rest: the log, snapshots, recovery, founding the cluster,
//! replacing a member that lost its data, and fencing one whose state cannot be trusted.
//! `docs/consensus.md` gives the rules.
//!
//! This crate is internal to Berth: programs use `berth-client`.

mod audit;
mod barrier;
mod config;
mod consensus;
mod error;
mod export;
mod founding;
mod frames;
mod handover;
mod identity;
mod inbound;
mod log;
mod membership;
mod message;
mod network;
mod proposals;
mod record;
mod recovery;
mod state_machine;
mod status;
mod store;
mod transfer;
mod types;
mod upkeep;
mod view;

pub use audit::Fenced;
pub use config::{Config, Software};
pub use consensus::Consensus;
pub use error::{Error, Refused};
pub use export::Changes;
pub use message::MAX_MESSAGE_BYTES;
pub use network::Transport;
pub use proposals::MAX_COMMAND_BYTES;
pub use status::{Member, Status};
pub use transfer::check_snapshot;
pub use view::{Apply, Txn, View};
