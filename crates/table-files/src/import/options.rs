//! What the user says about a file.

use std::collections::HashSet;
use std::str::FromStr;

use arrow_schema::{DataType, SchemaRef};
use berth_table::stored_type;

use crate::error::excerpt;
use crate::value::number::Mark;
use crate::{DateOrder, Error, Format, Result};

/// How to read a file. What is left unset is found from the file. Parquet and Arrow heed only
/// `format`, `types` and `max_unpacked_bytes`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// `--from`.
    pub format: Option<Format>,
    /// `--type NAME=TYPE`: the types of some or all of the columns.
    pub types: Vec<(String, DataType)>,
    /// `--delimiter`: an ASCII character between the cells of a CSV file.
    pub delimiter: Option<char>,
    /// `--quotes`: what a `"` at the start of a cell means.
    pub quotes: Option<Quotes>,
    /// `--encoding`: a label from the WHATWG Encoding Standard. A byte-order mark overrides it.
    pub encoding: Option<String>,
    /// `--decimal-mark`: `.` or `,`.
    pub decimal_mark: Option<char>,
    /// `--date-order`. It also allows years of two digits.
    pub date_order: Option<DateOrder>,
    /// `--header-line`: the line of a CSV file that has the names, from 1, or 0 if none does.
    pub header_line: Option<u64>,
    /// `--null`: texts that stand for null, besides an empty cell.
    pub nulls: Vec<String>,
    /// `--verbatim`: do not undo the formula guard, keep words such as `NA` as text, keep rows of
    /// bare delimiters as nulls, and keep rows that start with `# `.
    pub verbatim: bool,
    /// `--max-unpacked`: the most that a compressed file may unpack to.
    pub max_unpacked_bytes: Option<u64>,
    /// The schema of the table that is appended to. Columns of a text file that `types` does not
    /// name take their types from it.
    pub known: Option<SchemaRef>,
}

/// What a `"` at the start of a cell means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quotes {
    /// `csv`: it opens a cell, which may hold delimiters and line ends.
    Csv,
    /// `text`: it is a character like any other.
    Text,
}

impl FromStr for Quotes {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "csv" => Ok(Self::Csv),
            "text" => Ok(Self::Text),
            _ => Err(Error::Invalid(format!("quotes are csv or text, not {}", excerpt(text)))),
        }
    }
}

impl ImportOptions {
    pub(super) fn check(&self) -> Result<()> {
        let refuse = |problem: String| Err(Error::Invalid(problem));
        if let Some(c) = self.delimiter.filter(|c| !c.is_ascii() || "\"\r\n".contains(*c)) {
            return refuse(format!("--delimiter {c:?}: use ASCII, and no quote or line end"));
        }
        if let Some(c) = self.decimal_mark.filter(|c| !".,".contains(*c)) {
            return refuse(format!("--decimal-mark {c:?}: use '.' or ','"));
        }
        let mut seen = HashSet::new();
        match self.types.iter().find(|(name, _)| !seen.insert(name)) {
            Some((name, _)) => refuse(format!("--type names {} twice", excerpt(name))),
            None => Ok(()),
        }
    }

    /// Refuses a `--type` for a column that the file lacks, which is likely a typing error.
    pub(super) fn check_typed_columns(&self, names: &[String]) -> Result<()> {
        let Some((name, _)) = self.types.iter().find(|(name, _)| !names.contains(name)) else {
            return Ok(());
        };
        let shown: Vec<_> = names.iter().take(12).map(|name| excerpt(name)).collect();
        let more = if names.len() > shown.len() { " and more" } else { "" };
        let name = excerpt(name);
        let shown = shown.join(", ");
        Err(Error::Invalid(format!("--type names {name}, but the file has {shown}{more}")))
    }

    /// The type that a column of a text file must have.
    pub(super) fn type_of(&self, name: &str) -> Result<Option<DataType>> {
        let given = self.types.iter().find(|(own, _)| own == name).map(|(_, own)| own);
        let known = || Some(self.known.as_ref()?.fields().find(name)?.1.data_type());
        given.or_else(known).map(|own| column_type(name, own)).transpose()
    }

    pub(super) fn mark(&self) -> Option<Mark> {
        self.decimal_mark.map(|mark| if mark == ',' { Mark::Comma } else { Mark::Point })
    }
}

/// [`stored_type`], with the column's name in a refusal.
pub fn column_type(name: &str, data_type: &DataType) -> Result<DataType> {
    stored_type(data_type)
        .map_err(|error| Error::Invalid(format!("column {}: {error}", excerpt(name))))
}
