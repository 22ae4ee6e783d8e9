//! Which text an exported CSV file has in quotes. Import asks too: in a file that quotes nothing
//! else, quotes around a number or a date mean that it is text.

use crate::value::resembles_a_value;

/// Whether text needs quotes to be read as one cell. This asks for more than RFC 4180 does: it
/// includes what a reader that detects the dialect could take for a delimiter, padding, a comment,
/// or the start of another kind of file.
pub fn for_syntax(text: &str) -> bool {
    text.is_empty()
        || text.bytes().any(|byte| matches!(byte, b',' | b';' | b'|' | b'"' | ..b' '))
        || text.trim().len() < text.len()
        || text.starts_with(['\u{feff}', '{', '[', '#'])
        || text.starts_with("sep=")
}

/// Whether a string needs quotes for no reason but to stay one.
pub fn for_type(text: &str) -> bool {
    resembles_a_value(text) && !for_syntax(text)
}
