//! The least and the greatest value of a row group's fields, by which a scan skips it.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::column::Column;
use crate::column::wide::Wide;
use crate::error::encode;
use crate::wire::plan::Step;

/// Only this many of the first fields have bounds, to keep the metadata small.
const BOUNDED_FIELDS_MAX: usize = 128;
const PREFIX_BYTES: usize = 16;

#[derive(Encode, Decode)]
#[rustfmt::skip]
struct Bound {
    #[n(0)] has_nulls: bool,
    #[n(1)] values: Option<Values>,
}

#[derive(Encode, Decode)]
#[rustfmt::skip]
enum Values {
    #[n(0)] Keys(#[n(0)] Wide, #[n(1)] Wide),
    /// No value is below the first, or above the second.
    #[n(1)] Bytes(#[n(0)] ByteVec, #[n(1)] Option<ByteVec>),
}

pub fn of(columns: &[Column]) -> Vec<u8> {
    fn ends<T: Ord + Copy>(values: impl Iterator<Item = T>) -> Option<(T, T)> {
        values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }
    let bound = |column: &Column| {
        let rows = (0..column.rows).filter(|row| column.is_valid(*row));
        let values = if column.encoding.kind.is_bytes() {
            ends(rows.map(|row| column.bytes(row))).map(|(least, greatest)| {
                Values::Bytes(
                    least[..least.len().min(PREFIX_BYTES)].to_vec().into(),
                    above(greatest),
                )
            })
        } else {
            ends(rows.map(|row| column.key(row)))
                .map(|(least, greatest)| Values::Keys(Wide(least), Wide(greatest)))
        };
        Bound { has_nulls: column.encoding.nullable, values }
    };
    encode(&columns.iter().take(BOUNDED_FIELDS_MAX).map(bound).collect::<Vec<_>>())
}

/// A short value that is not below this one.
fn above(value: &[u8]) -> Option<ByteVec> {
    if value.len() <= PREFIX_BYTES {
        return Some(value.to_vec().into());
    }
    let last = value[..PREFIX_BYTES].iter().rposition(|byte| *byte < 0xff)?;
    Some([&value[..last], &[value[last] + 1]].concat().into())
}

/// False only if no record within these bounds passes the filter.
pub fn may_match(bounds: &[u8], filter: &[Step]) -> bool {
    if filter.is_empty() {
        return true;
    }
    let bounds: Vec<Bound> = minicbor::decode(bounds).unwrap_or_default();
    let values = |field: &usize| bounds.get(*field).map(|bound| bound.values.as_ref());
    let mut stack = Vec::new();
    for step in filter {
        let may = match step {
            Step::And => stack.pop().unwrap_or(true) & stack.pop().unwrap_or(true),
            Step::Or => stack.pop().unwrap_or(true) | stack.pop().unwrap_or(true),
            Step::Null(field, true) => bounds.get(*field).is_none_or(|bound| bound.has_nulls),
            Step::Null(field, false) => !matches!(values(field), Some(None)),
            Step::Keys(field, set) => match values(field) {
                Some(Some(Values::Keys(least, greatest))) => set.meets(least, Some(greatest)),
                other => !matches!(other, Some(None)),
            },
            Step::Bytes(field, set) => match values(field) {
                Some(Some(Values::Bytes(least, greatest))) => set.meets(least, greatest.as_ref()),
                other => !matches!(other, Some(None)),
            },
            Step::Numbers(..) | Step::Fields(..) => true,
        };
        stack.push(may);
    }
    stack.pop().unwrap_or(true)
}
