//! The `types` that a table's fields can have, and how a caller's records `conform` to them.

pub mod conform;
pub mod types;

pub const FIELDS_MAX: usize = 1024;
