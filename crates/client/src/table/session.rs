//! The calls on an open table.

use std::ops::RangeBounds;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use berth_types::Result;
use berth_types::error::require;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::table::TableLayout;
use parking_lot::Mutex;

use super::view::TableView;
use super::{Batches, Scan, ScanStats, Table, change, refusal};

/// Some fields of one version of a table, from [`Table::open`].
///
/// It never shows what others have written since. If they have updated records that it has yet to
/// find, reading those fails with [`ErrorKind::Changed`](crate::ErrorKind::Changed). Its own append
/// or update moves it to the version that the change made.
pub struct TableSession {
    table: Table,
    view: Arc<TableView>,
    fields: Vec<usize>,
    schema: SchemaRef,
    stats: Arc<Mutex<ScanStats>>,
}

impl TableSession {
    pub(super) fn new(table: Table, view: TableView, fields: Vec<usize>) -> Result<Self> {
        let query = berth_table::Query::of_records(&view.schema, &fields, &[]);
        let schema = query.map_err(refusal)?.output().clone();
        Ok(Self { table, view: view.into(), fields, schema, stats: Arc::default() })
    }

    /// The table as an object, at the session's version.
    pub fn info(&self) -> &ObjectInfo {
        &self.view.info
    }

    /// How many records it has.
    pub fn records(&self) -> u64 {
        self.view.records()
    }

    /// Its layout on the disks.
    pub fn layout(&self) -> TableLayout {
        self.view.layout
    }

    /// The session's fields.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// All the table's fields.
    pub fn table_schema(&self) -> SchemaRef {
        self.view.schema.clone()
    }

    /// What its reads and scans have cost so far.
    pub fn stats(&self) -> ScanStats {
        *self.stats.lock()
    }

    /// The records with these numbers, counted from 0. The range is cut to the table.
    pub fn read(&self, records: impl RangeBounds<u64>) -> Result<Batches> {
        self.scan(Scan::new().records(records))
    }

    /// Has the nodes filter the records, or total them.
    pub fn scan(&self, scan: Scan) -> Result<Batches> {
        Batches::new(self.view.clone(), &self.fields, scan, self.stats.clone())
    }

    /// One record, by its number.
    pub async fn fetch(&self, record: u64) -> Result<RecordBatch> {
        self.require_records(record, 1)?;
        self.read(record..=record)?.into_batch().await
    }

    /// Adds records, which have all the table's fields, in one step. Returns the number of the
    /// first.
    pub async fn append(&mut self, records: &RecordBatch) -> Result<u64> {
        let info = change::append(&self.table, &self.view, records).await?;
        self.follow(info);
        Ok(self.records().saturating_sub(records.num_rows() as u64))
    }

    /// Sets the session's fields to `values`, in the records from number `first` on, in one step.
    /// Their other fields keep their latest values. It rewrites each row group that it touches.
    pub async fn update(&mut self, first: u64, values: &RecordBatch) -> Result<()> {
        self.require_records(first, values.num_rows() as u64)?;
        let values = berth_table::conform(values, &self.schema).map_err(refusal)?;
        if values.num_rows() > 0 {
            let info = change::update(&self.table, &self.view, &self.fields, first, &values);
            self.follow(info.await?);
        }
        Ok(())
    }

    /// Ends the session, as dropping it does. The cluster holds nothing for it.
    pub fn close(self) {}

    fn require_records(&self, first: u64, count: u64) -> Result<()> {
        let end = first.saturating_add(count);
        let records = self.records();
        require(end <= records, || {
            format!("the table has {records} records, counted from 0, and so no record {}", end - 1)
        })
    }

    fn follow(&mut self, info: ObjectInfo) {
        if let Condition::Version(version) = &mut self.table.subject.condition {
            *version = info.version;
        }
        self.view = self.view.at(info).into();
    }
}
