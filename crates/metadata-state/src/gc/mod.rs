//! Garbage collection: runs the jobs that are due, in bounded steps between clients' changes.

pub mod collect;
pub mod purge;
