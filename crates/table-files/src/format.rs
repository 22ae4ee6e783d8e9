//! The formats, and how to tell them apart.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::error::excerpt;
use crate::{Error, Result};

pub(crate) const ARROW_FILE_MAGIC: &[u8] = b"ARROW1\0\0";

/// Files that people mistake for tables, by their first bytes.
const FOREIGN: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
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
    /// One JSON object a line.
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
        if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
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

    /// The format of a text whose first line with content is this one.
    pub(crate) fn of_line(line: &str) -> Self {
        let opens = |bracket, next: &[char]| {
            let rest = line.trim().strip_prefix(bracket);
            rest.is_some_and(|rest: &str| rest.is_empty() || rest.trim_start().starts_with(next))
        };
        // An array is no JSON Lines, but that reader is the one that can say so.
        if opens('{', &['"', '}']) || opens('[', &['{']) { Self::JsonLines } else { Self::Csv }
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
