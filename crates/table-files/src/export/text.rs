//! Writes CSV and JSON Lines.

use std::io::{self, BufWriter, Write};

use arrow_array::RecordBatch;
use arrow_schema::Schema;

use crate::convention::{formula_guard, quoting};
use crate::value::spelling::Spelling;

pub struct TextWriter<W: Write> {
    output: BufWriter<W>,
    style: Style,
    pub guard: Guard,
}

/// Whether text is guarded from spreadsheets, and how often that has changed it.
pub struct Guard {
    pub is_on: bool,
    count: u64,
}

enum Style {
    /// The header is kept until the first write, since the guard may be turned off before then.
    Csv { header: Option<Vec<String>> },
    /// Each key is in its JSON form.
    JsonLines { keys: Vec<String> },
}

impl<W: Write> TextWriter<W> {
    pub fn csv(schema: &Schema, output: W) -> Self {
        let names = schema.fields().iter().map(|field| field.name().clone());
        Self::new(output, Style::Csv { header: Some(names.collect()) })
    }

    pub fn json_lines(schema: &Schema, output: W) -> Self {
        let keys = schema.fields().iter().map(|field| serde_json::json!(field.name()).to_string());
        Self::new(output, Style::JsonLines { keys: keys.collect() })
    }

    fn new(output: W, style: Style) -> Self {
        let guard = Guard { is_on: true, count: 0 };
        Self { output: BufWriter::with_capacity(64 << 10, output), style, guard }
    }

    /// The names and values that get an apostrophe, of the header and the rows so far.
    pub fn guarded(&self) -> u64 {
        let waiting = match &self.style {
            Style::Csv { header: Some(names) } if self.guard.is_on => &names[..],
            _ => &[],
        };
        self.guard.count
            + waiting.iter().filter(|name| formula_guard::is_needed(name)).count() as u64
    }

    pub fn write(&mut self, batch: &RecordBatch) -> io::Result<()> {
        self.write_header()?;
        (0..batch.num_rows()).try_for_each(|row| {
            let values = batch.columns().iter().map(|column| Spelling::of(column.as_ref(), row));
            match &self.style {
                Style::Csv { .. } => csv_row(&mut self.output, values, &mut self.guard),
                Style::JsonLines { keys } => json_row(&mut self.output, keys, values),
            }
        })
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write_header()?;
        self.output.flush()
    }

    fn write_header(&mut self) -> io::Result<()> {
        let Style::Csv { header } = &mut self.style else { return Ok(()) };
        let Some(names) = header.take() else { return Ok(()) };
        for (index, name) in names.iter().enumerate() {
            self.output.write_all(if index == 0 { b"" } else { b"," })?;
            csv_text(&mut self.output, name, &mut self.guard, false)?;
        }
        self.output.write_all(b"\n")
    }
}

fn csv_row<'a>(
    output: &mut impl Write,
    values: impl Iterator<Item = Option<Spelling<'a>>>,
    guard: &mut Guard,
) -> io::Result<()> {
    for (index, value) in values.enumerate() {
        output.write_all(if index == 0 { b"" } else { b"," })?;
        let Some(value) = value else { continue };
        match value.as_string() {
            Some(text) => csv_text(output, text, guard, quoting::for_type(text))?,
            None => write!(output, "{value}")?,
        }
    }
    output.write_all(b"\n")
}

fn csv_text(
    output: &mut impl Write,
    text: &str,
    guard: &mut Guard,
    quotes: bool,
) -> io::Result<()> {
    let is_guarded = guard.is_on && formula_guard::is_needed(text);
    guard.count += u64::from(is_guarded);
    if !is_guarded && !quotes && !quoting::for_syntax(text) {
        return output.write_all(text.as_bytes());
    }
    output.write_all(if is_guarded { b"\"'" } else { b"\"" })?;
    for (index, part) in text.split('"').enumerate() {
        output.write_all(if index == 0 { b"" } else { b"\"\"" })?;
        output.write_all(part.as_bytes())?;
    }
    output.write_all(b"\"")
}

fn json_row<'a>(
    output: &mut impl Write,
    keys: &[String],
    values: impl Iterator<Item = Option<Spelling<'a>>>,
) -> io::Result<()> {
    for (index, (key, value)) in keys.iter().zip(values).enumerate() {
        write!(output, "{}{key}:", if index == 0 { '{' } else { ',' })?;
        match value {
            None => output.write_all(b"null")?,
            Some(value) if value.is_json_literal() => write!(output, "{value}")?,
            Some(value) => serde_json::to_writer(&mut *output, &format_args!("{value}"))?,
        }
    }
    output.write_all(b"}\n")
}
