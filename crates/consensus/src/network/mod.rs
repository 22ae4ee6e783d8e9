//! The messages between members: `outbound` sends them, `inbound` answers them, and `transfer`
//! moves a snapshot in chunks.

pub(crate) mod inbound;
pub(crate) mod message;
mod outbound;
pub(crate) mod transfer;

pub(crate) use outbound::Network;
pub use outbound::Transport;
