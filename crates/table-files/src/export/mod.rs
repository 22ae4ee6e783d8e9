//! Writes record batches as a file.

mod text;

use std::io::{BufWriter, Write};

use arrow_array::RecordBatch;
use arrow_ipc::writer::FileWriter;
use arrow_schema::SchemaRef;
use berth_table::stored_type;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use self::text::TextWriter;
use crate::convention::seconds;
use crate::error::excerpt;
use crate::{Error, Format, Result};

/// The Parquet writer holds a whole row group in memory.
const ROW_GROUP_BYTES: usize = 64 << 20;

/// A file being written. It buffers its output, and is whole only after [`Export::finish`].
pub struct Export<W: Write + Send> {
    schema: SchemaRef,
    writer: Writer<W>,
}

enum Writer<W: Write + Send> {
    Text(TextWriter<W>),
    Parquet(Box<ArrowWriter<W>>, SchemaRef),
    Arrow(Box<FileWriter<BufWriter<W>>>),
}

impl<W: Write + Send> Export<W> {
    /// Starts a file. Every type in the schema must be one that `stored_type` gives.
    pub fn new(format: Format, schema: SchemaRef, output: W) -> Result<Self> {
        if schema.fields().is_empty() {
            return Err(Error::Invalid("there are no columns to export".into()));
        }
        for field in schema.fields() {
            let own = field.data_type();
            if stored_type(own).ok().as_ref() != Some(own) {
                let name = excerpt(field.name());
                return Err(Error::Invalid(format!("column {name}: tables do not store {own}")));
            }
        }
        let writer = match format {
            Format::Csv => Writer::Text(TextWriter::csv(&schema, output)),
            Format::JsonLines => Writer::Text(TextWriter::json_lines(&schema, output)),
            Format::Parquet => {
                let properties = WriterProperties::builder()
                    .set_compression(Compression::SNAPPY)
                    .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
                    .build();
                let written = seconds::widened(&schema);
                let writer = ArrowWriter::try_new(output, written.clone(), Some(properties));
                Writer::Parquet(Box::new(writer.map_err(Error::parquet)?), written)
            }
            Format::Arrow => Writer::Arrow(Box::new(
                FileWriter::try_new_buffered(output, &schema).map_err(Error::arrow)?,
            )),
        };
        Ok(Self { schema, writer })
    }

    /// Leaves out the guard that keeps text in a CSV file from running as a spreadsheet's formula.
    #[must_use]
    pub fn verbatim(mut self) -> Self {
        if let Writer::Text(writer) = &mut self.writer {
            writer.guard.is_on = false;
        }
        self
    }

    /// How many names and values the guard has changed so far, for the user to be told.
    pub fn guarded(&self) -> u64 {
        match &self.writer {
            Writer::Text(writer) => writer.guarded(),
            _ => 0,
        }
    }

    /// Adds a batch, whose columns must have the schema's types.
    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let types = self.schema.fields().iter().map(|field| field.data_type());
        if !batch.columns().iter().map(|column| column.data_type()).eq(types) {
            return Err(Error::Invalid("a batch does not have the types of the export".into()));
        }
        match &mut self.writer {
            Writer::Text(writer) => Ok(writer.write(batch)?),
            Writer::Parquet(writer, schema) => {
                writer.write(&seconds::convert(batch, schema)?).map_err(Error::parquet)
            }
            Writer::Arrow(writer) => writer.write(batch).map_err(Error::arrow),
        }
    }

    /// Ends the file and flushes the output.
    pub fn finish(self) -> Result<()> {
        match self.writer {
            Writer::Text(writer) => writer.finish()?,
            Writer::Parquet(mut writer, _) => {
                writer.finish().map_err(Error::parquet)?;
                writer.sync()?;
            }
            Writer::Arrow(writer) => writer.into_inner().map_err(Error::arrow)?.flush()?,
        }
        Ok(())
    }
}
