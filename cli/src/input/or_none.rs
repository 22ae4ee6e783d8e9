//! A flag's value that may be the word `none`.

/// A value, or the word that takes a setting away.
#[derive(Clone)]
pub struct OrNone<T>(pub Option<T>);

pub fn or_none<T, E>(text: &str, parse: fn(&str) -> Result<T, E>) -> Result<OrNone<T>, E> {
    let is_set = !text.trim().eq_ignore_ascii_case("none");
    is_set.then(|| parse(text)).transpose().map(OrNone)
}
