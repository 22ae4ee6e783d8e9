//! Adds up the totals that the nodes sent.

use std::collections::BTreeMap;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::DataType;

use super::Query;
use super::bind::TotalKind;
use crate::column::wide::{Wide, float_key, key_float};
use crate::column::{Column, Encoding, array};
use crate::error::{decode, well_formed};
use crate::schema::types::Kind;
use crate::wire::tally::{KeyTotals, Scalar, Tally, check_size, overflow};
use crate::{Error, Result};

/// The result of a query for totals, so far.
#[derive(Debug)]
pub struct Totals {
    by_key: BTreeMap<Vec<Scalar>, Vec<Tally>>,
    string_bytes: usize,
}

impl Totals {
    /// For a query from [`Query::of_totals`].
    pub fn new(query: &Query) -> Self {
        let mut by_key = BTreeMap::new();
        if query.plan.fields.is_empty() {
            by_key.insert(Vec::new(), vec![Tally::EMPTY; query.total_kinds.len()]);
        }
        Self { by_key, string_bytes: 0 }
    }

    /// Adds a node's answer.
    pub fn add(&mut self, query: &Query, answer: &[u8]) -> Result<()> {
        let plan = &query.plan;
        let totals = plan.totals.as_deref().unwrap_or_default();
        for (key, tallies) in decode::<Vec<KeyTotals>>(answer, "answer")? {
            well_formed(key.len() == plan.fields.len() && tallies.len() == totals.len(), "answer")?;
            let own = self.by_key.entry(key).or_insert_with_key(|key| {
                self.string_bytes += key.iter().map(Scalar::string_bytes).sum::<usize>();
                vec![Tally::EMPTY; totals.len()]
            });
            for ((own, other), total) in own.iter_mut().zip(&tallies).zip(totals) {
                self.string_bytes -= own.value.string_bytes();
                own.merge(total.fold, other)?;
                self.string_bytes += own.value.string_bytes();
            }
            check_size(self.by_key.len(), self.string_bytes)?;
        }
        Ok(())
    }

    /// One record for each group-by key, in the order of the fields grouped by.
    pub fn finish(self, query: &Query) -> Result<RecordBatch> {
        let keys = query.plan.fields.len();
        let arrays = query.output.fields().iter().enumerate().map(|(at, field)| {
            let values = self.by_key.iter().map(|(key, tallies)| match at.checked_sub(keys) {
                None => key[at].clone(),
                Some(at) => read(&tallies[at], query.total_kinds[at]),
            });
            to_array(values, field.data_type())
        });
        query.batch(arrays.collect::<Result<_>>()?, self.by_key.len())
    }
}

fn read(tally: &Tally, total_kind: TotalKind) -> Scalar {
    let float = |value: f64| Scalar::Key(Wide(float_key(value)));
    match (total_kind, &tally.value) {
        (TotalKind::Count, _) => Scalar::Key(Wide(tally.count.into())),
        _ if tally.count == 0 => Scalar::Null,
        (TotalKind::Value, value) => value.clone(),
        (TotalKind::FloatSum, _) => float(tally.float_sum),
        (TotalKind::Mean(Some(scale)), Scalar::Key(sum)) => {
            float(sum.0 as f64 / (tally.count as f64 * 10_f64.powi(scale.into())))
        }
        (TotalKind::Mean(_), _) => float(tally.float_sum / tally.count as f64),
    }
}

fn to_array(values: impl Iterator<Item = Scalar>, data_type: &DataType) -> Result<ArrayRef> {
    let kind = Kind::of(data_type);
    let len = kind.len();
    let mut column =
        Column::new(Encoding { kind, width: len as u32, base: Wide(0), nullable: true });
    for value in values {
        column.rows += 1;
        column.valid.push((value != Scalar::Null).into());
        let cells = &mut column.values;
        match (value, kind) {
            (Scalar::Key(key), Kind::Float(4)) => {
                cells.extend((key_float(key.0) as f32).to_le_bytes())
            }
            (Scalar::Key(key), Kind::Float(_)) => cells.extend(key_float(key.0).to_le_bytes()),
            (Scalar::Key(key), _) if key.0.unsigned_abs() >= 10_u128.pow(38) => {
                return Err(overflow());
            }
            (Scalar::Key(key), _) if kind.is_integer() => cells.extend(&key.0.to_le_bytes()[..len]),
            (Scalar::Bytes(bytes), Kind::Variable) => column.heap.extend(bytes.iter()),
            (Scalar::Bytes(bytes), Kind::Fixed(_)) if bytes.len() == len => {
                cells.extend(bytes.iter())
            }
            (Scalar::Null, _) => {}
            _ => return Err(Error::Malformed("answer")),
        }
        if kind == Kind::Variable {
            cells.extend((column.heap.len() as u32).to_le_bytes());
        }
        cells.resize(column.rows * len, 0);
    }
    array::to_array(&column, data_type)
}
