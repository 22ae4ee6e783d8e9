//! Decides in which columns a word such as `NA` is null.
//!
//! Among numbers, dates or booleans it can be nothing else. In a column of text it may be meant, as
//! `NA` is for Namibia, so there it is null only if the file uses it so in another column.

use std::collections::BTreeSet;

use arrow_schema::DataType;

use super::survey::Survey;
use crate::ImportOptions;
use crate::error::{counted, excerpt};
use crate::import::text::column::ColumnFormat;
use crate::import::text::null_word::{NullCounts, NullWord};

/// The words that stand for null in each column.
pub fn decide(
    names: &[String],
    surveys: &[Survey],
    formats: &[ColumnFormat],
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Vec<Vec<NullWord>> {
    let is_text = |format: &ColumnFormat| format.data_type == DataType::Utf8;
    let typed = surveys.iter().zip(formats).filter(|(_, format)| !is_text(format));
    let proven: BTreeSet<_> = typed.flat_map(|(survey, _)| survey.null_words.keys()).collect();

    let mut decided = Vec::new();
    for ((name, survey), format) in names.iter().zip(surveys).zip(formats) {
        let is_declared_text = is_text(format) && options.types.iter().any(|(own, _)| own == name);
        let mut nulls = survey.null_words.clone();
        nulls.retain(|word, _| proven.contains(word) && !is_declared_text);
        if !nulls.is_empty() {
            notes.push(note(name, &nulls, is_text(format)));
        }
        decided.push(nulls.into_keys().collect());
    }
    decided
}

fn note(name: &str, nulls: &NullCounts, is_text: bool) -> String {
    let words: BTreeSet<_> = nulls.keys().map(|null| null.word).collect();
    let words = Vec::from_iter(words).join(" or ");
    let values = counted(nulls.values().sum(), "value");
    let remedy = if is_text {
        format!(" as in other columns; --type {}=string", name.escape_debug())
    } else {
        "; --verbatim".to_owned()
    };
    format!("column {} has {words} in {values}, read as null{remedy} keeps the text", excerpt(name))
}
