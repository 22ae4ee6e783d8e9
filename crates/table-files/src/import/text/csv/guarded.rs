//! Tells the apostrophes of the formula guard from those that are part of the text.

use crate::convention::formula_guard;
use crate::error::counted;
use crate::import::text::record::{Cell, Form};
use crate::value::{is_iso_8601, is_number_or_time};

/// What a CSV file's cells show of the guard.
#[derive(Default)]
pub struct GuardSurvey {
    guarded: u64,
    /// Some cell is not as an export would have written it.
    is_foreign: bool,
}

/// The cell's text without the guard. An export puts every guarded cell in quotes.
pub fn unguarded(cell: Cell<'_>) -> &str {
    if cell.form == Form::Quoted { formula_guard::undo(cell.text) } else { cell.text }
}

/// The note for `count` things whose guard was taken off.
pub fn note(count: u64, noun: &str) -> Option<String> {
    let things = counted(count, noun);
    (count > 0).then(|| {
        format!("took the ' that guards text from spreadsheets off {things}; --verbatim keeps it")
    })
}

impl GuardSurvey {
    pub fn add(&mut self, cell: Cell) {
        if unguarded(cell).len() < cell.text.len() {
            self.guarded += 1;
        } else if cell.form == Form::Bare && cell.text.starts_with('+') {
            // An export leaves a plus sign unguarded only before a year of over four digits.
            self.is_foreign |= !(is_iso_8601(cell.text) && is_number_or_time(cell.text));
        } else if cell.form == Form::Quoted || cell.text.starts_with(['\'', '=', '@']) {
            self.is_foreign |= formula_guard::is_needed(cell.text);
        } else if let Some(rest) = cell.text.strip_prefix('-') {
            // An export leaves a minus sign unguarded only before a number or a year.
            self.is_foreign |= !rest.starts_with(|c: char| c.is_ascii_digit()) && rest != "inf";
        }
    }

    /// How many cells have a guard to be taken off.
    pub fn guarded(&self) -> u64 {
        if self.is_foreign { 0 } else { self.guarded }
    }
}
