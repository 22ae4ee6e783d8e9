//! What a client and an osd-node send each other: the `plan` of a query, and the records or the
//! `tally` that answer it.

pub mod plan;
pub mod tally;
