//! Reads a text file in two passes: one to settle its types, and one to make its batches.
//!
//! In each pass `lines` decodes the file, and `csv` or `json` cuts it into records. The first pass
//! feeds `inference`, and the second fills each `column`.

mod column;
mod csv;
mod encoding;
mod inference;
mod json;
mod lines;
mod null_word;
mod record;

use std::fs::File;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, Field, Schema, SchemaRef};
use encoding_rs::{UTF_8, WINDOWS_1252};

use self::column::{Column, misfit};
use self::csv::guarded::{self, GuardSurvey, unguarded};
use self::csv::{CsvRecords, Header};
use self::inference::{Survey, nulls};
use self::json::JsonRecords;
use self::lines::Source;
use self::null_word::NullWord;
use self::record::{Record, Records};
use super::{Import, ImportOptions};
use crate::error::excerpt;
use crate::limits::{BATCH_BYTES, BATCH_ROWS};
use crate::{Error, Format, Result};

pub fn open(file: &File, head: &[u8], options: &ImportOptions) -> Result<Import> {
    if let Some(encoding) = encoding::declared(head, options.encoding.as_deref())? {
        return open_as(Source { file, encoding }, options);
    }
    match open_as(Source { file, encoding: UTF_8 }, options) {
        Err(Error::Encoding { line, .. }) if encoding::looks_western(file)? => {
            let mut import = open_as(Source { file, encoding: WINDOWS_1252 }, options)?;
            let note = format!(
                "read as Windows-1252, since line {line} is not UTF-8; --encoding names another"
            );
            import.notes.insert(0, note);
            Ok(import)
        }
        other => other,
    }
}

fn open_as(source: Source, options: &ImportOptions) -> Result<Import> {
    let header = match options.format.map_or_else(|| sniff(source), Ok)? {
        Format::Csv => Some(Header::detect(source, options)?),
        _ => None,
    };
    if let Some(header) = &header {
        options.check_typed_columns(&header.names)?;
    }
    let pass = || -> Result<Box<dyn Records>> {
        Ok(match &header {
            Some(header) => Box::new(CsvRecords::new(source, header.clone(), options)?),
            None => Box::new(JsonRecords::new(source)?),
        })
    };

    let mut records = pass()?;
    let may_be_guarded = header.as_ref().is_some_and(|header| header.is_like_an_export);
    let mut guards = (may_be_guarded && !options.verbatim).then(GuardSurvey::default);
    let mut surveys = survey(records.as_mut(), &mut guards, options)?;
    let mut names = records.names().to_vec();
    if names.is_empty() {
        names = names_from_options(options)?;
    }
    options.check_typed_columns(&names)?;
    add_surveys(&mut surveys, &names, options)?;
    let mut notes = records.notes();
    let favours_point = header.as_ref().is_none_or(|header| header.dialect.is_plain_csv());
    let formats = inference::decide(&names, &surveys, favours_point, options, &mut notes)?;
    let null_words = nulls::decide(&names, &surveys, &formats, options, &mut notes);
    let guarded = guards.map_or(0, |guards| guards.guarded());
    notes.extend(guarded::note(guarded, "value"));

    let types = formats.iter().map(|format| format.data_type.clone());
    let fields = names.iter().zip(types).map(|(name, own)| Field::new(name, own, true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let mut batches = TextBatches {
        records: pass()?,
        record: Record::default(),
        schema: schema.clone(),
        columns: formats.into_iter().map(Column::new).collect(),
        nulls: options.nulls.clone(),
        null_words,
        undoes_guard: guarded > 0,
    };
    let batches = Box::new(std::iter::from_fn(move || batches.read().transpose()));
    Ok(Import { schema, notes, batches })
}

fn sniff(source: Source) -> Result<Format> {
    match source.start()?.as_str() {
        "" => Err(Error::Invalid("the file is empty".into())),
        start => Ok(Format::of_text(start)),
    }
}

/// The columns' names for a JSON file with no rows, which has none of its own.
fn names_from_options(options: &ImportOptions) -> Result<Vec<String>> {
    match &options.known {
        Some(known) => Ok(known.fields().iter().map(|field| field.name().clone()).collect()),
        None if options.types.is_empty() => Err(Error::Invalid("the file is empty".into())),
        None => Ok(options.types.iter().map(|(name, _)| name.clone()).collect()),
    }
}

fn survey(
    records: &mut dyn Records,
    guards: &mut Option<GuardSurvey>,
    options: &ImportOptions,
) -> Result<Vec<Survey>> {
    let mut surveys = Vec::new();
    let mut record = Record::default();
    let mut scratch = String::new();
    while records.read(&mut record)? {
        add_surveys(&mut surveys, records.names(), options)?;
        for (survey, cell) in surveys.iter_mut().zip(record.cells()) {
            if !cell.is_null(&options.nulls) {
                survey.add(cell, record.line, &mut scratch);
                guards.iter_mut().for_each(|guards| guards.add(cell));
            }
        }
    }
    Ok(surveys)
}

/// Starts a survey for each column that has none.
fn add_surveys(surveys: &mut Vec<Survey>, names: &[String], options: &ImportOptions) -> Result<()> {
    for name in names.iter().skip(surveys.len()) {
        surveys.push(Survey::new(options.type_of(name)?, options));
    }
    Ok(())
}

struct TextBatches {
    records: Box<dyn Records>,
    record: Record,
    schema: SchemaRef,
    columns: Vec<Column>,
    nulls: Vec<String>,
    /// The words that stand for null in each column.
    null_words: Vec<Vec<NullWord>>,
    undoes_guard: bool,
}

impl TextBatches {
    fn read(&mut self) -> Result<Option<RecordBatch>> {
        let row_bytes: usize = self.columns.iter().map(Column::row_bytes).sum();
        let mut rows = 0;
        let mut bytes = 0;
        while rows < BATCH_ROWS && bytes < BATCH_BYTES && self.records.read(&mut self.record)? {
            self.push_record()?;
            rows += 1;
            bytes += row_bytes + self.record.text.len();
        }
        if rows == 0 {
            return Ok(None);
        }
        let arrays: Result<_, ArrowError> = self.columns.iter_mut().map(Column::finish).collect();
        let batch = arrays.and_then(|arrays| RecordBatch::try_new(self.schema.clone(), arrays));
        batch.map(Some).map_err(Error::arrow)
    }

    fn push_record(&mut self) -> Result<()> {
        let record = &self.record;
        if record.width() > self.columns.len() {
            return Err(Error::at(record.line, "the file changed while it was read"));
        }
        for (index, column) in self.columns.iter_mut().enumerate() {
            let mut cell = record.cell(index);
            let is_this = |word: &NullWord| NullWord::of(cell) == Some(*word);
            if cell.is_null(&self.nulls) || self.null_words[index].iter().any(is_this) {
                column.push_null();
                continue;
            }
            if self.undoes_guard {
                cell.text = unguarded(cell);
            }
            column.push(cell).ok_or_else(|| {
                let field = self.schema.field(index);
                misfit(record.line, field.name(), &excerpt(cell.text), field.data_type())
            })?;
        }
        Ok(())
    }
}
