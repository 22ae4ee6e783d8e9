//! Reads dates and times as people spell them.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::calendar::{DAY_SECONDS, SECOND_NANOS, days_of};
use crate::error::excerpt;
use crate::{Error, Result};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// How to read a date such as 01/02/2020.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// `dmy`: the day is first.
    Dmy,
    /// `mdy`: the month is first.
    Mdy,
}

impl FromStr for DateOrder {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "dmy" => Ok(Self::Dmy),
            "mdy" => Ok(Self::Mdy),
            _ => Err(Error::Invalid(format!("{} is no date order: use dmy or mdy", excerpt(text)))),
        }
    }
}

/// A date, perhaps with a time of day and an offset from UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub days: i64,
    pub time_nanos: Option<i64>,
    pub offset_seconds: Option<i64>,
    /// Day and month are both numbers before the year, so the order mattered.
    pub is_ordered: bool,
    /// The year had two digits, and was taken to be from 1969 to 2068.
    pub lacks_century: bool,
}

impl Moment {
    pub fn parse(text: &str, order: DateOrder) -> Option<Self> {
        let mut rest = Cursor(text.as_bytes());
        let mut moment = rest.date(order)?;
        if !rest.0.is_empty() {
            rest.eat(b",");
            rest.eat(b"Tt ")?;
            moment.time_nanos = Some(rest.time()?);
        }
        if !rest.0.is_empty() {
            rest.eat(b" ");
            moment.offset_seconds = Some(rest.offset()?);
        }
        rest.0.is_empty().then_some(moment)
    }

    /// Since 1970, in UTC if there is an offset.
    pub fn nanos(&self) -> i128 {
        let seconds = i128::from(self.days) * i128::from(DAY_SECONDS)
            - i128::from(self.offset_seconds.unwrap_or(0));
        seconds * i128::from(SECOND_NANOS) + i128::from(self.time_nanos.unwrap_or(0))
    }
}

/// Nanoseconds since midnight.
pub fn parse_time(text: &str) -> Option<i64> {
    let mut rest = Cursor(text.as_bytes());
    rest.time().filter(|_| rest.0.is_empty())
}

/// Seconds east of UTC, for a zone whose offset never changes.
pub fn parse_offset(zone: &str) -> Option<i64> {
    let mut rest = Cursor(zone.strip_prefix("Etc/").unwrap_or(zone).as_bytes());
    rest.offset().filter(|_| rest.0.is_empty())
}

fn value_of(digits: &[u8]) -> i64 {
    digits.iter().fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'))
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    fn eat(&mut self, any_of: &[u8]) -> Option<u8> {
        let (first, rest) = self.0.split_first().filter(|(first, _)| any_of.contains(first))?;
        self.0 = rest;
        Some(*first)
    }

    fn word(&mut self, word: &str) -> bool {
        let split = self.0.split_at_checked(word.len());
        let found = split.filter(|(head, _)| head.eq_ignore_ascii_case(word.as_bytes()));
        found.inspect(|(_, rest)| self.0 = rest).is_some()
    }

    fn digits_ahead(&self) -> usize {
        self.0.iter().take_while(|byte| byte.is_ascii_digit()).count()
    }

    fn number(&mut self, len: RangeInclusive<usize>) -> Option<i64> {
        let (digits, rest) = self.0.split_at(self.digits_ahead().min(*len.end()));
        self.0 = rest;
        len.contains(&digits.len()).then(|| value_of(digits))
    }

    fn month_name(&mut self) -> Option<i64> {
        self.0.first().filter(|byte| byte.is_ascii_alphabetic())?;
        let index = MONTHS.iter().position(|name| self.word(name) || self.word(&name[..3]))?;
        Some(index as i64 + 1)
    }

    fn date(&mut self, order: DateOrder) -> Option<Moment> {
        // The usual spelling, without the search for the others.
        if let [a, b, c, d, b'-', e, f, b'-', g, h, ref rest @ ..] = *self.0
            && [a, b, c, d, e, f, g, h].iter().all(u8::is_ascii_digit)
        {
            self.0 = rest;
            let days = days_of(value_of(&[a, b, c, d]), value_of(&[e, f]), value_of(&[g, h]))?;
            return Some(Moment { days, ..Moment::default() });
        }
        // ISO 8601 gives a sign to the years that do not have four digits.
        let sign = self.eat(b"+-");
        if sign.is_some() || self.digits_ahead() == 4 {
            let year = self.number(4..=12)? * if sign == Some(b'-') { -1 } else { 1 };
            let between = self.eat(b"-/.")?;
            let month = self.number(1..=2)?;
            self.eat(&[between])?;
            let days = days_of(year, month, self.number(1..=2)?)?;
            return Some(Moment { days, ..Moment::default() });
        }
        if let Some(month) = self.month_name() {
            self.eat(b" ")?;
            let day = self.number(1..=2)?;
            self.eat(b",");
            self.eat(b" ")?;
            return self.year(month, day);
        }
        let first = self.number(1..=2)?;
        let between = self.eat(b"-/. ")?;
        if let Some(month) = self.month_name() {
            self.eat(&[between])?;
            return self.year(month, first);
        }
        let second = self.number(1..=2).filter(|_| between != b' ')?;
        self.eat(&[between])?;
        let moment = match order {
            DateOrder::Dmy => self.year(second, first)?,
            DateOrder::Mdy => self.year(first, second)?,
        };
        Some(Moment { is_ordered: true, ..moment })
    }

    fn year(&mut self, month: i64, day: i64) -> Option<Moment> {
        let lacks_century = self.digits_ahead() == 2;
        let year = if lacks_century {
            self.number(2..=2).map(|year| year + if year < 69 { 2000 } else { 1900 })?
        } else {
            self.number(4..=4)?
        };
        Some(Moment { days: days_of(year, month, day)?, lacks_century, ..Moment::default() })
    }

    fn time(&mut self) -> Option<i64> {
        let mut hour = self.number(1..=2)?;
        self.eat(b":")?;
        let minute = self.number(2..=2)?;
        let mut second = 0;
        let mut nanos = 0;
        if self.eat(b":").is_some() {
            second = self.number(2..=2)?;
            if self.eat(b".,").is_some() {
                let len = self.digits_ahead().min(9) as u32;
                nanos = self.number(1..=9)? * 10_i64.pow(9 - len);
            }
        }
        // Newer systems put a narrow no-break space before AM and PM.
        let halves = [" am", " pm", "am", "pm", "\u{202f}am", "\u{202f}pm"];
        if !self.0.is_empty()
            && let Some(index) = halves.iter().position(|half| self.word(half))
        {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + index as i64 % 2 * 12)?;
        }
        (hour < 24 && minute < 60 && second < 60)
            .then_some((hour * 3600 + minute * 60 + second) * SECOND_NANOS + nanos)
    }

    fn offset(&mut self) -> Option<i64> {
        if self.word("z") || self.word("utc") || self.word("gmt") {
            return Some(0);
        }
        let sign = if self.eat(b"+-")? == b'-' { -1 } else { 1 };
        let hours = self.number(2..=2)?;
        let has_minutes = self.eat(b":").is_some() || !self.0.is_empty();
        let minutes = if has_minutes { self.number(2..=2)? } else { 0 };
        (hours < 24 && minutes < 60).then_some(sign * (hours * 3600 + minutes * 60))
    }
}
