//! Multipart uploads.
//!
//! Each locker has a *parts namespace*: a second range of object records, which sorts just before
//! its own and which no listing shows. A part is an object there, so repair, scrub and backup cover
//! it like any other.

pub(crate) mod complete;
pub(crate) mod copy;
pub mod parts;
pub(crate) mod uploads;
