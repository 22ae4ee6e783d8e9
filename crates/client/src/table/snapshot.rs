//! One version of a table, and the way to its row groups.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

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

const KNOWN_MAX: usize = 4096;

pub struct Snapshot {
    pub table: Table,
    pub info: ObjectInfo,
    pub schema: SchemaRef,
    pub layout: TableLayout,
    pub point: ReadPoint,
    /// By the end of their records, with when each capability is too near its end to use.
    known: Mutex<BTreeMap<u64, (Arc<RowGroupAt>, Instant)>>,
}

impl Table {
    async fn groups(&self, wanted: Wanted, resume: Option<ReadPoint>) -> Result<LocatedRowGroups> {
        let Subject { locker, name, .. } = self.subject.clone();
        self.cluster.query(query::RowGroups { locker, name, wanted, resume }).await
    }
}

impl Snapshot {
    /// Finds the first groups that hold `rows` as well.
    pub async fn open(table: &Table, rows: Range<u64>) -> Result<Self> {
        let asked = Instant::now();
        let mut found = table.groups(Wanted::Rows(rows), None).await?;
        let (info, schema) = found.table.take().ok_or_else(|| missing("schema"))?;
        let fields = schema.fields.into_iter().map(|field| {
            let data_type = berth_table::parse_type(&field.type_name).map_err(|_| {
                let message =
                    format!("the type {} needs a newer version of Berth", field.type_name);
                ErrorKind::Unsupported.because(message)
            })?;
            Ok(Field::new(field.name, data_type, true))
        });
        let snapshot = Self {
            table: table.clone(),
            info,
            schema: Schema::new(fields.collect::<Result<Vec<_>>>()?).into(),
            layout: schema.layout,
            point: found.point,
            known: Mutex::default(),
        };
        snapshot.learn(found, asked);
        Ok(snapshot)
    }

    /// The same table at another version.
    pub fn at(&self, info: ObjectInfo) -> Self {
        let point = ReadPoint { version: info.version, ..self.point };
        let (table, schema) = (self.table.clone(), self.schema.clone());
        Self { table, info, schema, layout: self.layout, point, known: Mutex::default() }
    }

    /// The same table, whatever changes it has had or will have.
    pub fn latest(&self) -> Self {
        let mut info = self.info.clone();
        (info.version, info.records) = (u64::MAX, Some(u64::MAX));
        self.at(info)
    }

    pub fn records(&self) -> u64 {
        self.info.records.unwrap_or(0)
    }

    /// The group that holds the first of `rows`. Those for the rest may be asked for with it.
    pub async fn group(&self, rows: Range<u64>) -> Result<Arc<RowGroupAt>> {
        if let Some((_, (group, stale))) = self.known.lock().range(rows.start + 1..).next()
            && group.rows.contains(&rows.start)
            && Instant::now() < *stale
        {
            return Ok(group.clone());
        }
        let (asked, row) = (Instant::now(), rows.start);
        let found = self.table.groups(Wanted::Rows(rows), Some(self.point)).await?;
        let first = self.learn(found, asked).into_iter().next();
        first.filter(|group| group.rows.contains(&row)).ok_or_else(|| missing("row group"))
    }

    pub async fn tail(&self) -> Result<Vec<Arc<RowGroupAt>>> {
        let asked = Instant::now();
        Ok(self.learn(self.table.groups(Wanted::Tail, Some(self.point)).await?, asked))
    }

    /// Asking again renews the capabilities, and finds disks that have moved.
    pub fn forget(&self) {
        self.known.lock().clear();
    }

    fn learn(&self, found: LocatedRowGroups, asked: Instant) -> Vec<Arc<RowGroupAt>> {
        let stale = asked + Duration::from_millis(found.valid_ms / 3);
        let groups: Vec<_> = found.groups.into_iter().map(Arc::new).collect();
        let mut known = self.known.lock();
        if known.len() + groups.len() > KNOWN_MAX {
            known.clear();
        }
        known.extend(groups.iter().map(|group| (group.rows.end, (group.clone(), stale))));
        groups
    }
}

fn missing(what: &str) -> berth_types::Error {
    ErrorKind::Other.because(format!("the metadata server left out the table's {what}"))
}
