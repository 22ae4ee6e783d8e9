//! Tables: their types, the layouts of a row group on a disk, and the scans that run there.
//!
//! A client cuts records into row groups with a [`RowGroupCutter`], and turns a question into a
//! [`Query`]. An osd-node answers it for one row group with a [`Scan`]. A node trusts neither the
//! row group nor the query: no input makes this crate panic.
//!
//! Each module uses only those before it: `schema`, `column`, `wire`, `row_group`, and then a
//! node's `scan` and `plain`, or a client's `syntax` and `query`.

mod column;
mod error;
mod plain;
mod query;
mod row_group;
mod scan;
mod schema;
pub mod syntax;
#[cfg(test)]
mod tests;
mod wire;

pub use error::{Error, Result};
pub use plain::{plain_head, plain_row_group};
pub use query::{Query, Totals, field_number};
pub use row_group::RowGroup;
pub use row_group::cutter::RowGroupCutter;
pub use row_group::shape::Layout;
pub use scan::{Running, Scan};
pub use schema::conform::{conform, stored_schema};
pub use schema::types::{fixed_length, parse_type, stored_type, type_name};
