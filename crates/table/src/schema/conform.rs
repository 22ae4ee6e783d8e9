//! Brings a caller's schema and records to the types that a table stores.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::new_null_array;
use arrow_array::types::{
    Date64Type, Decimal32Type, Decimal64Type, Decimal128Type, TimestampMillisecondType,
};
use arrow_array::{Array, ArrayRef, BinaryArray, RecordBatch, StringArray, make_array};
use arrow_schema::{ArrowError, DataType, Field, Schema, SchemaRef};

use super::FIELDS_MAX;
use crate::error::refuse;
use crate::{Error, Result, stored_type, type_name};

const NAME_MAX_BYTES: usize = 255;

/// The schema of a table that holds records of this one. Every field may hold nulls.
pub fn stored_schema(schema: &Schema) -> Result<SchemaRef> {
    let count = schema.fields().len();
    if !(1..=FIELDS_MAX).contains(&count) {
        refuse!("a table has 1 to {FIELDS_MAX} fields, not {count}");
    }
    let mut names = HashSet::new();
    let mut fields = Vec::new();
    for (number, field) in (1..).zip(schema.fields()) {
        let name = field.name();
        if !(1..=NAME_MAX_BYTES).contains(&name.len()) {
            refuse!("the name of field {number} must have 1 to {NAME_MAX_BYTES} bytes");
        }
        if !names.insert(name) {
            refuse!("two fields are named {name:?}");
        }
        let stored = stored_type(field.data_type()).map_err(|error| in_field(name, error))?;
        fields.push(Field::new(name, stored, true));
    }
    Ok(Arc::new(Schema::new(fields)))
}

/// The records with the fields of `schema`, which are found by name, and no others.
pub fn conform(records: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    if records.schema_ref() == schema {
        return Ok(records.clone());
    }
    let mut given = HashMap::new();
    for (field, array) in records.schema_ref().fields().iter().zip(records.columns()) {
        if given.insert(field.name(), array).is_some() {
            refuse!("two fields are named {:?}", field.name());
        }
    }
    let mut arrays = Vec::new();
    for field in schema.fields() {
        let name = field.name();
        let wanted = field.data_type();
        let Some(array) = given.remove(name) else { refuse!("the records have no field {name:?}") };
        let own = stored_type(array.data_type()).map_err(|error| in_field(name, error))?;
        arrays.push(match own {
            _ if own == *wanted => convert(array, wanted).map_err(|error| in_field(name, error))?,
            DataType::Null => new_null_array(wanted, array.len()),
            _ => refuse!("the field {name:?} is {}, not {}", type_name(wanted), type_name(&own)),
        });
    }
    if let Some(name) = given.keys().min() {
        refuse!("the records have a field {name:?}, which is not among those to write");
    }
    Ok(RecordBatch::try_new(schema.clone(), arrays)?)
}

fn in_field(name: &str, error: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the field {name:?}: {error}"))
}

/// Converts an array to `to`, which must be the [`stored_type`] of its own type.
fn convert(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    fn fitting<'a, T: AsRef<[u8]> + ?Sized + 'a>(
        values: impl Iterator<Item = Option<&'a T>>,
    ) -> Result<Vec<Option<&'a T>>, ArrowError> {
        let values: Vec<_> = values.collect();
        let bytes = values.iter().flatten().map(|value| value.as_ref().len()).sum();
        i32::try_from(bytes).map(|_| values).map_err(|_| ArrowError::OffsetOverflowError(bytes))
    }
    let converted: ArrayRef = match array.data_type() {
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let values = convert(dictionary.values(), to)?;
            arrow_select::take::take(&values, dictionary.keys(), None)?
        }
        DataType::LargeUtf8 => {
            Arc::new(StringArray::from(fitting(array.as_string::<i64>().iter())?))
        }
        DataType::Utf8View => Arc::new(StringArray::from(fitting(array.as_string_view().iter())?)),
        DataType::LargeBinary => {
            Arc::new(BinaryArray::from(fitting(array.as_binary::<i64>().iter())?))
        }
        DataType::BinaryView => {
            Arc::new(BinaryArray::from(fitting(array.as_binary_view().iter())?))
        }
        DataType::Date64 => Arc::new(
            array.as_primitive::<Date64Type>().reinterpret_cast::<TimestampMillisecondType>(),
        ),
        DataType::Decimal32(..) => {
            Arc::new(array.as_primitive::<Decimal32Type>().unary::<_, Decimal128Type>(i128::from))
        }
        DataType::Decimal64(..) => {
            Arc::new(array.as_primitive::<Decimal64Type>().unary::<_, Decimal128Type>(i128::from))
        }
        _ => array.clone(),
    };
    if converted.data_type() == to {
        return Ok(converted);
    }
    converted.to_data().into_builder().data_type(to.clone()).build().map(make_array)
}
