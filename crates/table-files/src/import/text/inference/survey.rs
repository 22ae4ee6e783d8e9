//! Follows one column through the file, dropping each reading that a value rules out.

use arrow_schema::{DataType, TimeUnit};

use super::evidence::{Moments, Numbers};
use crate::error::excerpt;
use crate::import::text::null_word::{NullCounts, NullWord};
use crate::import::text::record::{Cell, Form};
use crate::value::moment::{Moment, parse_time};
use crate::value::number::{Mark, parse_special};
use crate::value::{is_iso_8601, is_true_or_false};
use crate::{DateOrder, ImportOptions};

/// How many values of a column of strings are checked for being mostly numbers or dates.
const PROBED_VALUES: u64 = 100;

/// A value to show in a message.
#[derive(Clone, Debug)]
pub struct Example {
    pub line: u64,
    pub value: String,
}

/// What a column's values have shown so far. A *reading* is one way to take them: as numbers with a
/// decimal `point` or `comma`, as dates with the day or the month first, or as `times` of day. Each
/// is `None` once a value rules it out.
#[derive(Debug, Default)]
pub struct Survey {
    /// The type that the user, or the table that is appended to, has given the column.
    pub given: Option<DataType>,
    pub point: Option<Numbers>,
    pub comma: Option<Numbers>,
    pub day_first: Option<Moments>,
    pub month_first: Option<Moments>,
    /// It has the unit that the times need.
    pub times: Option<TimeUnit>,
    pub is_boolean: bool,
    pub values: u64,
    /// The first value that two readings read differently.
    pub doubt: Option<Example>,
    pub doubts_a_comma: bool,
    /// The first date with a year of two digits.
    pub short_year: Option<Example>,
    /// The value that ruled out the last reading.
    pub misfit: Option<Example>,
    /// The value whose quotes ruled out every reading.
    pub quoted: Option<Example>,
    pub has_json_strings: bool,
    /// Words such as `NA`, which count for no reading and against none.
    pub null_words: NullCounts,
    is_verbatim: bool,
    /// The user has said that there are dates, so a JSON string may be one in any spelling.
    expects_dates: bool,
    probed: u64,
    typed: u64,
}

impl Survey {
    /// Starts a survey. If the type is `given`, only the spelling of its numbers or dates is to be
    /// found.
    pub fn new(given: Option<DataType>, options: &ImportOptions) -> Self {
        let numbers = given.as_ref().is_none_or(DataType::is_numeric);
        let dates = matches!(given, None | Some(DataType::Date32 | DataType::Timestamp(..)));
        let number = |other| (numbers && options.mark() != Some(other)).then(Numbers::default);
        let date = |other| (dates && options.date_order != Some(other)).then(Moments::default);
        Self {
            point: number(Mark::Comma),
            comma: number(Mark::Point),
            day_first: date(DateOrder::Mdy),
            month_first: date(DateOrder::Dmy),
            times: given.is_none().then_some(TimeUnit::Microsecond),
            is_boolean: given.is_none(),
            is_verbatim: options.verbatim,
            expects_dates: given.is_some() || options.date_order.is_some(),
            given,
            ..Self::default()
        }
    }

    /// Whether a string was the last resort for a column that is mostly something else.
    pub fn is_mostly_typed(&self) -> bool {
        2 * self.typed >= self.probed.max(1)
    }

    fn is_open(&self) -> bool {
        self.point.is_some()
            || self.comma.is_some()
            || self.day_first.is_some()
            || self.month_first.is_some()
            || self.times.is_some()
            || self.is_boolean
    }

    /// Takes a cell that is not null.
    pub fn add(&mut self, cell: Cell, line: u64, scratch: &mut String) {
        if !self.is_verbatim
            && let Some(word) = NullWord::of(cell)
        {
            *self.null_words.entry(word).or_default() += 1;
            return;
        }
        let is_open = self.is_open();
        if !is_open && (self.given.is_some() || self.probed >= PROBED_VALUES) {
            return;
        }
        let text = cell.value();
        if text.is_empty() && (cell.form != Form::JsonString || self.given.is_some()) {
            return;
        }
        self.values += 1;
        if self.adds_nothing(cell) {
            self.probed += 1;
            self.typed += 1;
            return;
        }
        if is_open && cell.form == Form::QuotedText && self.given.is_none() {
            let quoted = Some(Example { line, value: excerpt(text) });
            *self = Self {
                quoted,
                values: self.values,
                null_words: std::mem::take(&mut self.null_words),
                is_verbatim: self.is_verbatim,
                probed: PROBED_VALUES,
                ..Self::default()
            };
            return;
        }
        if is_open {
            let example = || Example { line, value: excerpt(text) };
            self.has_json_strings |= cell.form == Form::JsonString;
            self.add_number(cell, example, scratch);
            // JSON has no dates, so a program that means one writes it in ISO's form.
            if cell.form == Form::JsonString && !self.expects_dates && !is_iso_8601(text) {
                self.day_first = None;
                self.month_first = None;
                self.times = None;
            }
            self.add_moment(text, example);
            self.add_time(text);
            self.is_boolean =
                self.is_boolean && cell.form != Form::JsonString && is_true_or_false(text);
            if self.is_open() {
                self.probed += 1;
                self.typed += 1;
                return;
            }
            self.misfit = Some(example());
        }
        self.probed += 1;
        self.typed += u64::from(cell.form != Form::JsonString && cell.looks_typed());
    }

    /// Whether the cell is plain digits, and no longer than a number that the column has had. Such
    /// a cell cannot change the type, and most cells are such.
    fn adds_nothing(&self, cell: Cell) -> bool {
        let digits = cell.text.as_bytes();
        let readings = || self.point.iter().chain(&self.comma);
        matches!(cell.form, Form::Bare | Form::JsonLiteral)
            && readings().next().is_some()
            && readings().all(|numbers| numbers.covers_integers_of(digits.len()))
            && !matches!(digits, [b'0', _, ..])
            && digits.iter().all(u8::is_ascii_digit)
    }

    fn add_number(&mut self, cell: Cell, example: impl Fn() -> Example, scratch: &mut String) {
        if self.point.is_none() && self.comma.is_none() {
            return;
        }
        let is_given = self.given.is_some();
        let read = |mark| {
            let number = cell.number(mark)?;
            let is_text = number.looks_like_a_code() || cell.form == Form::JsonString;
            (is_given || !is_text).then_some(number)
        };
        let point = self.point.as_ref().and_then(|_| read(Mark::Point));
        let is_plain =
            point.is_some_and(|point| point.is_unmarked() || cell.form == Form::JsonLiteral);
        let comma =
            self.comma.as_ref().and_then(|_| if is_plain { point } else { read(Mark::Comma) });
        let is_special =
            point.is_none() && comma.is_none() && parse_special(cell.value()).is_some();
        if !is_plain && point.is_some() && comma.is_some() && cell.value().contains(['.', ',']) {
            self.doubts_a_comma |= cell.value().contains(',');
            self.doubt.get_or_insert_with(example);
        }
        for (reading, number) in [(&mut self.point, point), (&mut self.comma, comma)] {
            let Some(numbers) = reading else { continue };
            match number {
                Some(number) if is_given => numbers.has_mark |= number.fraction.is_some(),
                Some(number) => numbers.add(&number, scratch),
                None => numbers.add_special(),
            }
            if (number.is_none() && !is_special) || !numbers.fits_a_type() {
                *reading = None;
            }
        }
    }

    fn add_moment(&mut self, text: &str, example: impl Fn() -> Example) {
        if self.day_first.is_none() && self.month_first.is_none() {
            return;
        }
        let day_first = self.day_first.and_then(|_| Moment::parse(text, DateOrder::Dmy));
        let month_first = self.month_first.and_then(|_| {
            day_first
                .filter(|moment| !moment.is_ordered)
                .or_else(|| Moment::parse(text, DateOrder::Mdy))
        });
        if day_first.zip(month_first).is_some_and(|(one, other)| one != other) {
            self.doubt.get_or_insert_with(&example);
        }
        if day_first.or(month_first).is_some_and(|moment| moment.lacks_century) {
            self.short_year.get_or_insert_with(&example);
        }
        for (reading, moment) in
            [(&mut self.day_first, day_first), (&mut self.month_first, month_first)]
        {
            *reading = reading.zip(moment).and_then(|(mut moments, moment)| {
                moments.add(&moment);
                (self.given.is_some() || moments.fits_a_type()).then_some(moments)
            });
        }
    }

    fn add_time(&mut self, text: &str) {
        self.times = self.times.and_then(|unit| {
            // Without seconds it could as well be a score, a ratio, or minutes and seconds.
            let nanos = parse_time(text).filter(|_| text.matches(':').count() == 2)?;
            Some(if nanos % 1000 == 0 { unit } else { TimeUnit::Nanosecond })
        });
    }
}
