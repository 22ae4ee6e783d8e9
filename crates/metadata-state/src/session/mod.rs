//! A client's session, and the unfinished writes that it owns.
//!
//! A write takes piece ids from a lease ([`leases`]) and sends its bytes to the disks. A large one
//! gathers its pieces in a draft (`drafts`). When the session ends (`sessions`), whatever it has
//! not committed is freed.

pub(crate) mod drafts;
pub mod exactly_once;
pub mod leases;
mod new_pieces;
pub(crate) mod sessions;
pub(crate) mod stranded;
