//! The formats, and how to tell them apart.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::error::excerpt;
use crate::{Error, Result};

pub(crate) const ARROW_FILE_MAGIC: &[u8] = b"ARROW1\0\0";

/// How many of a file's first bytes tell its kind. A tar archive's mark ends there.
pub(crate) const HEAD_BYTES: u64 = 263;

/// Files that people mistake for tables, by their first bytes. One layer of gzip or zstd has been
/// taken off by the time that these are tried.
const FOREIGN: [(&[u8], &str); 7] = [
    (b"\x1f\x8b", "compressed twice; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed twice; unpack it first"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; unpack it first"),
    (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive; unpack it first"),
    (b"\xfd7zXZ\0", "compressed with xz; unpack it first"),
    (b"PK\x03\x04", "a workbook or a ZIP archive; save it as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
];

/// A kind of file that holds a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Delimited text, with commas or another delimiter.
    Csv,
    /// One JSON object a line. An array of objects is read as this too.
    JsonLines,
    /// Apache Parquet.
    Parquet,
    /// Arrow IPC. The file and stream forms are read, and the file form is written.
    Arrow,
}

impl Format {
    /// The format that a path's extension names, in any letter case.
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "csv" | "tsv" => Some(Self::Csv),
            "jsonl" | "ndjson" => Some(Self::JsonLines),
            "parquet" | "pq" => Some(Self::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => Some(Self::Arrow),
            _ => None,
        }
    }

    /// The binary format of a file that starts so, or `None` for text.
    pub(crate) fn of_magic(head: &[u8]) -> Result<Option<Self>> {
        let foreign = match head {
            [b'B', b'Z', b'h', _, rest @ ..] if rest.starts_with(b"1AY&SY") => {
                Some("compressed with bzip2; unpack it first")
            }
            _ if head.get(256..262) == Some(b"\0ustar") => Some("a tar archive; unpack it first"),
            _ => FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)).map(|(_, what)| *what),
        };
        if let Some(what) = foreign {
            return Err(Error::Invalid(format!("the file is {what}")));
        }
        // PAR1 could also start a column's name, but then no control character follows.
        let is_binary = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
        Ok(if head.starts_with(b"PAR1") && head.iter().take(16).any(is_binary) {
            Some(Self::Parquet)
        } else if head.starts_with(ARROW_FILE_MAGIC) || head.starts_with(&[0xff; 4]) {
            Some(Self::Arrow)
        } else {
            None
        })
    }

    /// The format of a text that starts so, after any white space.
    pub(crate) fn of_text(start: &str) -> Self {
        let line = start.lines().next().unwrap_or_default();
        let opens = |bracket, next: &[char]| {
            let rest = line.trim().strip_prefix(bracket);
            rest.is_some_and(|rest: &str| rest.is_empty() || rest.trim_start().starts_with(next))
        };
        if opens('{', &['"', '}']) || opens('[', &['{', ']']) { Self::JsonLines } else { Self::Csv }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let all = [Self::Csv, Self::JsonLines, Self::Parquet, Self::Arrow];
        all.into_iter().find(|format| format.to_string().eq_ignore_ascii_case(text)).ok_or_else(
            || {
                let text = excerpt(text);
                Error::Invalid(format!("{text} is not a format: use csv, jsonl, parquet or arrow"))
            },
        )
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Csv => "csv",
            Self::JsonLines => "jsonl",
            Self::Parquet => "parquet",
            Self::Arrow => "arrow",
        })
    }
}
