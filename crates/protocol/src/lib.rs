//! What Berth's clients and servers say to each other, and the transport that carries it.
//!
//! This crate is internal to Berth: programs use `berth-client`, which re-exports the types that
//! they need. Only those are kept stable.

// Declared first: the modules below use its macro.
#[macro_use]
mod coded;

pub mod attribute;
pub mod backup;
pub mod capability;
pub mod codec;
pub mod collection;
pub mod error;
pub mod fetch;
pub mod function;
pub mod health;
pub mod heartbeat;
pub mod id;
pub mod key;
pub mod leader;
pub mod limits;
pub mod locker;
pub mod metadata;
#[cfg(feature = "server")]
pub mod meter;
pub mod object;
pub mod osd;
pub mod reservation;
pub mod s3;
pub mod secret;
pub mod status;
pub mod table;
pub mod transport;
pub mod version;

pub use error::{Error, ErrorKind, Result};
