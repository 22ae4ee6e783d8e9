//! Opens Parquet and Arrow files, which carry their own types.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use arrow_ipc::reader::{FileReader, StreamReader, read_footer_length};
use arrow_schema::{Field, Schema, SchemaRef};
use berth_table::type_name;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::file::metadata::RowGroupMetaData;

use super::options::column_type;
use super::stored::StoredBatches;
use super::{Batches, Import, ImportOptions};
use crate::error::excerpt;
use crate::format::ARROW_FILE_MAGIC;
use crate::limits::{BATCH_BYTES, BATCH_ROWS, FIELDS_MAX, check_names};
use crate::{Error, Format, Result, seconds};

/// The length of an Arrow file's footer, and the magic after it.
const ARROW_TAIL_BYTES: u64 = 10;

pub fn parquet(file: File, options: &ImportOptions) -> Result<Import> {
    let file_bytes = file.metadata()?.len();
    let builder = ParquetRecordBatchReaderBuilder::try_new(file).map_err(Error::parquet)?;
    let own = seconds::restored(builder.schema());
    let schema = stored_schema(&own, options)?;
    let groups = builder.metadata().row_groups();
    // The library panics on a negative offset or length.
    let is_sound = groups.iter().flat_map(|group| group.columns()).all(|chunk| {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        lies_within(&[start, chunk.compressed_size()], file_bytes)
    });
    if !is_sound {
        return Err(Error::malformed(Format::Parquet, "a column lies outside the file"));
    }
    let rows = groups.iter().map(batch_rows).min().unwrap_or(BATCH_ROWS);
    let reader = builder.with_batch_size(rows).build().map_err(Error::parquet)?;
    let batches = reader.map(move |batch| {
        seconds::convert(&batch.map_err(|error| Error::malformed(Format::Parquet, error))?, &own)
    });
    Ok(import(Box::new(batches), Format::Parquet, schema))
}

/// How many of a group's average rows fill a batch.
fn batch_rows(group: &RowGroupMetaData) -> usize {
    let rows = group.num_rows().max(1);
    let row_bytes = group.columns().iter().fold(1_i64, |sum, chunk| {
        let decoded = chunk.unencoded_byte_array_data_bytes().unwrap_or(0);
        let average = decoded.max(chunk.uncompressed_size()) / rows;
        sum.saturating_add(average.max(chunk.column_descr().type_length().into()).max(8))
    });
    (BATCH_BYTES as i64 / row_bytes).clamp(1, BATCH_ROWS as i64) as usize
}

pub fn arrow(mut file: File, head: &[u8], options: &ImportOptions) -> Result<Import> {
    let (schema, batches): (_, Batches) = if head.starts_with(ARROW_FILE_MAGIC) {
        check_arrow_footer(&mut file)?;
        let reader = FileReader::try_new_buffered(file, None).map_err(Error::arrow)?;
        (reader.schema(), Box::new(reader.map(|batch| batch.map_err(Error::arrow))))
    } else {
        let reader = StreamReader::try_new_buffered(file, None).map_err(Error::arrow)?;
        (reader.schema(), Box::new(reader.map(|batch| batch.map_err(Error::arrow))))
    };
    Ok(import(batches, Format::Arrow, stored_schema(&schema, options)?))
}

fn import(source: Batches, format: Format, schema: SchemaRef) -> Import {
    let mut batches = StoredBatches::new(source, format, schema.clone());
    let batches = Box::new(std::iter::from_fn(move || batches.read().transpose()));
    Import { schema, notes: Vec::new(), batches }
}

/// The library trusts the footer's lengths: it allocates them, and panics on negative ones.
fn check_arrow_footer(file: &mut File) -> Result<()> {
    let damaged = || Error::malformed(Format::Arrow, "the footer is damaged or cut off");
    let end = file.metadata()?.len().checked_sub(ARROW_TAIL_BYTES).ok_or_else(damaged)?;
    let mut tail = [0; ARROW_TAIL_BYTES as usize];
    file.seek(SeekFrom::Start(end))?;
    file.read_exact(&mut tail)?;
    let len = read_footer_length(tail).map_err(|_| damaged())?;
    let start = end.checked_sub(len as u64).ok_or_else(damaged)?;
    let mut footer = vec![0; len];
    file.seek(SeekFrom::Start(start))?;
    file.read_exact(&mut footer)?;
    let footer = arrow_ipc::root_as_footer(&footer).map_err(|_| damaged())?;
    let mut blocks = footer.recordBatches().into_iter().chain(footer.dictionaries()).flatten();
    let is_sound = blocks.all(|block| {
        block.metaDataLength() >= 8
            && lies_within(
                &[block.offset(), block.metaDataLength().into(), block.bodyLength()],
                start,
            )
    });
    if is_sound { Ok(()) } else { Err(damaged()) }
}

/// Whether an offset and the lengths after it stay within `end`.
fn lies_within(parts: &[i64], end: u64) -> bool {
    parts.iter().try_fold(end, |left, part| left.checked_sub((*part).try_into().ok()?)).is_some()
}

fn stored_schema(schema: &Schema, options: &ImportOptions) -> Result<SchemaRef> {
    match schema.fields().len() {
        0 => return Err(Error::Invalid("the file has no columns".into())),
        1..=FIELDS_MAX => {}
        _ => return Err(Error::Limit(format!("a table has at most {FIELDS_MAX} fields"))),
    }
    let names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
    check_names(&names).map_err(Error::Invalid)?;
    options.check_typed_columns(&names)?;
    let mut fields = Vec::new();
    for (name, field) in names.iter().zip(schema.fields()) {
        let stored = column_type(name, field.data_type())?;
        if let Some((_, given)) = options.types.iter().find(|(own, _)| own == name)
            && column_type(name, given)? != stored
        {
            return Err(Error::Invalid(format!(
                "column {} is {} in the file, and --type converts only text files",
                excerpt(name),
                type_name(&stored)
            )));
        }
        fields.push(Field::new(name, stored, field.is_nullable()));
    }
    Ok(Arc::new(Schema::new(fields)))
}
