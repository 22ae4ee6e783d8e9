//! The calls of a multipart upload, from its start to its completion or abort.

pub mod complete;
pub mod list;
pub mod part;
mod part_list;
mod shared_part;
pub mod upload;
