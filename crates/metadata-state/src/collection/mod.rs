//! Collections: lists of objects, and maps from keys to lists.
//!
//! References run both ways. An object knows the lists that hold it, and a list knows the maps that
//! hold it, so that deleting either takes it out of those without a search.

mod contents;
pub mod lifecycle;
pub(crate) mod lists;
pub mod maps;
