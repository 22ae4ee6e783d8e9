//! Tells whether text could be read as something else, however its column is spelled.

use super::DateOrder::{Dmy, Mdy};
use super::moment::{Moment, parse_time};
use super::number::{Mark, Number, parse_special};

/// Whether it is a finite number, a date, a time of day or a timestamp.
pub fn is_number_or_time(text: &str) -> bool {
    // Every spelling ends in one of these, which spares most words the parsers.
    text.ends_with(|last: char| last.is_ascii_digit() || ".,mMzZcCtT".contains(last))
        && ([Mark::Point, Mark::Comma].iter().any(|mark| Number::parse(text, *mark).is_some())
            || [Dmy, Mdy].iter().any(|order| Moment::parse(text, *order).is_some())
            || parse_time(text).is_some())
}

/// Whether an import could infer a type other than string from it.
pub fn resembles_a_value(text: &str) -> bool {
    is_number_or_time(text) || parse_special(text).is_some() || is_true_or_false(text)
}

pub fn is_true_or_false(text: &str) -> bool {
    text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false")
}

/// Whether a date, a time or a timestamp is spelled as programs write it: as in ISO 8601, but that
/// a space may stand for the `T`.
pub fn is_iso_8601(text: &str) -> bool {
    let starts_like = |text: &[u8], shape: &[u8]| {
        let fits = |(byte, wanted): (&u8, &u8)| match wanted {
            b'0' => byte.is_ascii_digit(),
            _ => byte == wanted,
        };
        text.len() >= shape.len() && text.iter().zip(shape).all(fits)
    };
    let text = text.strip_prefix(['+', '-']).unwrap_or(text).as_bytes();
    let year_len = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let time = if year_len >= 4 && starts_like(&text[year_len..], b"-00-00") {
        text.get(year_len + "-00-00T".len()..).unwrap_or_default()
    } else {
        text
    };
    time.is_empty()
        || (starts_like(time, b"00:00")
            && time.iter().all(|byte| b"0123456789:.,+-Zz".contains(byte)))
}
