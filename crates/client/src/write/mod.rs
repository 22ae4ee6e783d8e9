//! The write path: bytes become pieces on disks, and one commit makes those part of an object.
//!
//! 1. A write starts in `in_memory.rs` if its bytes are all at hand, or else in `stream.rs`.
//! 2. `chain.rs` finds the functions that it goes through, which decide where it may be cut.
//! 3. `upload.rs` cuts it into stripes, and keeps several on their way.
//! 4. `piece.rs` sends each to its disks, under a lease, and gets their receipts.
//! 5. `upload.rs` also stages a long write's receipts with the leader, in batches. `draft.rs`
//!    abandons them if the write is dropped.
//! 6. `commit.rs` sends the one change that makes the pieces into the write's [`Goal`].

mod chain;
mod commit;
mod draft;
mod in_memory;
mod piece;
mod stream;
mod upload;

pub use chain::{AskLeader, WriteChain};
pub use commit::{Committed, Goal, retry_while_busy};
pub use draft::Staging;
pub use in_memory::from_bytes;
pub use stream::{Writer, from_reader};
#[cfg(feature = "table")]
pub use upload::Upload;
