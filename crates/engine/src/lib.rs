//! One disk's store of immutable, checksummed pieces, on a raw block device or in a file.
//!
//! An [`Engine`] answers a write only once it is durable, and never returns bytes that fail
//! their checksum. `docs/engine.md` gives the on-disk format and why it survives a power cut.
//!
//! A request goes from `engine` through `requests`, whose threads serve it with `store`. That takes
//! blocks from `space`, and writes the records of `ondisk` to a [`Device`].
//!
//! This crate is internal to Berth: programs use `berth-client`.

pub mod device;
mod disk;
mod engine;
mod error;
mod id;
mod index;
mod ondisk;
mod options;
mod packed_set;
mod requests;
mod space;
mod store;

pub use device::{Device, SimulatedDevice};
pub use engine::Engine;
pub use error::{Error, Result};
pub use id::{Identity, OnodeId, PIECE_MAX_BYTES, PieceId};
pub use index::Piece;
pub use ondisk::contents::{Contents, probe};
pub use options::{IoBackend, Options};
pub use requests::pending::Pending;
pub use store::Stats;
pub use store::blocks::Unverified;
