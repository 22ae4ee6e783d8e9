//! `berth table import`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use berth_client::table::arrow_schema::DataType;
use berth_client::table::{TableLayout, TableWriter};
use berth_client::{Client, Condition};
use berth_table_files::{DateOrder, Format, ImportOptions, Quotes};
use clap::Args;
use futures_util::FutureExt;

use crate::input::location::Location;
use crate::output::{Output, Record};
use crate::process::threads::unblock;
use crate::transfer::{Progress, open_input};
use crate::units;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth table import lineitem.parquet tpch/lineitem
  berth table import sales.csv shop/sales --type price=decimal\\(10,2\\) --date-order dmy
  berth table import more.jsonl.gz shop/sales --append")]
pub struct Import {
    /// A file, or - for stdin
    file: PathBuf,
    /// The table. It replaces any object of this name
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    table: Location,
    /// The order of the values on the disks: csm, nsm (by record) or dsm (by column)
    #[arg(long, default_value = "csm", conflicts_with = "append")]
    layout: TableLayout,
    /// Add the records to the end of a table that exists
    #[arg(long)]
    append: bool,
    /// Fail if the object exists
    #[arg(long, conflicts_with_all = ["if_version", "append"])]
    if_absent: bool,
    /// Fail unless the object is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
    /// csv, jsonl, parquet or arrow, if the file's first bytes mislead
    #[arg(long, value_name = "FORMAT")]
    from: Option<Format>,
    /// A column's type, in place of the inferred one; repeat for more
    #[arg(long = "type", value_name = "NAME=TYPE", value_parser = typed)]
    types: Vec<(String, DataType)>,
    /// The character between the cells of a CSV file, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// csv if a " opens a cell that may hold delimiters and line ends, or text if it is plain text
    #[arg(long, value_name = "MEANING")]
    quotes: Option<Quotes>,
    /// The text's encoding, such as windows-1252 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// . or ,
    #[arg(long, value_name = "CHAR")]
    decimal_mark: Option<char>,
    /// dmy or mdy, for dates such as 03/04/2024
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// The line of a CSV file that names the columns, or 0 if none does
    #[arg(long, value_name = "LINE")]
    header_line: Option<u64>,
    /// A text that stands for null, besides an empty cell; repeat for more
    #[arg(long = "null", value_name = "TEXT", allow_hyphen_values = true)]
    nulls: Vec<String>,
    /// Keep the ' that guards text from a spreadsheet, words such as NA, and rows that are empty or
    /// start with #
    #[arg(long)]
    verbatim: bool,
    /// The most that gzip or zstd may unpack to [default: 100 times the file, and 256Mi at least]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    max_unpacked: Option<u64>,
}

fn typed(text: &str) -> Result<(String, DataType)> {
    let (name, of) = text.rsplit_once('=').context("write NAME=TYPE")?;
    Ok((name.to_owned(), berth_table::parse_type(of)?))
}

fn delimiter(text: &str) -> Result<char> {
    match (text, text.parse()) {
        ("tab" | r"\t", _) => Ok('\t'),
        (_, Ok(one)) => Ok(one),
        _ => bail!("write one character, or tab"),
    }
}

impl Import {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let otherwise = if self.if_absent { Condition::Absent } else { Condition::Always };
        let table =
            self.table.table(client).only_if(self.if_version.map_or(otherwise, Condition::Version));
        let appender = if self.append {
            Some(table.append().await?)
        } else {
            // This finds a wrong locker or key before the whole file is read for its types.
            client.locker(&self.table.locker).info().await?;
            None
        };
        let mut options = ImportOptions::default();
        options.format = self.from;
        options.types = self.types;
        options.nulls = self.nulls;
        options.delimiter = self.delimiter;
        options.decimal_mark = self.decimal_mark;
        options.encoding = self.encoding;
        options.date_order = self.date_order;
        options.header_line = self.header_line;
        options.verbatim = self.verbatim;
        options.quotes = self.quotes;
        options.max_unpacked_bytes = self.max_unpacked;
        // The other formats show in their first bytes, or are what is left.
        let named = Format::of_path(&self.file).filter(|format| *format == Format::JsonLines);
        options.format = options.format.or(named);
        options.known = appender.as_ref().map(TableWriter::schema);

        let progress = Progress::new(None);
        let failed = format!("cannot import {}", self.file.display());
        let open = move || {
            let file = open_input(&self.file)?;
            ensure!(
                !file.metadata()?.is_dir(),
                "it is a directory: import one file at a time, with --append"
            );
            Ok(berth_table_files::Import::open(file, &options)?)
        };
        let mut import = unblock(open).await.context(failed.clone())?;
        import.notes().iter().for_each(|note| progress.tell(format_args!("note: {note}")));
        let mut writer = match appender {
            Some(appender) => appender,
            None => table.create(&import.schema(), self.layout).await?,
        };
        let (sender, mut batches) = tokio::sync::mpsc::channel(2);
        let reading =
            unblock(move || _ = import.try_for_each(|batch| sender.blocking_send(batch).ok()));
        let writing = async {
            let mut count = 0;
            while let Some(batch) = batches.recv().await.transpose()? {
                writer.write(&batch).await?;
                count += batch.num_rows() as u64;
                progress.advance(batch.get_array_memory_size() as u64);
            }
            anyhow::Ok(count)
        };
        let ((), count) = tokio::try_join!(reading.map(Ok), writing).context(failed)?;
        let info = writer.commit().await?;
        drop(progress);
        let mut json = info.json();
        json["imported"] = count.into();
        let text = format!(
            "imported {} into {}, version {}",
            super::records(count),
            self.table,
            info.version
        );
        output.line(json, text).await
    }
}
