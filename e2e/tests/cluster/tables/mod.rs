//! Tables, through the client and through the command line.

mod changes;
mod faults;
mod files;
mod reading;

use std::ops::Range;
use std::sync::Arc;

use berth_client::table::arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use berth_client::table::{Fields, Table, TableLayout, TableSession};
use berth_client::{Locker, Result};

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, own)| (name, own, true))).unwrap()
}

fn numbers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

fn scrambled(id: i64) -> i64 {
    (id + 1).wrapping_mul(0x1e37_79b9_7f4a_7c15)
}

/// The records with these ids. About 1,500 fill a stripe of the tests' lockers.
pub fn records(ids: Range<i64>) -> RecordBatch {
    let text = |id: i64| (id % 7 != 0).then(|| format!("record number {id}"));
    batch([
        ("id", numbers(ids.clone())),
        ("noise", numbers(ids.clone().map(scrambled))),
        ("text", Arc::new(ids.map(text).collect::<StringArray>())),
    ])
}

pub async fn create(
    locker: &Locker,
    name: &str,
    layout: TableLayout,
    records: &RecordBatch,
) -> Table {
    let table = locker.table(name);
    let mut writer = table.create(&records.schema(), layout).await.unwrap();
    writer.write(records).await.unwrap();
    assert_eq!(writer.commit().await.unwrap().records, Some(records.num_rows() as u64));
    table
}

pub async fn open(table: &Table) -> TableSession {
    table.open(Fields::all()).await.unwrap()
}

pub async fn all(session: &TableSession) -> Result<RecordBatch> {
    session.read(..)?.into_batch().await
}

/// Checks that a plain read of the table is an Arrow stream of `wanted`, whole and in ranges.
async fn assert_plain(locker: &Locker, name: &str, wanted: &RecordBatch) {
    let object = locker.object(name);
    let bytes = object.get().await.unwrap();
    assert_eq!(object.stat().await.unwrap().size, bytes.len() as u64);
    let mut first = 0;
    for read in arrow_ipc::reader::StreamReader::try_new(&bytes[..], None).unwrap() {
        let read = read.unwrap();
        assert!(read == wanted.slice(first, read.num_rows()), "from record {first}");
        first += read.num_rows();
    }
    assert_eq!(first, wanted.num_rows());
    for start in (0..9).map(|ninth| bytes.len() * ninth / 9) {
        let part = object.read(start as u64..start as u64 + 70_000).await.unwrap();
        assert!(part == bytes[start..bytes.len().min(start + 70_000)], "from byte {start}");
    }
}
