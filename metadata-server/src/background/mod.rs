//! What the leader does unasked. Each task runs on every member, and is idle unless that one leads.

pub mod clock;
pub mod garbage;
pub mod key_uses;
pub mod lifecycle;
pub mod merge;
pub mod repair;
pub mod scrub;
pub mod silent_disks;
