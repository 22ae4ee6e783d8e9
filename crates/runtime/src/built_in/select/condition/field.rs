//! The part of a record that a condition looks at.

use std::ops::Range;

use crate::built_in::select::number::Number;
use crate::built_in::select::{Format, Outcome};

type ReadNumber = fn(&[u8]) -> Number;

#[derive(Clone)]
pub enum Field {
    /// A field's number, from 1. The number 0 is the whole line.
    Position(usize),
    /// A CSV column's name, until the header has come.
    Column(String),
    /// A path into JSON, as a JSON Pointer.
    Pointer(String),
    /// Text within a record of fixed width.
    Text(Range<usize>),
    /// A binary number within such a record.
    Binary(Range<usize>, ReadNumber),
}

impl Field {
    pub fn parse(text: &str, format: Format) -> Outcome<Self> {
        match format {
            Format::Csv => Ok(Self::Column(text.into())),
            Format::Json => {
                Ok(Self::Pointer(format!("/{}", text.replace('/', "~1").replace('.', "/"))))
            }
            Format::Lines => text.parse().map(Self::Position).map_err(|_| {
                format!(
                    "takes a line's fields by number: for {text:?}, add format=csv or format=jsonl"
                )
            }),
            Format::Fixed(width) => Self::within(text, width).ok_or_else(|| {
                format!(
                    "needs a field within {width} bytes, as OFFSET:LENGTH or OFFSET:TYPE (i32, \
                     u32, f32, i64, u64, f64)"
                )
            }),
        }
    }

    fn within(text: &str, width: usize) -> Option<Self> {
        macro_rules! read {
            ($type:ty, $as:ident) => {
                (
                    size_of::<$type>(),
                    Some(|bytes: &[u8]| {
                        Number::$as(
                            <$type>::from_le_bytes(bytes.try_into().unwrap_or_default()).into(),
                        )
                    }),
                )
            };
        }
        let (offset, kind) = text.split_once(':')?;
        let (len, read): (usize, Option<ReadNumber>) = match kind {
            "i32" => read!(i32, Whole),
            "u32" => read!(u32, Whole),
            "i64" => read!(i64, Whole),
            "u64" => read!(u64, Whole),
            "f32" => read!(f32, Real),
            "f64" => read!(f64, Real),
            len => (len.parse().ok()?, None),
        };
        let offset: usize = offset.parse().ok()?;
        let range = offset..offset.checked_add(len).filter(|end| *end <= width)?;
        Some(read.map_or(Self::Text(range.clone()), |read| Self::Binary(range, read)))
    }

    /// Turns a column's name into its position among `names`.
    pub fn bind(&mut self, names: &[String]) -> Outcome<()> {
        let Self::Column(wanted) = self else { return Ok(()) };
        let those = |fits: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (1..).zip(names).filter(|(_, name)| fits(name)).map(|(position, _)| position).collect()
        };
        let mut found = those(&|name| name == wanted);
        if found.is_empty() {
            found.extend(wanted.parse().ok().filter(|number| (1..=names.len()).contains(number)));
        }
        if found.is_empty() {
            found = those(&|name| name.eq_ignore_ascii_case(wanted));
        }
        *self = match found[..] {
            [position] => Self::Position(position),
            [] => {
                let names = names[..names.len().min(100)].join(", ");
                return Err(format!("found no column {wanted:?}: the header has {names:.300}"));
            }
            _ => return Err(format!("found two columns {wanted:?}: give its number")),
        };
        Ok(())
    }
}
