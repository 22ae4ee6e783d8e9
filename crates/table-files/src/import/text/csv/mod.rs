//! Reads CSV. `header` settles how, from the `dialect`, the `comments` and a `sample` of the first
//! records. [`CsvRecords`] then reads the rows with the `tokenizer`.

mod comments;
mod dialect;
pub mod guarded;
mod header;
mod sample;
mod tokenizer;

pub use self::header::Header;
use super::lines::{Lines, Source};
use super::record::{Form, Record, Records};
use crate::convention::quoting;
use crate::error::{counted, excerpt};
use crate::{Error, ImportOptions, Result};

pub struct CsvRecords {
    lines: Lines,
    header: Header,
    /// A row of bare delimiters may be a spreadsheet's empty row, or an exported row of nulls. It
    /// is kept if the user has said what the file holds, or if the file has one column, where a
    /// null has no other spelling.
    keeps_empty_rows: bool,
    empty_rows: u64,
    first_empty_line: u64,
    /// A line with `# ` is a comment even where it would fit as a row.
    expects_comments: bool,
    comments: u64,
    first_comment_line: u64,
    /// The line of the last record, if it looks like a sum of the others.
    total_line: Option<u64>,
}

impl CsvRecords {
    pub fn new(source: Source, header: Header, options: &ImportOptions) -> Result<Self> {
        let mut lines = source.lines()?;
        lines.skip(header.first_line - 1)?;
        if header.has_names {
            header.dialect.read(&mut lines, &mut Record::default())?;
        }
        let is_typed = header.names.iter().all(|name| matches!(options.type_of(name), Ok(Some(_))));
        let keeps_empty_rows = is_typed || options.verbatim || header.width == 1;
        let expects_comments = header.opens_with_comments && !options.verbatim;
        Ok(Self {
            lines,
            expects_comments,
            header,
            keeps_empty_rows,
            empty_rows: 0,
            first_empty_line: 0,
            comments: 0,
            first_comment_line: 0,
            total_line: None,
        })
    }

    fn check_width(&self, record: &Record) -> Result<()> {
        let Header { names, width, dialect, first_line, .. } = &self.header;
        let stray = record.cells().skip(names.len()).find(|cell| !cell.value().is_empty());
        if stray.is_none() && (names.len()..=*width).contains(&record.width()) {
            return Ok(());
        }
        let stray = stray.map(|cell| format!(", so {} has no column", excerpt(cell.text)));
        let problem = format!(
            "the row has {} cell{} parted by {:?} and line {first_line} has {}{}; mend the row, or \
             give --header-line or --delimiter",
            record.width(),
            if record.width() == 1 { "" } else { "s" },
            char::from(dialect.delimiter),
            names.len(),
            stray.unwrap_or_default(),
        );
        Err(Error::at(record.line, problem))
    }
}

/// Marks the cells whose quotes can only be there to keep a number or a date as text.
fn mark_text(record: &mut Record) {
    for (range, form) in &mut record.spans {
        if *form == Form::Quoted && quoting::for_type(&record.text[range.clone()]) {
            *form = Form::QuotedText;
        }
    }
}

impl Records for CsvRecords {
    fn read(&mut self, record: &mut Record) -> Result<bool> {
        let columns = self.header.names.len();
        while self.header.dialect.read(&mut self.lines, record)? {
            if record.is_blank() {
                if record.width() < columns {
                    continue;
                }
                if self.empty_rows == 0 {
                    self.first_empty_line = record.line;
                }
                self.empty_rows += 1;
                if !self.keeps_empty_rows {
                    continue;
                }
            } else {
                let fit = self.check_width(record);
                if comments::is_comment(record, fit.is_ok(), self.expects_comments) {
                    if self.comments == 0 {
                        self.first_comment_line = record.line;
                    }
                    self.comments += 1;
                    continue;
                }
                fit?;
                let label = record.cell(0).value().trim_end_matches(':');
                let words = ["total", "totals", "grand total", "sum"];
                let is_total = words.iter().any(|word| label.eq_ignore_ascii_case(word));
                self.total_line = is_total.then_some(record.line);
            }
            record.spans.truncate(columns);
            if self.header.is_like_an_export {
                mark_text(record);
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn names(&self) -> &[String] {
        &self.header.names
    }

    fn notes(&self) -> Vec<String> {
        let mut notes = self.header.notes.clone();
        let rows = match (self.empty_rows, self.first_empty_line) {
            (0, _) => None,
            (1, line) => Some(format!("the empty row on line {line}")),
            (count, line) => Some(format!("{count} empty rows, the first on line {line}")),
        };
        notes.extend(rows.map(|rows| {
            if self.keeps_empty_rows {
                format!("read nulls from {rows}")
            } else {
                format!("skipped {rows}; --verbatim keeps such rows as nulls")
            }
        }));
        if self.comments > 0 {
            let comments = counted(self.comments, "comment line");
            let line = self.first_comment_line;
            notes.push(format!(
                "skipped {comments} among the rows, the first on line {line}; --verbatim \
                 keeps those that fit as a row"
            ));
        }
        let total = |line| format!("line {line} looks like a row of totals, and is read as data");
        notes.extend(self.total_line.map(total));
        notes
    }
}
