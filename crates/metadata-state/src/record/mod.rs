//! The stored format: the type of every record, and of the commands in the Raft log.
//!
//! A number that has been given to a field or a variant is kept for good, and a new field stays
//! `None` until its format version is active. `docs/formats.md` describes the result.
//!
//! What the API reports (`LockerInfo`, `ScrubReport` and the like) is converted from these types
//! and never stored in a record, so a new field there is no change of format. Records do hold
//! values that a client's change brings, such as `Attributes`, `Labels` and `Schema`. Those are in
//! the Raft log too, so they are part of the format anyway.

mod access;
mod audit;
mod collection;
mod command;
mod disk;
mod encryption;
mod function;
mod globals;
mod history;
mod job;
mod lifecycle;
mod listed;
mod locker;
mod memberships;
mod merge;
mod multipart;
mod object;
mod overhead;
mod overwrite;
mod piece;
mod policy;
mod repair;
mod session;
mod shards;
mod shared;
mod stored_locker;

pub use access::*;
pub use audit::*;
pub use collection::*;
pub use command::*;
pub use disk::*;
pub use encryption::*;
pub use function::*;
pub use globals::*;
pub use history::*;
pub use job::*;
pub use lifecycle::*;
pub use listed::*;
pub use locker::*;
pub use memberships::*;
pub use merge::*;
pub use multipart::*;
pub use object::*;
pub use overhead::*;
pub use overwrite::*;
pub use piece::*;
pub use policy::*;
pub use repair::*;
pub use session::*;
pub use shards::*;
pub use shared::*;
