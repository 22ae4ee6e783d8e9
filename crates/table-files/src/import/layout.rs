//! Finds a CSV file's delimiter and header from its first records.

use super::ImportOptions;
use super::evidence::looks_typed;
use super::lines::Source;
use super::record::{Cell, Form, Record};
use super::tokenizer::Dialect;
use crate::error::excerpt;
use crate::limits::{FIELDS_MAX, check_names, too_many_fields};
use crate::{Error, Result, guard, quoting};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_RECORDS: usize = 100;
const SAMPLE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Layout {
    pub dialect: Dialect,
    /// Of the header, or without one of the first record.
    pub first_line: u64,
    pub has_header: bool,
    pub names: Vec<String>,
    /// The most cells in a record. Those past the names must be empty.
    pub width: usize,
    /// The file quotes no more than an export does, so a number or a date in quotes is text.
    pub quotes_mark_text: bool,
    pub notes: Vec<String>,
}

impl Layout {
    pub fn detect(source: Source, options: &ImportOptions) -> Result<Self> {
        let hint = excel_hint(source)?;
        let header_line = options.header_line.unwrap_or(0);
        let skipped = header_line.saturating_sub(1).max(hint.is_some().into());
        let delimiter = match options.delimiter.map(|delimiter| delimiter as u8).or(hint) {
            Some(delimiter) => delimiter,
            None => find_delimiter(source, skipped)?,
        };
        let mut dialect = Dialect { delimiter, is_padded: true };
        let sample = sample(source, dialect, skipped)?;
        let title_len = if options.header_line.is_none() { title_len(&sample) } else { 0 };
        let Some((first, rows)) = sample[title_len..].split_first() else {
            return Err(no_header(source, dialect, skipped));
        };
        dialect.is_padded = is_padded(source, delimiter, first)?;

        let has_header = options.header_line != Some(0);
        let names = match has_header {
            true => names(first, options.verbatim),
            false => (1..=first.width()).map(|number| format!("column{number}")).collect(),
        };
        if names.len() > FIELDS_MAX {
            return Err(too_many_fields(first.line));
        }
        check_names(&names).map_err(|problem| {
            let hint = "if this is not the header, give --header-line (0 for none)";
            Error::at(first.line, format!("{problem}; {hint}"))
        })?;

        let mut notes = Vec::new();
        if title_len > 0 {
            notes.push(format!(
                "skipped the title on line {}, {}, and took line {} for the header; \
                 --header-line overrides this",
                sample[0].line,
                excerpt(sample[0].cell(0).value()),
                first.line
            ));
        } else if options.header_line.is_none() && first.cells().any(looks_typed) {
            notes.push(format!(
                "took line {} for the header, though it has numbers or dates; --header-line names \
                 another, or 0 for none",
                first.line
            ));
        }
        let width = first.width().max(rows.iter().map(Record::width).min().unwrap_or(0));
        let first_line = if has_header { first.line } else { skipped + 1 };
        let quotes_mark_text = has_header && delimiter == b',' && quotes_sparingly(first, rows);
        Ok(Self { dialect, first_line, has_header, names, width, quotes_mark_text, notes })
    }
}

/// The delimiter that a first line such as `sep=;` names.
fn excel_hint(source: Source) -> Result<Option<u8>> {
    Ok(match source.lines()?.next()?.map(|line| line.text.as_bytes()) {
        Some([b's', b'e', b'p', b'=', delimiter]) if *delimiter != b'"' => Some(*delimiter),
        _ => None,
    })
}

/// The first records that are not blank, up to one that this dialect cannot read.
fn sample(source: Source, dialect: Dialect, skipped: u64) -> Result<Vec<Record>> {
    let mut lines = source.lines()?;
    lines.skip(skipped)?;
    let (mut records, mut record, mut bytes) = (Vec::new(), Record::default(), 0);
    while records.len() < SAMPLE_RECORDS && bytes < SAMPLE_BYTES {
        match dialect.read(&mut lines, &mut record) {
            Ok(true) if record.is_blank() => {}
            Ok(true) => {
                bytes += record.text.len();
                records.push(record.clone());
            }
            Ok(false) | Err(Error::Line { .. }) => break,
            Err(Error::Limit(_)) if !records.is_empty() => break,
            Err(error) => return Err(error),
        }
    }
    Ok(records)
}

/// Why the sample is empty.
fn no_header(source: Source, dialect: Dialect, skipped: u64) -> Error {
    let read_all = || {
        let (mut lines, mut record) = (source.lines()?, Record::default());
        lines.skip(skipped)?;
        while dialect.read(&mut lines, &mut record)? {}
        Ok(())
    };
    read_all().err().unwrap_or_else(|| match skipped {
        0 => Error::Invalid("the file is empty".into()),
        _ => Error::Invalid(format!("the file has nothing after line {skipped}")),
    })
}

/// The width that accounts for most cells, and how many records have it.
fn usual_width(sample: &[Record]) -> Option<(usize, usize)> {
    let count = |width| sample.iter().filter(|record| record.width() == width).count();
    let widths = sample.iter().map(Record::width).filter(|width| *width > 1);
    widths.map(|width| (width, count(width))).max_by_key(|(width, count)| width * count)
}

/// The delimiter that gives the most records one width.
fn find_delimiter(source: Source, skipped: u64) -> Result<u8> {
    let mut scores = Vec::new();
    for delimiter in DELIMITERS {
        let sample = sample(source, Dialect { delimiter, is_padded: true }, skipped)?;
        let Some((_, count)) = usual_width(&sample) else { continue };
        let is_one_column =
            sample[0].width() == 1 && 2 * count < sample.len() && title_len(&sample) == 0;
        // The wrong delimiter cuts through quoted cells, and leaves their quotes behind.
        let mut cells = sample.iter().flat_map(Record::cells);
        let is_clean = !cells.any(|cell| cell.form == Form::Bare && cell.text.contains('"'));
        if !is_one_column {
            scores.push(((count, is_clean), delimiter, sample[0].line));
        }
    }
    scores.sort();
    match scores[..] {
        [] => Ok(b','),
        [.., (score, one, line), (best, other, _)] if score == best => {
            let (one, other) = (char::from(one), char::from(other));
            let problem =
                format!("both {one:?} and {other:?} could part the cells; give --delimiter");
            Err(Error::at(line, problem))
        }
        [.., (_, delimiter, _)] => Ok(delimiter),
    }
}

/// How many records stand above the header. With no sign of a title it is none, and a record that
/// does not match the first is then an error.
fn title_len(sample: &[Record]) -> usize {
    let Some((width, _)) = usual_width(sample) else { return 0 };
    let usual = sample.iter().filter(|record| record.width() == width);
    let reach = usual.map(Record::reach).max().unwrap_or(0);
    let filled = |record: &Record| record.cells().filter(|cell| !cell.value().is_empty()).count();
    let Some(len @ 1..) = sample.iter().position(|record| filled(record) >= reach) else {
        return 0;
    };
    let (title, header, rows) = (&sample[..len], &sample[len], &sample[len + 1..]);

    let is_set_apart = header.line > title[len - 1].line + 1;
    let heads_a_typed_column = (0..reach).any(|index| {
        let mut cells =
            rows.iter().map(|row| row.cell(index)).filter(|cell| !cell.value().is_empty());
        cells.next().is_some_and(looks_typed) && cells.all(looks_typed)
    });
    // A header that lacks a single name is not a title.
    let is_sparse = title.iter().all(|record| filled(record) == 1 || filled(record) + 1 < reach);
    let is_padded = title.iter().all(|record| record.width() == width && filled(record) == 1);
    let has_signs = is_set_apart || (is_sparse && heads_a_typed_column) || (is_padded && reach > 2);
    if has_signs && !header.cells().any(looks_typed) { len } else { 0 }
}

/// Whether a space follows every delimiter on the first line.
fn is_padded(source: Source, delimiter: u8, first: &Record) -> Result<bool> {
    let mut lines = source.lines()?;
    lines.skip(first.line - 1)?;
    let line = lines.next()?.map_or("", |line| line.text);
    let mut cells = line.split(char::from(delimiter)).skip(1);
    Ok(first.width() > 1
        && cells.next().is_some_and(|cell| cell.starts_with(' '))
        && cells.all(|cell| cell.is_empty() || cell.starts_with(' ')))
}

fn quotes_sparingly(header: &Record, rows: &[Record]) -> bool {
    let is_needless = |cell: &Cell| {
        cell.form == Form::Quoted
            && !quoting::for_syntax(cell.text)
            && guard::undo(cell.text) == cell.text
    };
    let mut needless = rows.iter().flat_map(Record::cells).filter(is_needless);
    !header.cells().any(|cell| is_needless(&cell))
        && needless.all(|cell| quoting::for_type(cell.text))
}

fn names(header: &Record, is_verbatim: bool) -> Vec<String> {
    let names = header.cells().take(header.reach().max(1)).map(|cell| cell.value());
    names.map(|name| if is_verbatim { name } else { guard::undo(name) }.to_owned()).collect()
}
