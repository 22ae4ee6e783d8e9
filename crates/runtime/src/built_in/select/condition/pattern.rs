//! Regular expressions, and what a search may cost.

use std::borrow::Cow;
use std::error::Error;
use std::sync::Arc;

use parking_lot::Mutex;
use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};
use regex_automata::nfa::thompson::{NFA, WhichCaptures};
use regex_automata::util::syntax;

use crate::built_in::select::Outcome;
use crate::built_in::select::decode::as_utf8;

/// The limit on one automaton. A pattern has up to three.
const AUTOMATON_MAX_BYTES: usize = 1 << 20;
const AUTOMATA_MAX: usize = 3;
/// The limit on all the compiled patterns of one call.
const TOTAL_MAX_BYTES: usize = 16 << 20;
/// An automaton's cache of states may be this many times its size, within the two bounds.
const CACHE_PER_BYTE: usize = 64;
const CACHE_MIN_BYTES: usize = 256 << 10;
const CACHE_MAX_BYTES: usize = 2 << 20;
/// What the backtracking search remembers.
const BACKTRACK_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Pattern {
    regex: Regex,
    /// The regex would otherwise keep a cache for each thread that the run has been on.
    cache: Arc<Mutex<Cache>>,
    cache_bytes: usize,
    is_ascii: bool,
    /// The most steps that a search takes for each byte: its automaton's states.
    pub weight: usize,
}

impl Pattern {
    pub fn new(text: &str) -> Outcome<Self> {
        Self::compile(text).map_err(|error| {
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default();
            format!("cannot use the pattern {text:?}: {cause}")
        })
    }

    fn compile(text: &str) -> Result<Self, Box<dyn Error>> {
        let parsed = syntax::parse_with(text, &syntax::Config::new().utf8(false))?;
        // Groups are not tracked, as each would take memory in every state.
        let config = NFA::config()
            .utf8(false)
            .which_captures(WhichCaptures::Implicit)
            .nfa_size_limit(Some(AUTOMATON_MAX_BYTES));
        let automaton = NFA::compiler().configure(config).build_from_hir(&parsed)?;
        let cache_bytes =
            (CACHE_PER_BYTE * automaton.memory_usage()).clamp(CACHE_MIN_BYTES, CACHE_MAX_BYTES);
        let config = Regex::config()
            .utf8_empty(false)
            .which_captures(WhichCaptures::Implicit)
            .nfa_size_limit(Some(AUTOMATON_MAX_BYTES))
            .hybrid_cache_capacity(cache_bytes);
        let regex = Regex::builder().configure(config).build_from_hir(&parsed);
        let regex = regex.map_err(|error| error.source().unwrap_or(&error).to_string())?;
        Ok(Self {
            cache: Arc::new(Mutex::new(regex.create_cache())),
            regex,
            cache_bytes,
            is_ascii: text.is_ascii(),
            weight: automaton.states().len(),
        })
    }

    /// The most memory that it takes, with all that its searches keep.
    pub fn memory_bytes(&self) -> usize {
        2 * self.regex.memory_usage() + AUTOMATA_MAX * self.cache_bytes + BACKTRACK_BYTES
    }

    pub fn is_in(&self, text: &[u8]) -> bool {
        // Text that is not UTF-8 may be Windows-1252, or UTF-8 with a stray byte, so both are
        // tried.
        self.matches(text)
            || (!self.is_ascii
                && matches!(as_utf8(text), Cow::Owned(decoded) if self.matches(&decoded)))
    }

    fn matches(&self, text: &[u8]) -> bool {
        let input = Input::new(text).earliest(true);
        self.regex.search_half_with(&mut self.cache.lock(), &input).is_some()
    }
}

/// The size of the patterns that one call has compiled so far.
#[derive(Default)]
pub struct PatternTotal(usize);

impl PatternTotal {
    /// The most memory that it takes to compile `count` patterns.
    pub fn compiling_bytes(count: usize) -> usize {
        let one = AUTOMATA_MAX * AUTOMATON_MAX_BYTES;
        (count * one).min(TOTAL_MAX_BYTES + one)
    }

    pub fn add(&mut self, pattern: &Pattern) -> Outcome<()> {
        self.0 += pattern.regex.memory_usage();
        if self.0 > TOTAL_MAX_BYTES {
            return Err(format!(
                "has patterns that compile to over {} MiB in all: simplify them",
                TOTAL_MAX_BYTES >> 20
            ));
        }
        Ok(())
    }
}
