//! The numbers in records and conditions.

use std::cmp::Ordering;

use berth_table::syntax::Term;

use super::Outcome;

/// Whole numbers compare exactly, as ids of 64 bits must.
#[derive(Clone, Copy)]
pub enum Number {
    Whole(i128),
    Real(f64),
}

impl Number {
    /// Reads a finite number, whose only mark may be a decimal point.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text.trim_ascii()).ok()?;
        let real = || text.parse().ok().filter(|real: &f64| real.is_finite()).map(Self::Real);
        if text.contains('.') { real() } else { text.parse().ok().map(Self::Whole).or_else(real) }
    }

    /// The number in a record's field, if it holds one. A mark that could be misread is an error.
    pub fn of_field(text: &[u8], decimal_comma: bool) -> Outcome<Option<Self>> {
        if !decimal_comma && let Some(number) = Number::parse(text) {
            return Ok(Some(number));
        }
        let (mark, other) = if decimal_comma { (b',', b'.') } else { (b'.', b',') };
        let text = text.trim_ascii();
        let numeric = text.iter().all(|byte| b"0123456789+-.,".contains(byte));
        if numeric && text.contains(&other) && text.last().is_some_and(u8::is_ascii_digit) {
            return Err(format!(
                "met {:.40}, which may have a decimal mark or thousands: it reads only decimal={}",
                String::from_utf8_lossy(text),
                if decimal_comma {
                    ", without thousands"
                } else {
                    ". without thousands, unless given decimal=,"
                }
            ));
        }
        let pointed: Vec<_> =
            text.iter().map(|byte| if *byte == mark { b'.' } else { *byte }).collect();
        Ok(Self::parse(&pointed).or_else(|| Self::infinity(text)))
    }

    fn infinity(text: &[u8]) -> Option<Self> {
        let real: f64 = str::from_utf8(text).ok()?.parse().ok()?;
        real.is_infinite().then_some(Self::Real(real))
    }

    fn real(self) -> f64 {
        match self {
            Self::Whole(whole) => whole as f64,
            Self::Real(real) => real,
        }
    }

    pub fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Whole(a), Self::Whole(b)) => Some(a.cmp(&b)),
            _ => self.real().partial_cmp(&other.real()),
        }
    }

    /// The sum, difference or product. It is exact for as long as it is whole and fits.
    pub fn combine(self, operator: Term, other: Self) -> Self {
        let whole = match (self, operator, other) {
            (Self::Whole(a), Term::Add, Self::Whole(b)) => a.checked_add(b),
            (Self::Whole(a), Term::Subtract, Self::Whole(b)) => a.checked_sub(b),
            (Self::Whole(a), _, Self::Whole(b)) => a.checked_mul(b),
            _ => None,
        };
        let real = match operator {
            Term::Add => self.real() + other.real(),
            Term::Subtract => self.real() - other.real(),
            _ => self.real() * other.real(),
        };
        whole.map_or(Self::Real(real), Self::Whole)
    }
}
