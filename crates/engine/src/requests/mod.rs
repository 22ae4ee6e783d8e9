//! How requests wait, and the threads that serve them.

pub mod group_commit;
pub mod pending;
pub mod queue;
pub mod workers;
