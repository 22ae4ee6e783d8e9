//! Why a file could not be read or written.

use std::io;

use arrow_schema::ArrowError;
use parquet::errors::ParquetError;

use crate::Format;

/// The result of a call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The messages name the flags of `berth table import`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system failed a read or a write.
    #[error("input or output failed")]
    Io(#[from] io::Error),
    /// A line of a text file is malformed, ambiguous, or does not fit its types.
    #[error("line {line}: {problem}")]
    Line {
        /// Counted from 1. For a record of several lines, its first.
        line: u64,
        /// What is wrong, and the flag that settles it.
        problem: String,
    },
    /// A text file has bytes that are not text in its encoding.
    #[error(
        "line {line}: the text is not {encoding}; name the file's encoding with --encoding, such \
         as windows-1252, windows-1251, shift_jis or gbk"
    )]
    Encoding {
        /// Counted from 1.
        line: u64,
        /// The encoding that was tried.
        encoding: &'static str,
    },
    /// The file has too many fields, or too long a record.
    #[error("{0}")]
    Limit(String),
    /// The options, the names, the types or the kind of file cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The Parquet or Arrow library refused the data.
    #[error("bad {format} data: {problem}")]
    Malformed {
        /// The format that was read or written.
        format: Format,
        /// What the library said.
        problem: String,
    },
}

impl Error {
    pub(crate) fn at(line: u64, problem: impl Into<String>) -> Self {
        Self::Line { line, problem: problem.into() }
    }

    pub(crate) fn malformed(format: Format, problem: impl ToString) -> Self {
        Self::Malformed { format, problem: problem.to_string() }
    }

    pub(crate) fn arrow(error: ArrowError) -> Self {
        match error {
            ArrowError::IoError(_, error) => Self::io_in(Format::Arrow, error),
            other => Self::malformed(Format::Arrow, other),
        }
    }

    pub(crate) fn parquet(error: ParquetError) -> Self {
        match error {
            ParquetError::External(error) => match error.downcast::<io::Error>() {
                Ok(error) => Self::io_in(Format::Parquet, *error),
                Err(other) => Self::malformed(Format::Parquet, other),
            },
            ParquetError::General(problem) => Self::malformed(Format::Parquet, problem),
            other => Self::malformed(Format::Parquet, other),
        }
    }

    /// An error from Parquet's reader of batches, which passes its errors on as text.
    pub(crate) fn parquet_batch(error: ArrowError) -> Self {
        match error {
            ArrowError::ParquetError(text) => {
                Self::malformed(Format::Parquet, text.trim_start_matches("Parquet error: "))
            }
            other => Self::malformed(Format::Parquet, other),
        }
    }

    fn io_in(format: Format, error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::malformed(format, "the file is cut short"),
            _ => Self::Io(error),
        }
    }
}

/// A user's text for a message: in quotes, short, and with no control characters.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(48) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Such as `1 value` or `2 values`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
