//! Runs pieces through a locker's functions.
//!
//! A disk's credit is shared by all lockers, so none is held while a function runs. The bytes count
//! against the tenant's share of the functions' memory instead.

pub mod budget;
pub mod chain;
pub mod codec;

use berth_types::{Error, ErrorKind};

/// Turns an error about a row group into one for a caller.
pub fn table_error(error: berth_table::Error) -> Error {
    match error {
        berth_table::Error::Checksum(_) => ErrorKind::Corrupt.because(error.to_string()),
        _ => ErrorKind::Invalid.because(error.to_string()),
    }
}
