//! `berth table scan` and `berth table export`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use berth_client::Client;
use berth_client::table::{self, Fields, ScanStats};
use berth_table_files::Format;
use clap::Args;
use serde_json::json;

use super::encoder::{Encoder, Tally, encode};
use crate::input::location::Location;
use crate::output::Output;
use crate::output::failure::tell;
use crate::transfer::Destination;
use crate::units::{self, ByteRange};

#[derive(Args)]
#[group(skip)]
pub struct Scan {
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    table: Location,
    /// The columns, with commas between them. Put a name that has a comma in double quotes
    #[arg(long, value_name = "NAMES", conflicts_with_all = ["total", "group_by"])]
    columns: Vec<String>,
    /// Only the records for which this holds, written as in SQL; repeat for more
    #[arg(long = "where", value_name = "CONDITION", allow_hyphen_values = true)]
    conditions: Vec<String>,
    /// count, sum, min, max or avg, such as 'sum(price * 2) AS twice'; repeat for more
    #[arg(long, value_name = "TOTAL")]
    total: Vec<String>,
    /// One record of totals for each value of these columns
    #[arg(long, value_name = "NAMES")]
    group_by: Vec<String>,
    /// Only these records, counted from 0: NUMBER, FIRST-LAST (both included), FIRST- or -COUNT
    #[arg(long, value_name = "A-B", value_parser = records, allow_hyphen_values = true)]
    records: Option<ByteRange>,
    /// Stop after this many records of the result
    #[arg(long, value_name = "COUNT")]
    limit: Option<u64>,
    /// csv, jsonl, parquet or arrow [default: by the file's name; for a pipe, csv]
    #[arg(long)]
    format: Option<Format>,
    /// In CSV, put no ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    verbatim: bool,
    /// Report on stderr the bytes read from the disks and sent
    #[arg(long)]
    stats: bool,
}

fn records(text: &str) -> Result<ByteRange> {
    let number = |text: &str| text.parse().context("write NUMBER, FIRST-LAST, FIRST- or -COUNT");
    let (first, last) = match text.split_once('-').unwrap_or((text, text)) {
        ("", count) => return Ok(ByteRange::Last(number(count)?)),
        (first, "") => (number(first)?, u64::MAX),
        (first, last) => (number(first)?, number(last)?),
    };
    ensure!(first <= last, "the range ends before it starts");
    Ok(ByteRange::Between(first, last))
}

fn names(lists: &[String]) -> Vec<String> {
    let mut quoted = false;
    let mut names = Vec::new();
    for list in lists {
        let parts = list.split(|c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        });
        names.extend(parts.map(str::trim).map(|name| {
            let inner = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
            inner.map_or(name.to_owned(), |inner| inner.replace("\"\"", "\""))
        }));
    }
    names
}

impl Scan {
    pub async fn run(self, client: &Client, file: PathBuf, output: Output) -> Result<()> {
        let started = Instant::now();
        let fields = match &self.columns[..] {
            [] => Fields::all(),
            lists => Fields::named(names(lists)),
        };
        let session = self.table.table(client).open(fields).await?;
        let batches = session.scan(self.terms(session.records())?)?;
        let destination = Destination::open(file.clone()).await?;
        let is_stdout = destination.is_stdout();
        let encoder = match self.format(&file, &destination, output)? {
            Some(format) => Encoder::file(format, batches.schema(), self.verbatim)?,
            None => Encoder::aligned(&batches.schema()),
        };
        let (content, tally) = encode(batches, encoder, self.limit.unwrap_or(u64::MAX));
        let bytes = destination.fill(content).await?;
        let Tally { records: count, guarded } = *tally.lock();
        if guarded > 0 {
            let values = units::count(guarded, "value");
            tell(format_args!(
                "note: put a ' before {values} that a spreadsheet could take for a \
                 formula or a number; --verbatim leaves it out"
            ));
        }
        if self.stats {
            report(session.stats(), count, started.elapsed().as_secs_f64(), output);
        }
        if is_stdout {
            return Ok(());
        }
        let records = super::records(count);
        let size = units::show_size(bytes);
        let text = format!("wrote {records} ({size}) to {}", file.display());
        output.line(json!({ "records": count, "bytes": bytes }), text).await
    }

    fn terms(&self, count: u64) -> Result<table::Scan> {
        let scan = table::Scan::new().group_by(names(&self.group_by));
        let scan = self.total.iter().fold(scan, table::Scan::total);
        let scan = self.conditions.iter().fold(scan, table::Scan::filter);
        let (first, last) = match self.records {
            None => (0, u64::MAX),
            Some(ByteRange::Last(last)) => (count.saturating_sub(last), u64::MAX),
            Some(ByteRange::Between(first, _)) if first >= count.max(1) => {
                bail!("there is no record {first}: the table has {count}, counted from 0");
            }
            Some(ByteRange::Between(first, last)) => (first, last),
        };
        let is_plain =
            [&self.conditions, &self.total, &self.group_by].iter().all(|all| all.is_empty());
        let limit = self.limit.filter(|_| is_plain).unwrap_or(u64::MAX);
        Ok(scan.records(first..last.saturating_add(1).min(first.saturating_add(limit))))
    }

    /// `None` is aligned text, for people.
    fn format(
        &self,
        file: &Path,
        destination: &Destination,
        output: Output,
    ) -> Result<Option<Format>> {
        let format = match (self.format.or(Format::of_path(file)), destination) {
            (Some(format), _) => format,
            (None, _) if output.json && destination.is_stdout() => Format::JsonLines,
            (None, _) if destination.is_terminal() => return Ok(None),
            (None, Destination::Stream(_)) => Format::Csv,
            (None, _) => bail!(
                "the name {} tells no format: end it with .csv, .jsonl, .parquet or .arrow, \
                 or add --format",
                file.display()
            ),
        };
        let is_text = matches!(format, Format::Csv | Format::JsonLines);
        ensure!(
            is_text || !destination.is_terminal(),
            "{format} is not for a terminal: add --output FILE"
        );
        Ok(Some(format))
    }
}

fn report(stats: ScanStats, records: u64, seconds: f64, output: Output) {
    let ScanStats { groups_scanned, groups_skipped, disk_reads, disk_bytes, sent_bytes, .. } =
        stats;
    if output.json {
        return tell(json!({
            "records": records,
            "seconds": seconds,
            "groups_scanned": groups_scanned,
            "groups_skipped": groups_skipped,
            "disk_reads": disk_reads,
            "disk_bytes": disk_bytes,
            "sent_bytes": sent_bytes,
        }));
    }
    tell(format_args!("result       {} in {seconds:.3} s", super::records(records)));
    tell(format_args!("row groups   {groups_scanned} scanned, {groups_skipped} skipped"));
    tell(format_args!("from disk    {} (reads: {disk_reads})", units::show_size(disk_bytes)));
    tell(format_args!("sent         {}", units::show_size(sent_bytes)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_quotes_keeps_its_commas_and_spaces() {
        let lists = [r#"a, unit price,"x, ""y"" ""#.to_owned(), "b".to_owned()];
        assert_eq!(names(&lists), ["a", "unit price", r#"x, "y" "#, "b"]);
    }
}
