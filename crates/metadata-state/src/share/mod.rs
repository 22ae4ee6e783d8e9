//! Lets several objects hold the same bytes.
//!
//! A piece starts out private: its disks are in the extents of one map. Copying that map makes
//! something shared, and it never becomes private again.
//!
//! - An inline map is copied, and each of its pieces gets a record of its own that counts them.
//! - A larger map's extent records get a count, so its copy costs the same at any size. A holder
//!   that wants to change them while there are others first gets a `duplicate`, in which each
//!   piece is counted.
//! - A part of an upload that is copied from a range gets a count on each piece there. So a shared
//!   piece, unlike a private one, may be at any offset of a map, and at several.
//!
//! So a piece only ever moves on: from an object's record or extents, to shared extent records, to
//! a record of its own. Repair, scrub and the search for orphans read those in that order.

pub mod borrowers;
pub(crate) mod duplicate;
pub(crate) mod maps;
pub(crate) mod pieces;
