//! `berth table`.

mod encoder;
mod import;
mod scan;

use std::path::PathBuf;

use anyhow::Result;
use berth_client::Client;
use berth_client::table::Fields;
use berth_table::type_name;
use clap::Subcommand;
use serde_json::json;

use crate::input::location::Location;
use crate::output::{Output, Record, align, escape};
use crate::units;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth table import lineitem.parquet tpch/lineitem
  berth table show tpch/lineitem
  berth table scan tpch/lineitem --columns l_extendedprice,l_discount --where 'l_quantity < 24'
  berth table scan tpch/lineitem --group-by l_shipmode --total 'sum(l_quantity)' --stats
  berth table export tpch/lineitem lineitem.csv")]
pub enum Table {
    /// Make a table of a CSV, JSON Lines, Parquet or Arrow file, or add the file to one
    Import(import::Import),
    /// Show a table's columns and size
    Show {
        #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
        table: Location,
    },
    /// Read columns, with the filter and the totals computed at the disks
    Scan {
        #[command(flatten)]
        scan: scan::Scan,
        /// A file to write, in place of stdout
        #[arg(short, long, value_name = "FILE", default_value = "-", hide_default_value = true)]
        output: PathBuf,
    },
    /// Write a table to a file: the same as scan with --output
    Export {
        #[command(flatten)]
        scan: scan::Scan,
        /// A file, or - for stdout
        file: PathBuf,
    },
}

impl Table {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Import(import) => import.run(client, output).await,
            Self::Show { table } => show(client, &table, output).await,
            Self::Scan { scan, output: file } | Self::Export { scan, file } => {
                scan.run(client, file, output).await
            }
        }
    }
}

async fn show(client: &Client, table: &Location, output: Output) -> Result<()> {
    let session = table.table(client).open(Fields::all()).await?;
    let info = session.info();
    let layout = session.layout();
    let schema = session.schema();
    let fields =
        || schema.fields().iter().map(|field| (field.name(), type_name(field.data_type())));
    let mut json = info.json();
    json["layout"] = layout.as_str().into();
    json["fields"] = fields().map(|(name, of)| json!({ "name": name, "type": of })).collect();
    let records = records(session.records());
    let size = units::show_size(info.size);
    let summary = format!("{table}: {records}, {size}, layout {layout}, version {}", info.version);
    let mut rows = vec![vec!["COLUMN".to_owned(), "TYPE".to_owned()]];
    rows.extend(fields().map(|(name, of)| vec![escape::text(name), of]));
    output.lines(json, [summary].into_iter().chain(align(&rows, &mut [0; 2]))).await
}

fn records(count: u64) -> String {
    format!("{count} record{}", if count == 1 { "" } else { "s" })
}
