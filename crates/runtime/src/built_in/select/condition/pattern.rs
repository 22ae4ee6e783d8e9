//! Regular expressions, and what a search may cost.

use std::borrow::Cow;

use regex::bytes::{Regex, RegexBuilder};
use regex_automata::nfa::thompson::NFA;

use crate::built_in::select::Outcome;
use crate::built_in::select::decode::as_utf8;

const PATTERN_MAX_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Pattern {
    regex: Regex,
    is_ascii: bool,
    /// The most steps that a search takes for each byte: its automaton's states.
    pub weight: usize,
}

impl Pattern {
    pub fn new(text: &str) -> Outcome<Self> {
        let regex =
            RegexBuilder::new(text).size_limit(PATTERN_MAX_BYTES).build().map_err(|error| {
                let error = error.to_string();
                format!(
                    "cannot use the pattern {text:?}: {}",
                    error.lines().last().unwrap_or_default()
                )
            })?;
        let syntax = regex_automata::util::syntax::Config::new().utf8(false);
        let automaton =
            NFA::compiler().configure(NFA::config().utf8(false)).syntax(syntax).build(text);
        let weight = automaton.map_or(PATTERN_MAX_BYTES, |automaton| automaton.states().len());
        Ok(Self { regex, is_ascii: text.is_ascii(), weight })
    }

    pub fn is_in(&self, text: &[u8]) -> bool {
        // Text that is not UTF-8 may be Windows-1252, or UTF-8 with a stray byte, so both are
        // tried.
        self.regex.is_match(text)
            || (!self.is_ascii
                && matches!(as_utf8(text), Cow::Owned(decoded) if self.regex.is_match(&decoded)))
    }
}
