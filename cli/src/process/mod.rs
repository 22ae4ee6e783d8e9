//! The process that a command runs in: its threads, its memory, its signals, and its tie to `berth
//! dev`.

pub mod memory;
pub mod parent;
pub mod signals;
pub mod threads;
