//! A condition, and whether a record meets it. As in SQL, the answer may be unknown.

mod field;
mod pattern;

use std::cmp::Ordering;

use berth_table::syntax::{Orders, Term};

pub use self::field::Field;
pub use self::pattern::{Pattern, PatternTotal};
use super::Outcome;
use super::decode::as_utf8;
use super::number::Number;

pub const EQUAL: Orders = [false, true, false];

#[derive(Clone)]
pub enum Condition {
    Compare(Operand, Orders, Operand),
    Matches(Field, Pattern),
    In(Operand, Vec<Operand>),
    IsNull(Operand),
    /// The field holds text that is no number.
    IsText(Field),
    Not(Box<Self>),
    And(Box<Self>, Box<Self>),
    Or(Box<Self>, Box<Self>),
    /// Two meanings of one text, between which each record decides.
    If {
        test: Box<Self>,
        then: Box<Self>,
        otherwise: Box<Self>,
    },
}

#[derive(Clone)]
pub enum Operand {
    Field(Field),
    /// A word with no quotes: the field of that name if there is one, and otherwise text.
    Word(Field, String),
    /// A word after the short form's `=` or `!=`. It is text, except beside a number, which no word
    /// equals: there it is the field of that name if there is one.
    Label(Field, String),
    Text(Vec<u8>),
    /// Text such as `10x`, which may be a mistyped number. It is an error to order a number by it.
    NearNumber(String),
    Number(Number),
    Truth(bool),
    Arithmetic(Box<Self>, Term, Box<Self>),
    /// Such as `user-agent` in JSON: the field of that name if there is one, and otherwise the
    /// difference.
    Hyphenated(Field, Box<Self>),
}

#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// Text from a record, which may spell a number.
    Cell(&'a [u8]),
    /// Text from the condition.
    Text(&'a [u8]),
    NearNumber(&'a str),
    Number(Number),
    Truth(bool),
    /// An empty cell, or JSON's null. It compares as this text.
    Null(&'static [u8]),
    /// A JSON array or object, which compares with nothing.
    Nested,
}

/// One record's fields.
pub trait Record {
    /// `None` if the record lacks it.
    fn value(&self, field: &Field) -> Option<Value<'_>>;
    fn has_decimal_commas(&self) -> bool;
}

impl Condition {
    /// `None` is unknown: a field is absent, or is text where a number is wanted.
    pub fn holds(&self, record: &impl Record) -> Outcome<Option<bool>> {
        Ok(match self {
            Self::Compare(left, orders, right) => compare(left, *orders, right, record)?,
            Self::Matches(field, pattern) => match record.value(field) {
                Some(Value::Cell(text)) => Some(pattern.is_in(text)),
                Some(Value::Null(text)) => Some(pattern.is_in(text)),
                _ => None,
            },
            Self::In(operand, values) => {
                any(values.iter().map(|value| compare(operand, EQUAL, value, record)))?
            }
            Self::IsNull(operand) => {
                Some(matches!(operand.value(record)?, None | Some(Value::Null(_))))
            }
            Self::IsText(field) => {
                Some(record.value(field).is_some_and(|value| value.is_text(record)))
            }
            Self::If { test, then, otherwise } => {
                let meant = if test.holds(record)? == Some(true) { then } else { otherwise };
                meant.holds(record)?
            }
            Self::Not(inner) => not(inner.holds(record)?),
            Self::Or(left, right) => any([left, right].iter().map(|side| side.holds(record)))?,
            Self::And(left, right) => {
                not(any([left, right].iter().map(|side| side.holds(record).map(not)))?)
            }
        })
    }

    /// The most steps that it takes for each byte of a record.
    pub fn weight(&self) -> usize {
        match self {
            Self::Compare(left, _, right) => (left.weight() + right.weight()).max(1),
            Self::Matches(_, pattern) => 1 + pattern.weight,
            Self::In(operand, values) => operand.weight().max(1) * values.len(),
            Self::IsNull(operand) => operand.weight(),
            Self::IsText(_) => 1,
            Self::If { test, then, otherwise } => {
                test.weight() + then.weight().max(otherwise.weight())
            }
            Self::Not(inner) => inner.weight(),
            Self::And(left, right) | Self::Or(left, right) => left.weight() + right.weight(),
        }
    }

    /// Finds its columns among a CSV's `names`.
    pub fn bind(&mut self, names: &[String]) -> Outcome<()> {
        match self {
            Self::Compare(left, _, right) => left.bind(names).and_then(|()| right.bind(names)),
            Self::Matches(field, _) | Self::IsText(field) => field.bind(names),
            Self::If { test, then, otherwise } => {
                [test, then, otherwise].into_iter().try_for_each(|part| part.bind(names))
            }
            Self::In(operand, _) | Self::IsNull(operand) => operand.bind(names),
            Self::Not(inner) => inner.bind(names),
            Self::And(left, right) | Self::Or(left, right) => {
                left.bind(names).and_then(|()| right.bind(names))
            }
        }
    }
}

impl Operand {
    fn value<'a>(&'a self, record: &'a impl Record) -> Outcome<Option<Value<'a>>> {
        Ok(match self {
            Self::Field(field) => record.value(field),
            Self::Word(field, word) => record.value(field).or(Some(Value::Text(word.as_bytes()))),
            Self::Hyphenated(field, difference) => match record.value(field) {
                None => difference.value(record)?,
                found => found,
            },
            Self::Label(_, word) => Some(Value::Text(word.as_bytes())),
            Self::Text(text) => Some(Value::Text(text)),
            Self::NearNumber(text) => Some(Value::NearNumber(text)),
            Self::Number(number) => Some(Value::Number(*number)),
            Self::Truth(truth) => Some(Value::Truth(*truth)),
            Self::Arithmetic(left, operator, right) => {
                let both = left.number(record)?.zip(right.number(record)?);
                both.map(|(left, right)| Value::Number(left.combine(*operator, right)))
            }
        })
    }

    fn number(&self, record: &impl Record) -> Outcome<Option<Number>> {
        self.value(record)?.map_or(Ok(None), |value| value.number(record))
    }

    /// Whether it is a subtraction from a field that the record lacks, as the text `web-1` would
    /// be.
    fn may_be_unquoted_text(&self, record: &impl Record) -> bool {
        match self {
            Self::Hyphenated(_, difference) => difference.may_be_unquoted_text(record),
            Self::Arithmetic(left, Term::Subtract, _) => match &**left {
                Self::Field(field) => record.value(field).is_none(),
                longer => longer.may_be_unquoted_text(record),
            },
            _ => false,
        }
    }

    fn weight(&self) -> usize {
        match self {
            Self::Field(_) | Self::Word(..) | Self::Label(..) => 1,
            Self::Hyphenated(_, difference) => 1 + difference.weight(),
            Self::Arithmetic(left, _, right) => 1 + left.weight() + right.weight(),
            _ => 0,
        }
    }

    fn bind(&mut self, names: &[String]) -> Outcome<()> {
        match self {
            Self::Field(field) => field.bind(names),
            Self::Word(field, word) | Self::Label(field, word) => {
                if names.contains(word) {
                    return field.bind(names);
                }
                *self = Self::Text(word.clone().into());
                Ok(())
            }
            Self::Arithmetic(left, _, right) => left.bind(names).and_then(|()| right.bind(names)),
            _ => Ok(()),
        }
    }
}

impl<'a> Value<'a> {
    fn number(self, record: &impl Record) -> Outcome<Option<Number>> {
        match self {
            Self::Number(number) => Ok(Some(number)),
            Self::Cell(text) => Number::of_field(text, record.has_decimal_commas()),
            _ => Ok(None),
        }
    }

    fn is_number(self, record: &impl Record) -> bool {
        // Most words end here, before any parsing.
        let is_a_word = matches!(self, Self::Cell([first, ..]) if first.is_ascii_alphabetic());
        !is_a_word && matches!(self.number(record), Ok(Some(_)))
    }

    fn is_text(self, record: &impl Record) -> bool {
        matches!(self, Self::Cell(_)) && !self.is_number(record)
    }

    fn text(self) -> Option<&'a [u8]> {
        match self {
            Self::Cell(text) | Self::Text(text) | Self::Null(text) => Some(text),
            Self::NearNumber(text) => Some(text.as_bytes()),
            Self::Truth(truth) => Some(if truth { b"true" } else { b"false" }),
            Self::Number(_) | Self::Nested => None,
        }
    }
}

/// Whether it matters to a comparison which side is the greater.
pub fn ranks([less, _, greater]: Orders) -> bool {
    less != greater
}

fn not(truth: Option<bool>) -> Option<bool> {
    truth.map(|truth| !truth)
}

/// SQL's OR: true if any is, else unknown if any is.
fn any(truths: impl Iterator<Item = Outcome<Option<bool>>>) -> Outcome<Option<bool>> {
    let mut all = Some(false);
    for truth in truths {
        match truth? {
            Some(true) => return Ok(Some(true)),
            Some(false) => {}
            None => all = None,
        }
    }
    Ok(all)
}

fn compare(
    left: &Operand,
    orders: Orders,
    right: &Operand,
    record: &impl Record,
) -> Outcome<Option<bool>> {
    let Some(left) = left.value(record)? else { return Ok(None) };
    let named = match right {
        Operand::Label(field, _) if left.is_number(record) => record.value(field),
        // A null beside a field of numbers is a missing number, and no text.
        Operand::Label(field, _) if matches!(left, Value::Null(_)) => {
            record.value(field).filter(|named| named.is_number(record))
        }
        _ => None,
    };
    let Some(right) = named.or(right.value(record)?) else {
        if left.is_text(record) && right.may_be_unquoted_text(record) {
            return Err("met text to compare with a subtraction: put text that has a hyphen in \
                        single quotes"
                .into());
        }
        return Ok(None);
    };
    let order = order(left, right, ranks(orders), record)?;
    Ok(order.map(|order| orders[(order as i8 + 1) as usize]))
}

/// `ranks` is whether it matters which is the greater.
fn order(
    left: Value,
    right: Value,
    ranks: bool,
    record: &impl Record,
) -> Outcome<Option<Ordering>> {
    use Value::{Cell, NearNumber, Null, Truth};
    let numbers = || Outcome::Ok((left.number(record)?, right.number(record)?));
    match (left, right) {
        (_, NearNumber(text)) if left.is_number(record) => {
            return Err(format!(
                "met a number to compare with {text:.40}, which is none: mend it, or put it in \
                 single quotes to compare as text"
            ));
        }
        (Value::Number(_), _) | (_, Value::Number(_)) => {
            let (left, right) = numbers()?;
            return Ok(left.zip(right).and_then(|(left, right)| left.compare(right)));
        }
        (Cell(_), Cell(_)) => match numbers()? {
            (Some(left), Some(right)) => return Ok(left.compare(right)),
            (Some(_), None) | (None, Some(_)) if ranks => return Ok(None),
            _ => {}
        },
        (Cell(_) | Null(_), Null(_)) | (Null(_), Cell(_)) => return Ok(None),
        _ => {}
    }
    let ignores_case = matches!(left, Truth(_)) || matches!(right, Truth(_));
    Ok(left.text().zip(right.text()).map(|(left, right)| {
        if ignores_case && left.eq_ignore_ascii_case(right) {
            Ordering::Equal
        } else if left.is_ascii() || right.is_ascii() {
            left.cmp(right)
        } else {
            as_utf8(left).cmp(&as_utf8(right))
        }
    }))
}
