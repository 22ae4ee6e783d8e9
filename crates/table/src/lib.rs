//! Tables: their types, the layouts of a row group on a disk, and the scans that run there.
//!
//! A client cuts records into row groups with a [`Grouper`], and turns a question into a
//! [`Query`]. An osd-node answers it for one group with a [`Scan`]. A node trusts neither the
//! group nor the query: no input makes this crate panic.

mod array;
mod block;
mod bounds;
mod column;
mod conform;
mod error;
mod group;
mod grouper;
mod plain;
mod query;
mod scan;
mod shape;
#[cfg(test)]
mod tests;
mod types;
mod wide;

pub use conform::{conform, stored_schema};
pub use error::{Error, Result};
pub use group::RowGroup;
pub use grouper::Grouper;
pub use plain::{plain_group, plain_head};
pub use query::{Query, Totals, field_number, syntax};
pub use scan::{Running, Scan};
pub use shape::Layout;
pub use types::{fixed_length, parse_type, stored_type, type_name};
