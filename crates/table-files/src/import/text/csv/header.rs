//! Finds a CSV file's dialect and header from its first records.

use super::comments;
use super::dialect::{DELIMITERS, excel_hint, find_delimiter, is_padded, line_with_plain_quotes};
use super::guarded::{self, unguarded};
use super::sample::{sample, title_len};
use super::tokenizer::{Dialect, NO_DELIMITER};
use crate::convention::quoting;
use crate::error::{counted, excerpt};
use crate::import::names;
use crate::import::text::lines::Source;
use crate::import::text::record::{Cell, Form, Record};
use crate::limits::{FIELDS_MAX, too_many_fields};
use crate::{Error, ImportOptions, Quotes, Result};

/// What the start of a CSV file shows: the columns' names, and how the rows are written.
#[derive(Clone, Debug)]
pub struct Header {
    pub dialect: Dialect,
    /// The line that has the names, or the first row if no line has them.
    pub first_line: u64,
    pub has_names: bool,
    pub opens_with_comments: bool,
    pub names: Vec<String>,
    /// The most cells in a record. Those past the names must be empty.
    pub width: usize,
    /// The file quotes no more than an export does. So a number or a date in quotes is text, and
    /// an apostrophe may be the formula guard.
    pub is_like_an_export: bool,
    pub notes: Vec<String>,
}

impl Header {
    pub fn detect(source: Source, options: &ImportOptions) -> Result<Self> {
        let mut notes = Vec::new();
        let hint = excel_hint(source)?;
        let header_line = options.header_line.unwrap_or(0);
        let before = header_line.saturating_sub(1).max(hint.is_some().into());
        let named = options.delimiter.map(|delimiter| delimiter as u8).or(hint);
        let quotes = options.quotes.unwrap_or(Quotes::Csv);
        let dialect_after = |skipped| {
            let delimiter = named.map_or_else(|| find_delimiter(source, skipped, quotes), Ok)?;
            Ok(Dialect { delimiter, is_padded: true, quotes })
        };
        let skipped = skip_comments(source, before, dialect_after, options, &mut notes)?;
        let mut dialect = dialect_after(skipped)?;

        let mut records = sample(source, dialect, skipped)?;
        if options.quotes.is_none()
            && let Some(first) = records.get(title_len(&records))
            && let Some(line) = line_with_plain_quotes(source, dialect, first)?
        {
            notes.push(format!(
                "read quotes as plain text, as line {line} has them; --quotes overrides this"
            ));
            dialect.quotes = Quotes::Text;
            records = sample(source, dialect, skipped)?;
        }
        let title_len = if options.header_line.is_none() { title_len(&records) } else { 0 };
        let (title, body) = records.split_at(title_len);
        let Some((first, rows)) = body.split_first() else {
            return Err(no_header(source, dialect, skipped));
        };
        dialect.is_padded = is_padded(source, dialect.delimiter, first)?;
        if options.header_line.is_none() {
            notes.extend(header_note(title, first));
        }
        if dialect.delimiter == NO_DELIMITER {
            notes.extend(one_column_note(rows));
        }

        let has_names = options.header_line != Some(0);
        let is_like_an_export =
            has_names && dialect.is_plain_csv() && quotes_sparingly(first, rows);
        let names = if has_names {
            header_names(first, rows, is_like_an_export && !options.verbatim, &mut notes)
        } else {
            (1..=first.width()).map(names::by_number).collect()
        };
        if names.len() > FIELDS_MAX {
            return Err(too_many_fields(first.line));
        }
        let names = names::distinct(names, &mut notes).map_err(|problem| {
            let hint = "if this is not the header, give --header-line (0 for none)";
            Error::at(first.line, format!("{problem}; {hint}"))
        })?;
        Ok(Self {
            dialect,
            first_line: if has_names { first.line } else { skipped + 1 },
            has_names,
            opens_with_comments: skipped > before,
            names,
            width: first.width().max(rows.iter().map(Record::width).min().unwrap_or(0)),
            is_like_an_export,
            notes,
        })
    }
}

/// The last line of the comments that follow line `before`, or that line if there are none.
fn skip_comments(
    source: Source,
    before: u64,
    dialect_after: impl Fn(u64) -> Result<Dialect>,
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Result<u64> {
    let opening = match options.header_line {
        Some(1..) => None,
        header_line => comments::opening(source, before, header_line == Some(0))?,
    };
    let Some(mut opening) = opening else { return Ok(before) };
    if options.header_line.is_none() {
        let dialect =
            dialect_after(opening.last_line).or_else(|_| dialect_after(opening.last_line - 1))?;
        if let [last, next, ..] = &sample(source, dialect, opening.last_line - 1)?[..]
            && last.width() == next.width()
        {
            // The first rows under `#id,name` may start with a `#` too.
            let first_width = sample(source, dialect, before)?.first().map(Record::width);
            if opening.starts_like_a_header && first_width == Some(next.width()) {
                return Ok(before);
            }
            // NumPy writes its header as the last comment.
            if next.cells().any(Cell::looks_typed) && !last.cells().any(Cell::looks_typed) {
                opening.count -= 1;
                opening.last_line -= 1;
            }
        }
    }
    if opening.count == 0 {
        return Ok(before);
    }
    notes.push(format!(
        "skipped {} from line {} on; --header-line overrides this",
        counted(opening.count, "comment line"),
        opening.first_line
    ));
    Ok(opening.last_line)
}

fn header_note(title: &[Record], header: &Record) -> Option<String> {
    let line = header.line;
    match title.first() {
        Some(title) => Some(format!(
            "skipped the title on line {}, {}, and took line {line} for the header; \
             --header-line overrides this",
            title.line,
            excerpt(title.cell(0).value()),
        )),
        None => header.cells().any(Cell::looks_typed).then(|| {
            format!(
                "took line {line} for the header, though it has numbers or dates; --header-line \
                 names another, or 0 for none"
            )
        }),
    }
}

fn one_column_note(rows: &[Record]) -> Option<String> {
    let could_be_parted = |row: &&Record| {
        row.cell(0).form == Form::Bare && row.text.bytes().any(|byte| DELIMITERS.contains(&byte))
    };
    let line = rows.iter().find(could_be_parted)?.line;
    Some(format!(
        "read as one column, as the first line has no delimiter, though line {line} could have \
         one; --delimiter or --header-line overrides this"
    ))
}

/// The error for a file of which not one record could be sampled.
fn no_header(source: Source, dialect: Dialect, skipped: u64) -> Error {
    let read_all = || {
        let mut lines = source.lines()?;
        let mut record = Record::default();
        lines.skip(skipped)?;
        while dialect.read(&mut lines, &mut record)? {}
        Ok(())
    };
    read_all().err().unwrap_or_else(|| match skipped {
        0 => Error::Invalid("the file is empty".into()),
        _ => Error::Invalid(format!("the file has nothing after line {skipped}")),
    })
}

fn quotes_sparingly(header: &Record, rows: &[Record]) -> bool {
    let is_needless = |cell: &Cell| {
        cell.form == Form::Quoted
            && !quoting::for_syntax(cell.text)
            && unguarded(*cell) == cell.text
    };
    let mut needless = rows.iter().flat_map(Record::cells).filter(is_needless);
    !header.cells().any(|cell| is_needless(&cell))
        && needless.all(|cell| quoting::for_type(cell.text))
}

/// Empty cells at the header's end are columns only if the rows have values under them.
fn header_names(
    header: &Record,
    rows: &[Record],
    undoes_guard: bool,
    notes: &mut Vec<String>,
) -> Vec<String> {
    let filled = rows.iter().map(Record::reach).max().unwrap_or(0);
    // One name and then empty cells is more likely a title.
    let count = if header.reach() > 1 { header.reach().max(filled) } else { 1 };
    let mut names = Vec::new();
    let mut guarded = 0;
    for cell in header.cells().take(count) {
        let is_guarded = undoes_guard && unguarded(cell) != cell.text;
        guarded += u64::from(is_guarded);
        names.push(if is_guarded { unguarded(cell) } else { cell.value() }.to_owned());
    }
    notes.extend(guarded::note(guarded, "name"));
    names
}
