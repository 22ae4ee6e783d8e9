//! Tells whether text could be read as something else, however its column is spelled.

use super::DateOrder::{Dmy, Mdy};
use super::moment::{Moment, parse_time};
use super::number::{Mark, Number, parse_special};

/// A finite number, a date, a time of day or a timestamp.
pub fn is_number_or_time(text: &str) -> bool {
    // Every spelling ends in one of these, which spares most words the parsers.
    text.ends_with(|last: char| last.is_ascii_digit() || ".,mMzZcCtT".contains(last))
        && ([Mark::Point, Mark::Comma].iter().any(|mark| Number::parse(text, *mark).is_some())
            || [Dmy, Mdy].iter().any(|order| Moment::parse(text, *order).is_some())
            || parse_time(text).is_some())
}

/// Anything from which import could infer a type other than string.
pub fn resembles_a_value(text: &str) -> bool {
    is_number_or_time(text) || parse_special(text).is_some() || is_true_or_false(text)
}

pub fn is_true_or_false(text: &str) -> bool {
    text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false")
}
