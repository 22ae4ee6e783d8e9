//! The arithmetic of erasure coding, with no I/O.
//!
//! A piece's stored bytes are cut into K contiguous data shards, so a range of the piece is a range
//! of one shard or of a few. [`Coder`] makes any shard from any K others, and [`bands`] says which
//! bytes of which shards a range needs.
//!
//! This crate is internal to Berth: programs use `berth-client`.

mod bands;
mod coder;

pub use bands::{Band, bands};
pub use coder::{Coder, join};
