//! Reads and writes the files that tables are imported from and exported to: CSV, JSON Lines,
//! Parquet and Arrow. [`Import`] turns a file into record batches, and [`Export`] does the reverse.

mod convention;
mod error;
mod export;
mod format;
mod import;
mod limits;
mod value;

pub use error::{Error, Result};
pub use export::Export;
pub use format::Format;
pub use import::{Import, ImportOptions, Quotes};
pub use value::{DateOrder, cell_text};
