//! One disk's store of immutable, checksummed pieces, on a raw block device or in a file.
//!
//! An [`Engine`] answers a write only once it is durable, and never returns bytes that fail
//! their checksum. `docs/engine.md` gives the on-disk format and why it survives a power cut.
//!
//! A request goes from `engine` through `queue` to one of the `workers`, which serves it with
//! `read`, or with `group_commit` and `store`, on a [`Device`].
//!
//! This crate is internal to Berth: programs use `berth-client`.

mod blocks;
mod contents;
pub mod device;
mod disk;
mod engine;
mod error;
mod format;
mod free_list;
mod geometry;
mod group_commit;
mod id;
mod index;
mod onode;
mod options;
mod packed_set;
mod pending;
mod queue;
mod read;
mod recovery;
mod slot_map;
mod space;
mod store;
mod superblock;
mod table;
mod workers;

pub use blocks::Unverified;
pub use contents::{Contents, probe};
pub use device::{Device, SimulatedDevice};
pub use engine::Engine;
pub use error::{Error, Result};
pub use id::{Identity, OnodeId, PIECE_MAX_BYTES, PieceId};
pub use index::Piece;
pub use options::{IoBackend, Options};
pub use pending::Pending;
pub use store::Stats;
