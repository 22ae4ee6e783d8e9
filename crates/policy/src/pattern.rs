//! Text with the wildcards `*` and `?`.
//!
//! Every member matches a request against all of a policy's patterns, so a match takes time in
//! proportion to the text and the pattern, and never to their product. That is why no `?` may stand
//! between two stars.

use berth_types::error::require;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use crate::question::Truth;

/// The bytes that stand for the wildcards. UTF-8 has neither.
const ANY_RUN: u8 = 0xff;
const ANY_ONE: u8 = 0xfe;

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[cbor(transparent)]
pub struct Pattern(#[cbor(n(0), with = "minicbor::bytes")] Vec<u8>);

impl Pattern {
    pub fn parse(text: &str) -> Result<Self> {
        let pattern = Self::read(text, true)?;
        let runs: Vec<_> = pattern.0.split(|byte| *byte == ANY_RUN).collect();
        let inner = runs.get(1..runs.len() - 1).unwrap_or_default();
        require(!inner.iter().any(|run| run.contains(&ANY_ONE)), || {
            format!("{text:?} has a ? between two *, which is not supported")
        })?;
        Ok(pattern)
    }

    /// A pattern that only `text` matches.
    pub fn exact(text: &str) -> Result<Self> {
        Self::read(text, false)
    }

    /// `${*}`, `${?}` and `${$}` stand for those characters.
    fn read(text: &str, has_wildcards: bool) -> Result<Self> {
        let mut bytes = Vec::with_capacity(text.len());
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            let (byte, taken) = match *rest {
                [b'$', b'{', escaped @ (b'*' | b'?' | b'$'), b'}', ..] => (escaped, 4),
                [b'$', b'{', ..] => {
                    let message = format!("{text:?} has a policy variable, which is not supported");
                    return Err(ErrorKind::Invalid.because(message));
                }
                [b'*', ..] if has_wildcards => (ANY_RUN, 1),
                [b'?', ..] if has_wildcards => (ANY_ONE, 1),
                _ => (rest[0], 1),
            };
            if byte != ANY_RUN || bytes.last() != Some(&ANY_RUN) {
                bytes.push(byte);
            }
            rest = &rest[taken..];
        }
        Ok(Self(bytes))
    }

    /// How many values it counts as. Each run between two stars is a search of its own.
    pub fn value_count(&self) -> usize {
        self.0.iter().filter(|byte| **byte == ANY_RUN).count().saturating_sub(1).max(1)
    }

    pub fn matches(&self, text: &str) -> bool {
        let mut runs = self.0.split(|byte| *byte == ANY_RUN);
        let Some(rest) = strip_start(text.as_bytes(), runs.next().unwrap_or_default()) else {
            return false;
        };
        let Some(last) = runs.next_back() else { return rest.is_empty() };
        let Some(mut rest) = strip_end(rest, last) else { return false };
        for run in runs {
            let Some(at) = memchr::memmem::find(rest, run) else { return false };
            rest = &rest[at + run.len()..];
        }
        true
    }

    /// Whether it matches all, some or none of the texts that start with `start`. It may say "some"
    /// where a closer look would tell.
    pub fn matches_after(&self, start: &str) -> Truth {
        if self.0.last() == Some(&ANY_RUN) && self.matches(start) {
            return Truth::Yes;
        }
        let head = self.0.split(|byte| *byte >= ANY_ONE).next().unwrap_or_default();
        let has_wildcard = head.len() < self.0.len();
        let start = start.as_bytes();
        if head.starts_with(start) || (has_wildcard && start.starts_with(head)) {
            Truth::Maybe
        } else {
            Truth::No
        }
    }
}

fn continues_a_character(byte: &u8) -> bool {
    byte & 0xc0 == 0x80
}

/// What follows `run` in `text`, if `text` starts with it.
fn strip_start<'a>(mut text: &'a [u8], run: &[u8]) -> Option<&'a [u8]> {
    for wanted in run {
        let found = text.split_off_first()?;
        if *wanted == ANY_ONE {
            while text.first().is_some_and(continues_a_character) {
                text = &text[1..];
            }
        } else if wanted != found {
            return None;
        }
    }
    Some(text)
}

/// What comes before `run` in `text`, if `text` ends with it.
fn strip_end<'a>(mut text: &'a [u8], run: &[u8]) -> Option<&'a [u8]> {
    for wanted in run.iter().rev() {
        if *wanted == ANY_ONE {
            while continues_a_character(text.split_off_last()?) {}
        } else if wanted != text.split_off_last()? {
            return None;
        }
    }
    Some(text)
}
