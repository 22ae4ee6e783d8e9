//! The records on a disk, and where they lie. `docs/engine.md` gives their bytes.

pub mod contents;
pub mod geometry;
pub mod onode;
pub mod onode_pages;
pub mod superblock;
