//! The process that a command runs in: its threads, its signals, and its tie to `berth dev`.

pub mod parent;
pub mod signals;
pub mod threads;
