//! A query as the client holds it. `bind` checks it against the schema and makes its plan, and
//! `totals` adds up what the nodes answer.

mod bind;
mod totals;

use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::{Field, Schema, SchemaRef};
use bytes::Bytes;

pub use self::bind::field_number;
use self::bind::{Binder, TotalKind};
pub use self::totals::Totals;
use crate::column::{Column, array};
use crate::error::{encode, refuse, well_formed};
use crate::row_group::bounds;
use crate::row_group::shape::ROWS_MAX;
use crate::wire::plan::{
    GROUP_BY_FIELDS_MAX, Header, OPERATIONS_MAX, PLAN_MAX_BYTES, Plan, Step, TOTALS_MAX,
};
use crate::{Error, Result, syntax};

/// A query that has been checked against a table's schema.
#[derive(Debug)]
pub struct Query {
    plan: Plan,
    encoded: Bytes,
    output: SchemaRef,
    /// For each field of the output, its place among the plan's.
    order: Vec<usize>,
    total_kinds: Vec<TotalKind>,
}

impl Query {
    /// Asks for these fields, by number, of the records that pass every filter.
    pub fn of_records(schema: &Schema, fields: &[usize], filters: &[String]) -> Result<Self> {
        let mut sorted = fields.to_vec();
        sorted.sort_unstable();
        sorted.dedup();
        let order = fields.iter().map(|field| sorted.partition_point(|own| own < field)).collect();
        let plan = Plan { fields: sorted, ..Plan::default() };
        Ok(Self { order, ..Self::new(schema, plan, filters, schema.project(fields)?)? })
    }

    /// Asks for totals, such as `sum(price) AS revenue`, for each value of the fields `keys`.
    pub fn of_totals(
        schema: &Schema,
        keys: &[usize],
        calls: &[String],
        filters: &[String],
    ) -> Result<Self> {
        let mut output = schema.project(keys)?.fields().to_vec();
        let mut totals = Vec::new();
        let mut total_kinds = Vec::new();
        for text in calls {
            for call in syntax::calls(text)? {
                let (total, total_kind, data_type) = Binder(schema).total(&call)?;
                if totals.len() == TOTALS_MAX {
                    refuse!("a query has at most {TOTALS_MAX} totals");
                }
                output.push(Arc::new(Field::new(call.name, data_type, true)));
                totals.push(total);
                total_kinds.push(total_kind);
            }
        }
        if keys.len() > GROUP_BY_FIELDS_MAX {
            refuse!("a query groups by at most {GROUP_BY_FIELDS_MAX} fields");
        }
        let plan = Plan { fields: keys.to_vec(), totals: Some(totals), ..Plan::default() };
        Ok(Self { total_kinds, ..Self::new(schema, plan, filters, Schema::new(output))? })
    }

    fn new(schema: &Schema, mut plan: Plan, filters: &[String], output: Schema) -> Result<Self> {
        let mut names = std::collections::HashSet::new();
        if let Some(twice) = output.fields().iter().find(|field| !names.insert(field.name())) {
            refuse!("the result would have two fields named {:?}", twice.name());
        }
        for (number, filter) in filters.iter().enumerate() {
            Binder(schema).filter(&syntax::filter(filter)?, true, &mut plan.filter)?;
            plan.filter.extend((number > 0).then_some(Step::And));
        }
        let encoded = Bytes::from(encode(&plan));
        if Plan::parse(&encoded).is_err() {
            refuse!(
                "the query is too long: it may have {OPERATIONS_MAX} operations, and \
                 {PLAN_MAX_BYTES} bytes of values"
            );
        }
        Ok(Self {
            plan,
            encoded,
            output: output.into(),
            order: Vec::new(),
            total_kinds: Vec::new(),
        })
    }

    /// What a node needs for a [`Scan`](crate::Scan).
    pub fn plan(&self) -> &Bytes {
        &self.encoded
    }

    /// The schema of the result.
    pub fn output(&self) -> &SchemaRef {
        &self.output
    }

    /// False if a row group with these [`bounds`](crate::RowGroup::bounds) has no record that
    /// passes.
    pub fn may_match(&self, bounds: &[u8]) -> bool {
        bounds::may_match(bounds, &self.plan.filter)
    }

    /// Reads a node's answer to a query for records.
    pub fn records(&self, answer: &[u8]) -> Result<RecordBatch> {
        let mut decoder = minicbor::Decoder::new(answer);
        let Header { rows, columns } = decoder.decode().map_err(|_| Error::Malformed("answer"))?;
        well_formed(rows <= ROWS_MAX && columns.len() == self.order.len(), "answer")?;
        let mut rest = &answer[decoder.position()..];
        let mut lane = |len: usize| rest.split_off(..len).ok_or(Error::Malformed("answer"));
        let mut sent = Vec::new();
        for (encoding, heap) in columns {
            well_formed(encoding.is_known(), "answer")?;
            let valid = lane(rows * usize::from(encoding.nullable))?;
            let values = lane(rows * encoding.width as usize)?;
            let heap = lane(heap)?;
            sent.push(Column { encoding, rows, valid, values, heap });
        }
        let arrays = self.order.iter().zip(self.output.fields());
        let arrays = arrays.map(|(at, field)| array::to_array(&sent[*at], field.data_type()));
        self.batch(arrays.collect::<Result<_>>()?, rows)
    }

    fn batch(&self, arrays: Vec<arrow_array::ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(self.output.clone(), arrays, &options)?)
    }
}
