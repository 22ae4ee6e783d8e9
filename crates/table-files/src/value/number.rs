//! Reads numbers as people spell them, keeping their digits until the type is known.

use std::fmt::Write;
use std::str::FromStr;

/// What may stand between thousands, besides the other mark.
const THOUSANDS_SEPARATORS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// The sign between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Point,
    Comma,
}

/// A finite number.
#[derive(Clone, Copy, Debug)]
pub struct Number<'a> {
    pub is_negative: bool,
    has_plus: bool,
    whole: &'a str,
    pub separator: Option<char>,
    pub fraction: Option<&'a str>,
    pub exponent: Option<i16>,
}

/// NaN or an infinity.
pub fn parse_special(text: &str) -> Option<f64> {
    let sign = if text.starts_with('-') { -1.0 } else { 1.0 };
    match text.strip_prefix(['-', '+']).unwrap_or(text) {
        "NaN" | "nan" | "NAN" => Some(f64::NAN),
        "inf" | "Inf" | "INF" | "Infinity" | "infinity" => Some(sign * f64::INFINITY),
        _ => None,
    }
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().position(|byte| !byte.is_ascii_digit()).unwrap_or(text.len()))
}

impl<'a> Number<'a> {
    pub fn parse(text: &'a str, mark: Mark) -> Option<Self> {
        let (mark, other) = if mark == Mark::Point { ('.', ',') } else { (',', '.') };
        let unsigned = text.strip_prefix(['-', '−', '+']).unwrap_or(text);
        let has_plus = text.starts_with('+');
        let is_negative = unsigned.len() < text.len() && !has_plus;

        let (lead, mut rest) = split_digits(unsigned);
        let separator =
            rest.chars().next().filter(|c| *c == other || THOUSANDS_SEPARATORS.contains(c));
        if let Some(separator) = separator {
            if !(1..=3).contains(&lead.len()) || lead.starts_with('0') {
                return None;
            }
            while let Some(thousand) = rest.strip_prefix(separator) {
                rest = Some(split_digits(thousand)).filter(|(digits, _)| digits.len() == 3)?.1;
            }
        }
        let whole = &unsigned[..unsigned.len() - rest.len()];

        let (fraction, rest) = match rest.strip_prefix(mark).map(split_digits) {
            Some((digits, rest)) => (Some(digits), rest),
            None => (None, rest),
        };
        let exponent = match rest {
            "" => None,
            _ if separator.is_some() => return None,
            _ => Some(rest.strip_prefix(['e', 'E'])?.parse().ok()?),
        };
        let has_digits = !whole.is_empty() || fraction.is_some_and(|digits| !digits.is_empty());
        has_digits.then_some(Self { is_negative, has_plus, whole, separator, fraction, exponent })
    }

    /// Whether it is like 007 or +15550100, which would lose their meaning as numbers.
    pub fn looks_like_a_code(&self) -> bool {
        (self.whole.len() > 1 && self.whole.starts_with('0'))
            || (self.has_plus && self.fraction.is_none())
    }

    /// Whether it has no mark or separator, and so means the same under either decimal mark.
    pub fn is_unmarked(&self) -> bool {
        self.fraction.is_none() && self.separator.is_none()
    }

    fn fraction_digits(&self) -> &'a str {
        self.fraction.unwrap_or("")
    }

    fn digits(&self) -> impl DoubleEndedIterator<Item = u8> + use<'a> {
        self.whole.bytes().filter(u8::is_ascii_digit).chain(self.fraction_digits().bytes())
    }

    /// The places after the point, once the exponent is applied. Negative for 1e3.
    pub fn scale(&self) -> i64 {
        self.fraction_digits().len() as i64 - i64::from(self.exponent.unwrap_or(0))
    }

    /// The places before the point. Negative for 0.01.
    pub fn whole_digits(&self) -> i64 {
        if self.separator.is_none() && self.whole.starts_with(|c| c != '0') {
            return self.whole.len() as i64 + i64::from(self.exponent.unwrap_or(0));
        }
        match self.digits().skip_while(|digit| *digit == b'0').count() {
            0 => 0,
            len => len as i64 - self.scale(),
        }
    }

    /// The number times ten to the `scale`, if that is whole.
    pub fn scaled(&self, scale: i8) -> Option<i128> {
        let shift = i64::from(scale) - self.scale();
        let cut = usize::try_from(-shift).unwrap_or(0);
        let mut digits = self.digits();
        if !digits.by_ref().rev().take(cut).all(|digit| digit == b'0') {
            return None;
        }
        let mut value = digits.try_fold(0_u128, |sum, digit| {
            sum.checked_mul(10)?.checked_add((digit - b'0').into())
        })?;
        if shift > 0 && value != 0 {
            value = value.checked_mul(10_u128.checked_pow(shift.try_into().ok()?)?)?;
        }
        i128::try_from(value).ok().map(|value| if self.is_negative { -value } else { value })
    }

    /// The nearest float.
    pub fn float<F: FromStr>(&self, scratch: &mut String) -> Option<F> {
        scratch.clear();
        scratch.push(if self.is_negative { '-' } else { '+' });
        match self.separator {
            Some(separator) => scratch.extend(self.whole.split(separator)),
            None => scratch.push_str(self.whole),
        }
        scratch.push('.');
        scratch.push_str(self.fraction_digits());
        if let Some(exponent) = self.exponent {
            write!(scratch, "e{exponent}").ok()?;
        }
        scratch.parse().ok()
    }

    /// Whether the nearest float64 prints as these digits.
    pub fn survives_float(&self, scratch: &mut String) -> bool {
        if self.exponent.is_none() && self.whole.len() + self.fraction_digits().len() <= 15 {
            return true;
        }
        let significant = || self.digits().skip_while(|digit| *digit == b'0');
        let zeros = self.digits().rev().take_while(|digit| *digit == b'0').count();
        let len = significant().count().saturating_sub(zeros);
        let Some(value) = self.float::<f64>(scratch).map(f64::abs) else { return false };
        if len == 0 || len > 20 || value == 0.0 || value.is_infinite() {
            return len == 0;
        }
        let mut print = |arguments: std::fmt::Arguments| {
            scratch.clear();
            let _ = scratch.write_fmt(arguments);
            let digits =
                scratch.bytes().take_while(|byte| *byte != b'e').filter(u8::is_ascii_digit);
            (digits.clone().eq(significant().take(len)), digits.count())
        };
        let (is_shortest, shortest_len) = print(format_args!("{value:e}"));
        // Printers break a tie in the last digit differently, and `%.18e` pads past the shortest.
        is_shortest
            || ((len == shortest_len || self.exponent.is_some())
                && print(format_args!("{value:.*e}", len - 1)).0)
    }
}
