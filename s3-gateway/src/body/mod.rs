//! Reads a request's body as a stream, and checks its length, hashes and signatures at the end.

pub mod chunks;
pub mod incoming;
