//! The calls of a multipart upload, from its start to its completion or abort.

pub mod complete;
pub mod upload;
