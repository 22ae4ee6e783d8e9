//! What the caller asks of a member: to commit a command, to confirm a read, or to export the map.

pub(crate) mod barrier;
pub(crate) mod export;
pub(crate) mod proposals;
