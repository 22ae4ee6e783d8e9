//! Opens a Parquet file. The library decodes it, from `chunks` whose every `page` is checked first.

mod chunks;
mod cursor;
mod page;

use std::fs::File;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_schema::{ArrowError, DataType, Field, Fields};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::basic::{Compression, Type};
use parquet::file::metadata::RowGroupMetaData;

use self::chunks::Chunks;
use super::batches;
use super::schema::stored_schema;
use crate::convention::seconds;
use crate::import::{Import, ImportOptions};
use crate::limits::{BATCH_BYTES, BATCH_ROWS};
use crate::{Error, Format, Result};

pub fn open(file: File, options: &ImportOptions) -> Result<Import> {
    let footer = ArrowReaderMetadata::load(&file, Default::default()).map_err(Error::parquet)?;
    // This refuses nested columns, so that from here on a field is one column of the file.
    stored_schema(footer.schema(), &ImportOptions::default())?;
    check_codecs(footer.metadata().row_groups())?;
    let columns = footer.parquet_schema();
    let fields = footer.schema().fields().iter().zip(columns.columns());
    let fields: Fields = fields
        .map(|(field, column)| decoded_field(field, column.physical_type(), options))
        .collect();
    let levels = parquet_to_arrow_field_levels(columns, ProjectionMask::all(), Some(&fields))
        .map_err(Error::parquet)?;
    let rows = footer.metadata().row_groups().iter().map(batch_rows).min().unwrap_or(BATCH_ROWS);
    let chunks = Chunks::new(file, footer.metadata().clone(), fields)?;
    let reader = ParquetRecordBatchReader::try_new_with_row_groups(&levels, &chunks, rows, None)
        .map_err(Error::parquet)?;

    let restored = seconds::restored(&reader.schema());
    let (schema, notes) = stored_schema(&restored, options)?;
    let batches = reader.map(move |batch| {
        let batch = batch.and_then(validated).map_err(Error::parquet_batch)?;
        seconds::convert(&batch, &restored)
    });
    Ok(batches::import(Box::new(batches), Format::Parquet, schema, notes))
}

fn check_codecs(row_groups: &[RowGroupMetaData]) -> Result<()> {
    for chunk in row_groups.iter().flat_map(RowGroupMetaData::columns) {
        let name = match chunk.compression() {
            Compression::BROTLI(_) => "Brotli",
            Compression::LZO => "LZO",
            _ => continue,
        };
        return Err(Error::Invalid(format!(
            "the file is compressed with {name}; write it with snappy, zstd, gzip or lz4"
        )));
    }
    Ok(())
}

/// The field that the library is asked to decode. Strings are asked for as views, so that the
/// repeats of a dictionary's string take no room.
fn decoded_field(field: &Field, physical: Type, options: &ImportOptions) -> Field {
    use DataType::*;
    let given = options.types.iter().find(|(name, _)| name == field.name());
    let own = match field.data_type() {
        Dictionary(_, values) => values,
        other => other,
    };
    field.clone().with_data_type(match (own, given) {
        (Utf8 | LargeUtf8, _) => Utf8View,
        (Binary | LargeBinary, _) => BinaryView,
        // No unit holds every value of this older kind of timestamp, so the user may choose.
        (_, Some((_, given @ Timestamp(..)))) if physical == Type::INT96 => given.clone(),
        _ => own.clone(),
    })
}

/// How many of a row group's average rows fill a batch.
fn batch_rows(row_group: &RowGroupMetaData) -> usize {
    let rows = row_group.num_rows().max(1);
    let row_bytes = row_group.columns().iter().fold(1_i64, |sum, chunk| {
        let decoded = chunk.unencoded_byte_array_data_bytes().unwrap_or(0);
        let average = decoded.max(chunk.uncompressed_size()) / rows;
        sum.saturating_add(average.max(chunk.column_descr().type_length().into()).max(8))
    });
    (BATCH_BYTES as i64 / row_bytes).clamp(1, BATCH_ROWS as i64) as usize
}

/// Checks that strings are UTF-8. A file can mark a column as text in several ways, and the library
/// does not check them all.
fn validated(batch: RecordBatch) -> Result<RecordBatch, ArrowError> {
    batch.columns().iter().try_for_each(|column| column.to_data().validate_full())?;
    Ok(batch)
}
