//! The state's part in repair and scrub.
//!
//! There is no index from piece to object, so the leader walks the records a page at a time, while
//! they go on changing. [`walk`] meets every piece of every object. [`orphans`] gathers every id
//! that any record accounts for. `copies` records where repair has put a piece, and `recodes` its
//! shards.

pub(crate) mod copies;
pub mod holders;
pub mod orphans;
pub(crate) mod recodes;
pub mod walk;
