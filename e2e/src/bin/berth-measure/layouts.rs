//! The paper's table in each layout: scans of 1 to 15 fields, and fetches of single records.

use std::sync::Arc;
use std::time::Instant;

use berth_client::LockerOptions;
use berth_client::table::arrow_array::{ArrayRef, Int64Array, RecordBatch};
use berth_client::table::{Fields, ScanStats, Table, TableLayout};
use berth_e2e::Setup;

use crate::median;
use crate::report::{publish, titles};

const FIELDS: u64 = 15;
const RECORDS: u64 = 8_000_000;
const BATCH_RECORDS: u64 = 100_000;
const FETCHES: u64 = 2000;

/// Spread over all 64 bits, so that no field is stored in fewer than 8 bytes.
fn value(record: u64, field: u64) -> i64 {
    (record * FIELDS + field).wrapping_mul(0x9e37_79b9_7f4a_7c15) as i64
}

fn records(first: u64, count: u64) -> RecordBatch {
    let column = |field: u64| {
        let values =
            Int64Array::from_iter_values((first..first + count).map(|at| value(at, field)));
        (format!("f{field}"), Arc::new(values) as ArrayRef, true)
    };
    RecordBatch::try_from_iter_with_nullable((0..FIELDS).map(column)).expect("the columns agree")
}

async fn scan(table: &Table, fields: u64) -> berth_client::Result<(f64, ScanStats)> {
    let started = Instant::now();
    let session = table.open(Fields::named((0..fields).map(|field| format!("f{field}")))).await?;
    let mut batches = session.read(..)?;
    let mut count = 0;
    while let Some(batch) = batches.next().await? {
        assert_eq!(batch.slice(0, 1).columns(), &records(count, 1).columns()[..fields as usize]);
        count += batch.num_rows() as u64;
    }
    assert_eq!(count, RECORDS);
    Ok((started.elapsed().as_secs_f64(), session.stats()))
}

async fn fetches(table: &Table) -> berth_client::Result<(f64, ScanStats)> {
    let session = table.open(Fields::all()).await?;
    let mut times = Vec::new();
    for number in 0..FETCHES {
        let record = value(number, 0) as u64 % RECORDS;
        let started = Instant::now();
        let found = session.fetch(record).await?;
        times.push(started.elapsed().as_secs_f64());
        assert_eq!(found, records(record, 1));
    }
    Ok((median(times), session.stats()))
}

pub async fn run(rounds: usize) -> berth_client::Result<()> {
    let cluster = Setup::new().measuring().disk_size("2Gi").start();
    let client = cluster.client().await;
    client.create_locker("data", LockerOptions::new().replicas(1)).await?;
    let mut tables = Vec::new();
    for layout in TableLayout::ALL {
        let table = tables.push_mut(client.locker("data").table(layout.as_str()));
        let mut writer = table.create(&records(0, 0).schema(), *layout).await?;
        for first in (0..RECORDS).step_by(BATCH_RECORDS as usize) {
            writer.write(&records(first, BATCH_RECORDS)).await?;
        }
        writer.commit().await?;
    }
    let mut table = titles(&[
        "fields",
        "NSM",
        "DSM",
        "CSM",
        "CSM against the better",
        "CSM reads, of the table",
    ]);
    for fields in [1, 2, 4, 8, FIELDS] {
        let mut times = [const { Vec::new() }; 3];
        let mut stats = [ScanStats::default(); 3];
        for turn in 0..3 * rounds {
            // Each round starts with another layout.
            let at = (turn + turn / 3) % 3;
            (*times[at].push_mut(0.0), stats[at]) = scan(&tables[at], fields).await?;
        }
        let [nsm, dsm, csm] = times.map(|times| median(times) * 1e3);
        let slower = (csm / nsm.min(dsm) - 1.0) * 100.0;
        let share = stats[2].disk_bytes as f64 / (RECORDS * FIELDS * 8) as f64 * 100.0;
        table.push(format!(
            "| {fields} | {nsm:.0} ms | {dsm:.0} ms | {csm:.0} ms | {slower:+.0}% | {share:.1}% |"
        ));
        eprintln!("{}", table[table.len() - 1]);
    }
    publish("scans", &table);
    let mut report = titles(&["layout", "a fetch, median", "device reads", "bytes read"]);
    for (layout, table) in TableLayout::ALL.iter().zip(&tables) {
        let (seconds, stats) = fetches(table).await?;
        let [reads, bytes] =
            [stats.disk_reads, stats.disk_bytes].map(|sum| sum as f64 / FETCHES as f64);
        let name = layout.as_str().to_uppercase();
        let ms = seconds * 1e3;
        let kib = bytes / 1024.0;
        report.push(format!("| {name} | {ms:.2} ms | {reads:.2} | {kib:.0} KiB |"));
    }
    publish("fetches", &report);
    Ok(())
}
