//! Words such as `NA`, which programs write for a missing value.

use std::collections::BTreeMap;

use super::record::{Cell, Form};

const WORDS: [&str; 13] = [
    "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "Null", "(null)", "None", "NaT",
    "\\N",
];

/// One of the words, as it was written. R writes a null as `NA`, and the text as `"NA"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NullWord {
    pub word: &'static str,
    is_quoted: bool,
}

/// How often a column has each word.
pub type NullCounts = BTreeMap<NullWord, u64>;

impl NullWord {
    pub fn of(cell: Cell) -> Option<Self> {
        let text = cell.value();
        // Most cells end here.
        if !matches!(text.as_bytes(), [b'N' | b'n' | b'#' | b'<' | b'(' | b'\\', ..]) {
            return None;
        }
        let word = WORDS.iter().find(|word| **word == text)?;
        Some(Self { word, is_quoted: cell.form != Form::Bare })
    }
}
