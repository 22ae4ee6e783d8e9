//! The buffers that carry object bytes from a client to a device and back.
//!
//! [`AlignedBuf`] is memory that a socket can fill and direct I/O can use without a copy.
//! [`Checked`] is bytes together with their CRC32C.
//!
//! This crate is internal to Berth: programs use `berth-client`.

mod aligned;
mod checked;
mod slab;

pub use aligned::{ALIGNMENT, AlignedBuf};
pub use checked::{Checked, ChecksumMismatch, crc32c};
