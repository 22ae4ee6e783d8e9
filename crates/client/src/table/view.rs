//! One version of a table, and the locations of its row groups.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_schema::{Field, Schema, SchemaRef};
use berth_protocol::metadata::query;
use berth_protocol::read::{LocatedRowGroups, RowGroupAt, Wanted};
use berth_protocol::write::Subject;
use berth_types::object::{ObjectInfo, ReadPoint};
use berth_types::table::TableLayout;
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Table;
use crate::read::{KeepAlive, renewal_time};

/// How many located row groups a view remembers.
const KNOWN_MAX: usize = 4096;

pub struct TableView {
    pub table: Table,
    pub info: ObjectInfo,
    pub schema: SchemaRef,
    pub layout: TableLayout,
    pub point: ReadPoint,
    /// How long a capability lasted when the table was opened.
    valid_ms: u64,
    /// The row groups that have been located, by the end of their records. Each has the time at
    /// which its capability must be renewed.
    known: Mutex<BTreeMap<u64, (Arc<RowGroupAt>, Instant)>>,
}

impl Table {
    async fn locate(&self, wanted: Wanted, resume: Option<ReadPoint>) -> Result<LocatedRowGroups> {
        let Subject { locker, name, .. } = self.subject.clone();
        self.cluster.query(query::RowGroups { locker, name, wanted, resume }).await
    }
}

impl TableView {
    /// Opens the table as it is at present, and locates the first row groups that hold `rows`.
    pub async fn open(table: &Table, rows: Range<u64>) -> Result<Self> {
        let asked = Instant::now();
        let mut located = table.locate(Wanted::Rows(rows), None).await?;
        let (info, schema) = located.table.take().ok_or_else(|| missing("schema"))?;
        let fields = schema.fields.into_iter().map(|field| {
            let data_type = berth_table::parse_type(&field.type_name).map_err(|_| {
                let message =
                    format!("the type {} needs a newer version of Berth", field.type_name);
                ErrorKind::Unsupported.because(message)
            })?;
            Ok(Field::new(field.name, data_type, true))
        });
        let view = Self {
            table: table.clone(),
            info,
            schema: Schema::new(fields.collect::<Result<Vec<_>>>()?).into(),
            layout: schema.layout,
            point: located.point,
            valid_ms: located.valid_ms,
            known: Mutex::default(),
        };
        view.remember(located, asked);
        Ok(view)
    }

    /// The same table at another version.
    pub fn at(&self, info: ObjectInfo) -> Self {
        let point = ReadPoint { version: info.version, ..self.point };
        let table = self.table.clone();
        let schema = self.schema.clone();
        Self { table, info, schema, point, known: Mutex::default(), ..*self }
    }

    /// Has the leader keep this version for a scan, even if the table is replaced or deleted.
    pub fn keep_version(self: &Arc<Self>) -> KeepAlive {
        let view = self.clone();
        KeepAlive::start(Instant::now(), self.valid_ms, move || {
            let view = view.clone();
            async move { Ok(view.table.locate(Wanted::Rows(0..0), Some(view.point)).await?.valid_ms) }
        })
    }

    /// The same table, whatever changes it has had or will have.
    pub fn latest(&self) -> Self {
        let mut info = self.info.clone();
        info.version = u64::MAX;
        info.records = Some(u64::MAX);
        self.at(info)
    }

    pub fn records(&self) -> u64 {
        self.info.records.unwrap_or(0)
    }

    /// The row group that holds the first of `rows`. If the leader must be asked, it locates those
    /// of the other rows too.
    pub async fn row_group(&self, rows: Range<u64>) -> Result<Arc<RowGroupAt>> {
        if let Some((_, (row_group, renew_at))) = self.known.lock().range(rows.start + 1..).next()
            && row_group.rows.contains(&rows.start)
            && Instant::now() < *renew_at
        {
            return Ok(row_group.clone());
        }
        let asked = Instant::now();
        let row = rows.start;
        let located = self.table.locate(Wanted::Rows(rows), Some(self.point)).await?;
        let first = self.remember(located, asked).into_iter().next();
        first.filter(|row_group| row_group.rows.contains(&row)).ok_or_else(|| missing("row group"))
    }

    /// The table's last row groups.
    pub async fn tail(&self) -> Result<Vec<Arc<RowGroupAt>>> {
        let asked = Instant::now();
        Ok(self.remember(self.table.locate(Wanted::Tail, Some(self.point)).await?, asked))
    }

    /// Has row groups located again, which renews their capabilities and finds pieces that have
    /// moved.
    pub fn forget(&self) {
        self.known.lock().clear();
    }

    fn remember(&self, located: LocatedRowGroups, asked: Instant) -> Vec<Arc<RowGroupAt>> {
        let renew_at = renewal_time(asked, located.valid_ms);
        let row_groups: Vec<_> = located.groups.into_iter().map(Arc::new).collect();
        let mut known = self.known.lock();
        if known.len() + row_groups.len() > KNOWN_MAX {
            known.clear();
        }
        known.extend(
            row_groups.iter().map(|row_group| (row_group.rows.end, (row_group.clone(), renew_at))),
        );
        row_groups
    }
}

fn missing(what: &str) -> berth_types::Error {
    ErrorKind::Other.because(format!("the metadata server left out the table's {what}"))
}
