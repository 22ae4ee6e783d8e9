//! Reads a request's body as a stream, and checks its length, hashes and signatures at the end.

mod chunks;
pub mod digest;
pub mod incoming;
pub mod md5_lanes;
pub mod payload;
