//! Keeps a spreadsheet from running a user's text as a formula, by an apostrophe before it.

/// Text that already looks guarded is guarded again, so that [`undo`] is an exact inverse.
pub fn is_needed(text: &str) -> bool {
    text.trim_start_matches('\'').starts_with(['=', '+', '-', '@', '\t', '\r'])
}

pub fn undo(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| is_needed(rest)).unwrap_or(text)
}
