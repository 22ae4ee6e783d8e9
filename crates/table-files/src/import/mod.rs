//! Reads a file as record batches.
//!
//! [`Import::open`] unpacks the file if it is compressed, and finds its format. CSV and JSON are
//! `text`, whose types must be inferred. Parquet and Arrow are `binary`, and carry their own.

mod binary;
mod names;
mod options;
mod text;
mod unpack;

use std::fs::File;
use std::io::{self, Read, Seek};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;

use self::binary::{arrow, parquet};
pub use self::options::{ImportOptions, Quotes};
use crate::format::HEAD_BYTES;
use crate::{Error, Format, Result};

type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// A file being read, as an iterator over its batches. It ends after an error.
pub struct Import {
    schema: SchemaRef,
    notes: Vec<String>,
    batches: Batches,
}

impl Import {
    /// Finds the file's format and schema. For text, this reads the whole file once.
    ///
    /// A pipe is first copied to a temporary file, and gzip or zstd is unpacked into one.
    pub fn open(file: File, options: &ImportOptions) -> Result<Self> {
        options.check()?;
        let mut file = seekable(file)?;
        let mut head = head_of(&file)?;
        if let Some(plain) = unpack::unpacked(&file, &head, options.max_unpacked_bytes)? {
            head = head_of(&plain)?;
            file = plain;
        }
        match (Format::of_magic(&head)?, options.format) {
            (Some(found), Some(given)) if found != given => {
                Err(Error::Invalid(format!("the file is {found}, not {given}; use --from {found}")))
            }
            (Some(Format::Parquet), _) | (_, Some(Format::Parquet)) => parquet::open(file, options),
            (Some(Format::Arrow), _) | (_, Some(Format::Arrow)) => {
                arrow::open(file, &head, options)
            }
            _ => text::open(&file, &head, options),
        }
    }

    /// The schema of every batch. Its types are ones that `stored_type` gives.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// What was skipped or assumed, for the user to see. They are complete once the file is open.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }
}

impl Iterator for Import {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.batches.next();
        if !matches!(next, Some(Ok(_))) {
            self.batches = Box::new(std::iter::empty());
        }
        next
    }
}

impl std::fmt::Debug for Import {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Import").field("schema", &self.schema).finish_non_exhaustive()
    }
}

fn head_of(mut file: &File) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    file.take(HEAD_BYTES).read_to_end(&mut head)?;
    file.rewind()?;
    Ok(head)
}

/// A file that holds the rest of this one from its start, and can be read more than once.
fn seekable(mut file: File) -> io::Result<File> {
    if file.metadata()?.is_file() && file.stream_position()? == 0 {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}
