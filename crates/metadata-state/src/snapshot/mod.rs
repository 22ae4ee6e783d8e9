//! Snapshots of a locker, and the clones and restores that are made from them.
//!
//! `locker::kept` says how a snapshot is stored, and `locker::view` reads one.

pub(crate) mod clone;
pub(crate) mod diff;
pub(crate) mod fill;
pub(crate) mod lifecycle;
pub(crate) mod schedule;
pub(crate) mod sweep;
