//! The values that all parts of Berth share: ids, errors, limits, and what users see of lockers,
//! objects, keys and disks. It has no I/O and no cryptography.
//!
//! This crate is internal to Berth: programs use `berth-client`, which re-exports the types that
//! they need. Only those are kept stable.

// Declared first: the modules below use its macro.
#[macro_use]
mod words;

pub mod access;
pub mod attribute;
pub mod audit;
pub mod burst;
pub mod checkup;
pub mod codec;
pub mod collection;
pub mod encryption;
pub mod erasure;
pub mod error;
pub mod function;
pub mod health;
pub mod history;
pub mod id;
pub mod key;
pub mod lifecycle;
pub mod limits;
pub mod lock;
pub mod locker;
pub mod object;
pub mod quorum;
pub mod reservation;
pub mod s3;
pub mod snapshot;
pub mod space;
pub mod status;
pub mod table;
pub mod tenant;
pub mod topology;
pub mod version;

pub use error::{Error, ErrorKind, Result};
