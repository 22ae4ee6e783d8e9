//! Which changes each kind of object takes. Any object can be deleted, and a function is replaced
//! only by a put that brings the leader's `Code`.

use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::{Error, ErrorKind, Result};

use crate::record::{Locker, Object, ObjectKind, Piece};

/// A change to an object, as far as its kind matters.
#[derive(Clone, Copy)]
pub enum Edit {
    /// Making or replacing all of it, with bytes or a table.
    Whole,
    /// A write at an offset, an append or a truncation.
    Splice,
    /// A change to its attributes, headers, tags or attached functions.
    Metadata,
}

/// Checks that `object` takes this edit. One that does not exist yet counts as what its locker
/// holds.
pub fn check(locker: &Locker, name: &str, object: Option<&Object>, edit: Edit) -> Result<()> {
    let Some(object) = object else { return require_data_locker(locker) };
    match (&object.kind, edit) {
        (ObjectKind::Bytes, Edit::Whole | Edit::Splice | Edit::Metadata) => Ok(()),
        (ObjectKind::Table(_), Edit::Whole | Edit::Metadata) => Ok(()),
        (ObjectKind::Table(_), Edit::Splice) => Err(ErrorKind::Invalid.because(format!(
            "{name:?} is a table: append or update its records, or replace it whole"
        ))),
        (ObjectKind::Function(_), _) => Err(functions_are_put_whole()),
    }
}

/// Refuses the functions' locker.
pub fn require_data_locker(locker: &Locker) -> Result<()> {
    if locker.holds_functions() { Err(functions_are_put_whole()) } else { Ok(()) }
}

/// The leader checks a function's code and attributes when it is put, so nothing else may change
/// them.
fn functions_are_put_whole() -> Error {
    ErrorKind::Invalid.because(format!(
        "locker {FUNCTIONS_LOCKER} holds the cluster's functions: its objects are put \
         whole (16 MiB at most), read and deleted, and it takes no other change"
    ))
}

/// The refusal of row groups outside a table, and of a table without them.
pub fn not_a_table() -> Error {
    ErrorKind::Invalid.because("row groups and a schema belong together, in a table")
}

pub fn require_no_row_groups(pieces: &[Piece]) -> Result<()> {
    if pieces.iter().any(|piece| piece.row_group.is_some()) { Err(not_a_table()) } else { Ok(()) }
}
