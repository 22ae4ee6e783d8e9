//! Parquet has no times in seconds. Left alone they would be bare integers to other tools, so they
//! are written in milliseconds, with a mark on the field by which import turns them back.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Time32MillisecondType, Time32SecondType, TimestampMillisecondType, TimestampSecondType,
};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType::{Time32, Timestamp};
use arrow_schema::TimeUnit::{Millisecond, Second};
use arrow_schema::{Field, Schema, SchemaRef};

use crate::error::excerpt;
use crate::{Error, Format, Result};

const MARK: &str = "berth:seconds";

/// The schema to write in place of this one.
pub fn widened(schema: &Schema) -> SchemaRef {
    map_fields(schema, |mut field| {
        let data_type = match field.data_type() {
            Timestamp(Second, zone) => Timestamp(Millisecond, zone.clone()),
            Time32(Second) => Time32(Millisecond),
            _ => return field,
        };
        field.metadata_mut().insert(MARK.to_owned(), "true".to_owned());
        field.with_data_type(data_type)
    })
}

/// The inverse of [`widened`].
pub fn restored(schema: &Schema) -> SchemaRef {
    map_fields(schema, |mut field| {
        let marked = field.metadata_mut().remove(MARK).is_some();
        let data_type = match field.data_type() {
            Timestamp(Millisecond, zone) if marked => Timestamp(Second, zone.clone()),
            Time32(Millisecond) if marked => Time32(Second),
            _ => return field,
        };
        field.with_data_type(data_type)
    })
}

fn map_fields(schema: &Schema, change: impl Fn(Field) -> Field) -> SchemaRef {
    let fields: Vec<_> = schema.fields().iter().map(|field| change(Field::clone(field))).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

/// Gives a batch the schema that [`widened`] or [`restored`] made of its own.
pub fn convert(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
        rescale(column, field).map_err(|()| {
            let name = excerpt(field.name());
            Error::Invalid(format!(
                "column {name} has a time that does not convert between seconds and Parquet's \
                 milliseconds"
            ))
        })
    });
    RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)
        .map_err(|error| Error::malformed(Format::Parquet, error))
}

fn rescale(column: &ArrayRef, field: &Field) -> Result<ArrayRef, ()> {
    Ok(match (column.data_type(), field.data_type()) {
        (Timestamp(Second, zone), Timestamp(Millisecond, _)) => Arc::new(
            column
                .as_primitive::<TimestampSecondType>()
                .try_unary::<_, TimestampMillisecondType, _>(|s| s.checked_mul(1000).ok_or(()))?
                .with_timezone_opt(zone.clone()),
        ),
        (Timestamp(Millisecond, zone), Timestamp(Second, _)) => Arc::new(
            column
                .as_primitive::<TimestampMillisecondType>()
                .try_unary::<_, TimestampSecondType, _>(|ms| {
                    (ms % 1000 == 0).then_some(ms / 1000).ok_or(())
                })?
                .with_timezone_opt(zone.clone()),
        ),
        (Time32(Second), Time32(Millisecond)) => Arc::new(
            column
                .as_primitive::<Time32SecondType>()
                .try_unary::<_, Time32MillisecondType, _>(|s| s.checked_mul(1000).ok_or(()))?,
        ),
        (Time32(Millisecond), Time32(Second)) => Arc::new(
            column.as_primitive::<Time32MillisecondType>().try_unary::<_, Time32SecondType, _>(
                |ms| (ms % 1000 == 0).then_some(ms / 1000).ok_or(()),
            )?,
        ),
        _ => column.clone(),
    })
}
