//! `FIELD OPERATOR VALUE`, as `select` takes it.

use std::cmp::Ordering;

use regex::bytes::{Regex, RegexBuilder};

use regex_automata::nfa::thompson::NFA;

use super::Outcome;

const PATTERN_MAX_BYTES: usize = 1 << 20;
/// Those of two characters go first.
const OPERATORS: [&str; 9] = ["<=", ">=", "!=", "==", "!~", "<", ">", "=", "~"];

/// What a record holds in a field.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Text(&'a [u8]),
    Number(Number),
}

/// Whole numbers compare exactly, as ids of 64 bits must.
#[derive(Clone, Copy)]
pub enum Number {
    Whole(i128),
    Real(f64),
}

impl Number {
    fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text.trim_ascii()).ok()?;
        let real = || text.parse().ok().filter(|real: &f64| real.is_finite()).map(Self::Real);
        if text.contains('.') { real() } else { text.parse().ok().map(Self::Whole).or_else(real) }
    }

    fn compare(self, other: Self) -> Option<Ordering> {
        let real = |number| match number {
            Self::Whole(whole) => whole as f64,
            Self::Real(real) => real,
        };
        match (self, other) {
            (Self::Whole(a), Self::Whole(b)) => Some(a.cmp(&b)),
            _ => real(self).partial_cmp(&real(other)),
        }
    }
}

enum Test {
    Pattern(Regex),
    Number(Number),
    Text(Vec<u8>),
}

pub struct Condition {
    /// Whether a field that is less than, equal to and greater than the value passes. One that
    /// matches a pattern counts as equal.
    passes: [bool; 3],
    test: Test,
    decimal_comma: bool,
}

/// The field, the operator and the value.
pub fn split(text: &str) -> Outcome<(&str, &str, &str)> {
    let at = text.find(['<', '>', '=', '!', '~']).unwrap_or(text.len());
    let operator = OPERATORS.iter().find(|operator| text[at..].starts_with(**operator));
    let operator =
        operator.ok_or("needs where=FIELD, then one of = != < <= > >= ~ !~, then a value")?;
    Ok((text[..at].trim(), operator, &text[at + operator.len()..]))
}

/// The most steps that a search for a valid pattern takes for each byte: its automaton's states.
pub fn weight(pattern: &Regex) -> usize {
    let syntax = regex_automata::util::syntax::Config::new().utf8(false);
    let automaton =
        NFA::compiler().configure(NFA::config().utf8(false)).syntax(syntax).build(pattern.as_str());
    automaton.map_or(PATTERN_MAX_BYTES, |automaton| automaton.states().len())
}

pub fn pattern(text: &str) -> Outcome<Regex> {
    let pattern = RegexBuilder::new(text).size_limit(PATTERN_MAX_BYTES).build();
    pattern.map_err(|error| {
        let error = error.to_string();
        format!("cannot use the pattern {text:?}: {}", error.lines().last().unwrap_or_default())
    })
}

impl Condition {
    /// A value is a number if it reads as one, and is not in quotes.
    pub fn new(operator: &str, value: &str, decimal_comma: bool) -> Outcome<Self> {
        let quoted = ['"', '\'']
            .iter()
            .find_map(|quote| value.trim().strip_prefix(*quote)?.strip_suffix(*quote));
        let number =
            || Number::parse(value.replace(if decimal_comma { ',' } else { '.' }, ".").as_bytes());
        let test = match quoted {
            _ if operator.ends_with('~') => Test::Pattern(pattern(value)?),
            Some(text) => Test::Text(text.into()),
            None => number().map_or_else(|| Test::Text(value.trim().into()), Test::Number),
        };
        let passes = match operator {
            "!=" | "!~" => [true, false, true],
            _ => [operator.contains('<'), operator.contains(['=', '~']), operator.contains('>')],
        };
        Ok(Self { passes, test, decimal_comma })
    }

    pub fn pattern(&self) -> Option<&Regex> {
        if let Test::Pattern(pattern) = &self.test { Some(pattern) } else { None }
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self.test, Test::Number(_))
    }

    /// A field that is absent passes nothing, nor does one that is no number when the value is.
    pub fn passes(&self, field: Option<Value>) -> Outcome<bool> {
        let order = match (field, &self.test) {
            (Some(Value::Text(text)), Test::Pattern(pattern)) => {
                Some(pattern.is_match(text).cmp(&true))
            }
            (Some(Value::Text(text)), Test::Text(value)) => Some(text.cmp(value)),
            (Some(Value::Text(text)), Test::Number(value)) => {
                self.number(text)?.and_then(|number| number.compare(*value))
            }
            (Some(Value::Number(number)), Test::Number(value)) => number.compare(*value),
            _ => None,
        };
        Ok(order.is_some_and(|order| self.passes[(order as i8 + 1) as usize]))
    }

    fn number(&self, text: &[u8]) -> Outcome<Option<Number>> {
        if !self.decimal_comma
            && let Some(number) = Number::parse(text)
        {
            return Ok(Some(number));
        }
        let (mark, other) = if self.decimal_comma { (b',', b'.') } else { (b'.', b',') };
        let text = text.trim_ascii();
        let numeric = text.iter().all(|byte| b"0123456789+-.,".contains(byte));
        if numeric && text.contains(&other) && text.last().is_some_and(u8::is_ascii_digit) {
            return Err(format!(
                "met {:.40}, which may have a decimal mark or thousands: it reads only decimal={}",
                String::from_utf8_lossy(text),
                if self.decimal_comma {
                    ", without thousands"
                } else {
                    ". without thousands, unless given decimal=,"
                }
            ));
        }
        Ok(Number::parse(
            &text.iter().map(|byte| if *byte == mark { b'.' } else { *byte }).collect::<Vec<_>>(),
        ))
    }
}
