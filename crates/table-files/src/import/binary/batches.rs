//! Brings the batches of a Parquet or Arrow file to the types that tables store, and to the size of
//! a batch of text. They are cut first, since a dictionary can unfold to many times its size.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date64Type, Decimal32Type, Decimal64Type, Decimal128Type, TimestampMillisecondType,
};
use arrow_array::{
    Array, ArrayRef, BinaryArray, Decimal128Array, RecordBatch, StringArray, make_array,
    new_null_array,
};
use arrow_schema::{ArrowError, DataType, SchemaRef};
use arrow_select::take::take;

use crate::import::{Batches, Import};
use crate::limits::{BATCH_BYTES, BATCH_ROWS, RECORD_MAX_BYTES, row_too_long};
use crate::{Error, Format, Result};

/// `schema` has the stored type of each of the source's columns.
pub fn import(source: Batches, format: Format, schema: SchemaRef, notes: Vec<String>) -> Import {
    let rest = RecordBatch::new_empty(schema.clone());
    let mut batches = StoredBatches { source, format, schema: schema.clone(), rest, rows_read: 0 };
    let batches = Box::new(std::iter::from_fn(move || batches.read().transpose()));
    Import { schema, notes, batches }
}

struct StoredBatches {
    source: Batches,
    format: Format,
    schema: SchemaRef,
    /// What is left of the source's last batch.
    rest: RecordBatch,
    rows_read: u64,
}

impl StoredBatches {
    fn read(&mut self) -> Result<Option<RecordBatch>> {
        while self.rest.num_rows() == 0 {
            let Some(batch) = self.source.next() else { return Ok(None) };
            self.rest = batch?;
        }
        let rows = self.batch_rows()?;
        let columns = self.rest.columns().iter().zip(self.schema.fields());
        let batch = columns
            .map(|(column, field)| convert(column.slice(0, rows), field.data_type()))
            .collect::<Result<_, _>>()
            .and_then(|columns| RecordBatch::try_new(self.schema.clone(), columns))
            .map_err(|error| Error::malformed(self.format, error))?;
        self.rest = self.rest.slice(rows, self.rest.num_rows() - rows);
        self.rows_read += rows as u64;
        Ok(Some(batch))
    }

    fn batch_rows(&self) -> Result<usize> {
        let widths = self.schema.fields().iter().map(|field| match field.data_type() {
            DataType::FixedSizeBinary(len) => len.unsigned_abs() as usize,
            other => other.primitive_width().unwrap_or(0),
        });
        let mut row_bytes = vec![widths.sum::<usize>(); self.rest.num_rows().min(BATCH_ROWS)];
        for (column, field) in self.rest.columns().iter().zip(self.schema.fields()) {
            if matches!(field.data_type(), DataType::Utf8 | DataType::Binary) {
                add_lengths(&column.slice(0, row_bytes.len()), &mut row_bytes);
            }
        }
        let mut batch_bytes = 0;
        for (row, bytes) in row_bytes.iter().enumerate() {
            if *bytes > RECORD_MAX_BYTES {
                return Err(row_too_long(self.rows_read + row as u64 + 1));
            }
            batch_bytes += bytes;
            if batch_bytes >= BATCH_BYTES {
                return Ok(row + 1);
            }
        }
        Ok(row_bytes.len())
    }
}

fn add_lengths(column: &dyn Array, row_bytes: &mut [usize]) {
    let (values, keys) = match column.as_any_dictionary_opt() {
        Some(dictionary) if dictionary.values().is_empty() => return,
        Some(dictionary) => (dictionary.values().as_ref(), Some(dictionary.normalized_keys())),
        None => (column, None),
    };
    for (row, bytes) in row_bytes.iter_mut().enumerate().filter(|(row, _)| column.is_valid(*row)) {
        let index = keys.as_ref().map_or(row, |keys| keys[row]);
        *bytes += match values.data_type() {
            DataType::Utf8 => values.as_string::<i32>().value(index).len(),
            DataType::LargeUtf8 => values.as_string::<i64>().value(index).len(),
            DataType::Utf8View => values.as_string_view().value(index).len(),
            DataType::Binary => values.as_binary::<i32>().value(index).len(),
            DataType::LargeBinary => values.as_binary::<i64>().value(index).len(),
            DataType::BinaryView => values.as_binary_view().value(index).len(),
            _ => 0,
        };
    }
}

fn convert(column: ArrayRef, stored: &DataType) -> Result<ArrayRef, ArrowError> {
    Ok(match column.data_type() {
        DataType::Dictionary(..) => match column.as_any_dictionary() {
            dictionary if dictionary.values().is_empty() => new_null_array(stored, column.len()),
            dictionary => convert(take(dictionary.values(), dictionary.keys(), None)?, stored)?,
        },
        DataType::LargeUtf8 => Arc::new(StringArray::from_iter(column.as_string::<i64>())),
        DataType::Utf8View => Arc::new(StringArray::from_iter(column.as_string_view())),
        DataType::LargeBinary => Arc::new(BinaryArray::from_iter(column.as_binary::<i64>())),
        DataType::BinaryView => Arc::new(BinaryArray::from_iter(column.as_binary_view())),
        DataType::Date64 => Arc::new(
            column.as_primitive::<Date64Type>().reinterpret_cast::<TimestampMillisecondType>(),
        ),
        DataType::Decimal32(digits, scale) => {
            decimals(column.as_primitive::<Decimal32Type>().unary(i128::from), *digits, *scale)?
        }
        DataType::Decimal64(digits, scale) => {
            decimals(column.as_primitive::<Decimal64Type>().unary(i128::from), *digits, *scale)?
        }
        DataType::Decimal128(digits, scale) => {
            decimals(column.as_primitive::<Decimal128Type>().clone(), *digits, *scale)?
        }
        own if own == stored => column,
        // A timestamp whose zone is the empty string.
        _ => make_array(column.to_data().into_builder().data_type(stored.clone()).build()?),
    })
}

/// Refuses a value with more digits than its type, which a Parquet export would cut short.
fn decimals(values: Decimal128Array, digits: u8, scale: i8) -> Result<ArrayRef, ArrowError> {
    let values = values.with_precision_and_scale(digits, scale)?;
    values.validate_decimal_precision(digits)?;
    Ok(Arc::new(values))
}
