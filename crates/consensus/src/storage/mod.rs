//! What a member keeps in its directory: who it is, the Raft log, and the map that the log has
//! made.
//!
//! `frames` and `record` define the formats, and `state_machine` joins the map to openraft.

pub(crate) mod frames;
pub(crate) mod identity;
pub(crate) mod log;
pub(crate) mod map;
pub(crate) mod record;
pub(crate) mod state_machine;
