//! Tables: finding row groups by record, and appending or replacing them.
//!
//! A table is put, deleted and read as bytes like any object. `extent::row_index` says where its
//! row groups lie.

pub mod row_groups;
pub(crate) mod row_splice;

use berth_types::{Error, ErrorKind};

/// The error for a client whose table has been replaced, or updated under it.
fn table_changed(name: &str) -> Error {
    ErrorKind::Changed
        .because(format!("table {name:?} has changed since it was opened: open it again"))
}
