//! Keeps a spreadsheet from running a user's text as a formula, by an apostrophe before it.

use crate::value::is_number_or_time;

/// Whether an export guards this text. Text that already looks guarded is guarded again,
/// so that [`undo`] is an exact inverse.
///
/// Text such as `1,5` is guarded too. Its comma needs quotes anyway, so they cannot mark it as
/// text.
pub fn is_needed(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['=', '+', '-', '@', '\t', '\r'])
        || (text.contains(',') && is_number_or_time(text))
}

pub fn undo(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| is_needed(rest)).unwrap_or(text)
}
