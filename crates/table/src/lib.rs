//! Tables: their types, the layouts of a row group on a disk, and the scans that run there.

mod error;
mod types;

pub use error::{Error, Result};
pub use types::{parse_type, stored_type, type_name};
