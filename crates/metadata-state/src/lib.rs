//! The metadata server's state machine: plain functions from a command and records to records and
//! an answer.
//!
//! Nothing here reads a clock, a socket or a random number, so every member computes the same. A
//! command that is refused changes nothing. Start at [`apply()`], which names the handler of every
//! command.
//!
//! The state has two halves. [`ClusterState`] has the clock, keys, disks and lockers' settings.
//! [`LockerState`] has what is inside the lockers. It may read the first half, and changes it only
//! through the [`Seam`](cluster::seam::Seam).
//!
//! The modules are layers, listed here from the bottom. Each imports only from those before it,
//! and `tests/layers.rs` holds them to that.
//!
//! | layer | job |
//! |---|---|
//! | `record` | the stored format: the type of every record and command |
//! | `keyspace` | where each type of record is kept, and what walks, restore and purge do with it |
//! | `cluster` | the cluster's half: time, keys, access, lockers' settings, disks, reservations |
//! | `locker` | the lockers' half, and finding an object or a collection in it |
//! | `policy` | what policies, ACLs and a temporary key's limits make of a request |
//! | `extent` | extent maps, and freeing the pieces that leave them |
//! | `share` | letting several objects hold the same pieces |
//! | `history` | keeping what a change would destroy, for versions and snapshots; locks |
//! | `function` | added functions, attachments, and the chain that a write goes through |
//! | `session` | exactly-once changes, and a client's leases and drafts |
//! | `object` | put, splice, copy, delete, read, attributes and merging |
//! | `multipart` | multipart uploads |
//! | `table` | finding and changing a table's row groups |
//! | `collection` | lists and maps |
//! | `snapshot` | taking, comparing, restoring and deleting snapshots; clones |
//! | `lifecycle` | rules that expire objects, or move them to another tier |
//! | `listing` | pages of any listing |
//! | `repair` | the walks over all pieces, and changes to where a piece is kept |
//! | `overhead` | counting what a locker holds beside its objects' bytes, and its allowance |
//! | `gc` | running the jobs that are due, and purging a deleted locker |
//! | `restore` | loading a backup |
//! | `audit` | the event that a change is in the audit log, and the stored history of those |
//! | `apply` | from a command to its handler |
//! | `invariants` | what is true after every command, and a checker of it for the tests |
//! | `tests` | the state machine against a model |
//!
//! This crate is internal to Berth: programs use `berth-client`.

#![allow(missing_docs, reason = "the crate is internal, and documents what a name does not say")]

mod apply;
pub mod audit;
pub mod cluster;
pub mod collection;
mod extent;
pub mod function;
mod gc;
mod history;
#[cfg(test)]
mod invariants;
pub mod keyspace;
pub mod lifecycle;
pub mod listing;
pub mod locker;
pub mod multipart;
pub mod object;
mod overhead;
pub mod policy;
pub mod record;
pub mod repair;
mod restore;
pub mod session;
pub mod share;
mod snapshot;
pub mod table;
#[cfg(test)]
mod tests;

pub use apply::{apply, apply_observed};
pub use cluster::ClusterState;
pub use locker::{LockerState, State};
