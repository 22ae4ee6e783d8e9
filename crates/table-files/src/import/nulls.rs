//! Words such as `NA`, which programs write for a missing value.
//!
//! Among numbers, dates or booleans they can be nothing else. In a column of text they may be meant,
//! as `NA` is for Namibia, so there they are null only if the file uses them so in another column.

use std::collections::{BTreeMap, BTreeSet};

use arrow_schema::DataType;

use super::ImportOptions;
use super::column::Reading;
use super::record::{Cell, Form};
use super::survey::Survey;
use crate::error::{counted, excerpt};

const WORDS: [&str; 13] = [
    "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "Null", "(null)", "None", "NaT",
    "\\N",
];

/// One of the words, as it was written. R writes a null as `NA`, and the text as `"NA"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NullWord {
    word: &'static str,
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

/// The words that stand for null in each column.
pub fn decide(
    names: &[String],
    surveys: &[Survey],
    readings: &[Reading],
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Vec<Vec<NullWord>> {
    let is_text = |reading: &Reading| reading.data_type == DataType::Utf8;
    let typed = surveys.iter().zip(readings).filter(|(_, reading)| !is_text(reading));
    let proven: BTreeSet<_> = typed.flat_map(|(survey, _)| survey.null_words.keys()).collect();

    let mut decided = Vec::new();
    for ((name, survey), reading) in names.iter().zip(surveys).zip(readings) {
        let is_declared_text = is_text(reading) && options.types.iter().any(|(own, _)| own == name);
        let mut nulls = survey.null_words.clone();
        nulls.retain(|word, _| proven.contains(word) && !is_declared_text);
        if !nulls.is_empty() {
            notes.push(note(name, &nulls, is_text(reading)));
        }
        decided.push(nulls.into_keys().collect());
    }
    decided
}

fn note(name: &str, nulls: &NullCounts, is_text: bool) -> String {
    let words: BTreeSet<_> = nulls.keys().map(|null| null.word).collect();
    let words = Vec::from_iter(words).join(" or ");
    let values = counted(nulls.values().sum(), "value");
    let remedy = match is_text {
        true => format!(" as in other columns; --type {}=string", name.escape_debug()),
        false => "; --verbatim".to_owned(),
    };
    format!("column {} has {words} in {values}, read as null{remedy} keeps the text", excerpt(name))
}
