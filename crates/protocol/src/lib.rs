//! What Berth's clients and servers say to each other. Each request is a struct that names the type
//! of its response, through [`Request`]. Sending one is the job of `berth-rpc`.
//!
//! This crate is internal to Berth: programs use `berth-client`.

// Declared first: the modules below use its macro.
#[macro_use]
mod request;

pub mod backup;
pub mod heartbeat;
pub mod metadata;
pub mod osd;
pub mod overhead;
pub mod read;
pub mod write;

pub use request::Request;
