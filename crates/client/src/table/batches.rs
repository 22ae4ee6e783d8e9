//! A scan: its terms, and its results in order, with the next row groups already under way.

use std::collections::VecDeque;
use std::ops::{Range, RangeBounds};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use berth_protocol::read::RowGroupAt;
use berth_rpc::backoff::Backoff;
use berth_rpc::fetch;
use berth_table::{Query, Totals};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::view::TableView;
use super::{fields, refusal};
use crate::read::{KeepAlive, half_open};
use crate::task::Task;

/// About this much of the result is on its way at once, from at most so many row groups.
const WINDOW_BYTES: usize = 32 << 20;
const WINDOW_ROW_GROUPS: usize = 64;

/// What to ask the disks. With nothing set, it is the session's fields of every record.
#[derive(Clone, Debug)]
pub struct Scan {
    records: Result<Range<u64>>,
    filters: Vec<String>,
    keys: Vec<String>,
    totals: Vec<String>,
}

impl Default for Scan {
    fn default() -> Self {
        Self { records: Ok(0..u64::MAX), filters: Vec::new(), keys: Vec::new(), totals: Vec::new() }
    }
}

impl Scan {
    /// Every record.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the records with these numbers, counted from 0. The range is cut to the table.
    pub fn records(self, range: impl RangeBounds<u64>) -> Self {
        Self { records: half_open(range), ..self }
    }

    /// Only the records for which a condition holds, such as `a < 5 AND b IN ('x', 'y')`. It is
    /// written as in SQL, and may name any field of the table. All that are added must hold.
    pub fn filter(mut self, condition: impl Into<String>) -> Self {
        self.filters.push(condition.into());
        self
    }

    /// Adds a total, such as `sum(price * (1 - discount)) AS revenue`. The result is then one
    /// record of totals for each group, in place of the session's fields.
    pub fn total(mut self, total: impl Into<String>) -> Self {
        self.totals.push(total.into());
        self
    }

    /// Makes a group of the records that agree in these fields. The result starts with them, and
    /// is sorted by them. There may be 4,096 groups.
    pub fn group_by(mut self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.keys.extend(fields.into_iter().map(Into::into));
        self
    }
}

/// What a session's reads have cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScanStats {
    /// Row groups that a node scanned.
    pub groups_scanned: u64,
    /// Row groups that their least and greatest values ruled out.
    pub groups_skipped: u64,
    /// Requests to the devices.
    pub disk_reads: u64,
    /// The bytes that those read.
    pub disk_bytes: u64,
    /// The bytes of results that the nodes sent.
    pub sent_bytes: u64,
}

/// What the tasks of one scan share.
struct Scanner {
    view: Arc<TableView>,
    query: Query,
    has_totals: bool,
    stats: Arc<Mutex<ScanStats>>,
}

enum Answer {
    Records(RecordBatch),
    Totals(Bytes),
}

/// A row group that a node is scanning.
struct Pending {
    /// The end of its records.
    end: u64,
    /// About how long its answer is.
    bytes: usize,
    task: Task<Answer>,
}

/// The results of a scan, in the order of the table. Dropping it ends the scan.
pub struct Batches {
    scanner: Arc<Scanner>,
    /// The records that have yet to be answered.
    rest: Range<u64>,
    /// All before this has been asked for.
    asked_to: u64,
    /// The row groups that nodes are scanning.
    window: VecDeque<Pending>,
    /// The totals so far, if the scan has any and they have not been returned.
    totals: Option<Totals>,
    /// It runs from the first call of `next` to the last.
    keep_alive: Option<KeepAlive>,
}

impl Batches {
    pub(super) fn new(
        view: Arc<TableView>,
        fields: &[usize],
        Scan { records, filters, keys, totals }: Scan,
        stats: Arc<Mutex<ScanStats>>,
    ) -> Result<Self> {
        let schema = &view.schema;
        let records = records?;
        let has_totals = !(keys.is_empty() && totals.is_empty());
        let query = if has_totals {
            Query::of_totals(schema, &fields::numbers(schema, &keys)?, &totals, &filters)
        } else {
            Query::of_records(schema, fields, &filters)
        };
        let query = query.map_err(refusal)?;
        Ok(Self {
            rest: records.start..records.end.min(view.records()),
            asked_to: records.start,
            window: VecDeque::new(),
            keep_alive: None,
            totals: has_totals.then(|| Totals::new(&query)),
            scanner: Arc::new(Scanner { view, query, has_totals, stats }),
        })
    }

    /// The schema of each batch.
    pub fn schema(&self) -> SchemaRef {
        self.scanner.query.output().clone()
    }

    /// The next records, or `None` at the end. It fails with [`ErrorKind::Changed`] if they are no
    /// longer to be had as they were in the session's version.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let timeout = self.scanner.view.table.cluster.timeout;
        let mut backoff = Backoff::new(timeout);
        while !self.rest.is_empty() {
            self.keep_alive.get_or_insert_with(|| self.scanner.view.keep_version()).note_progress();
            let attempted = Instant::now();
            let error = match self.advance().await {
                Ok(Some(records)) if records.num_rows() > 0 => return Ok(Some(records)),
                Ok(_) => {
                    backoff = Backoff::new(timeout);
                    continue;
                }
                Err(error) => error,
            };
            backoff.forgive(&error, attempted);
            self.window.clear();
            self.asked_to = self.rest.start;
            self.scanner.view.forget();
            let subject = &self.scanner.view.table.subject;
            let at = self.rest.start;
            let why =
                format!("cannot read {}/{} at record {at}: {error}", subject.locker, subject.name);
            match error.kind() {
                ErrorKind::Expired | ErrorKind::Unavailable => {
                    backoff.wait(ErrorKind::Unavailable.because(why)).await?;
                }
                ErrorKind::Corrupt => return Err(ErrorKind::Corrupt.because(why)),
                _ => return Err(error),
            }
        }
        self.keep_alive = None;
        let totals = self.totals.take().map(|totals| totals.finish(&self.scanner.query));
        totals.transpose().map_err(refusal)
    }

    /// All that is left, as one batch in memory.
    pub async fn into_batch(mut self) -> Result<RecordBatch> {
        let mut batches = Vec::new();
        while let Some(batch) = self.next().await? {
            batches.push(batch);
        }
        let joined = arrow_select::concat::concat_batches(&self.schema(), &batches);
        joined.map_err(|error| refusal(error.into()))
    }

    async fn advance(&mut self) -> Result<Option<RecordBatch>> {
        self.fill_window().await?;
        let Some(Pending { end, task, .. }) = self.window.front_mut() else {
            self.rest.start = self.asked_to;
            return Ok(None);
        };
        let records = match (task.await?, &mut self.totals) {
            (Answer::Records(records), _) => Some(records),
            (Answer::Totals(answer), totals) => {
                let added = totals.as_mut().map(|totals| totals.add(&self.scanner.query, &answer));
                added.transpose().map_err(refusal)?;
                None
            }
        };
        self.rest.start = *end;
        self.window.pop_front();
        Ok(records)
    }

    async fn fill_window(&mut self) -> Result<()> {
        let Scanner { view, query, stats, has_totals } = &*self.scanner;
        let sent_fields = if *has_totals { 0 } else { query.output().fields().len() };
        while self.asked_to < self.rest.end
            && self.window.len() < WINDOW_ROW_GROUPS
            && self.window.iter().map(|pending| pending.bytes).sum::<usize>() < WINDOW_BYTES
        {
            let row_group = match view.row_group(self.asked_to..self.rest.end).await {
                // What comes before it can still be given.
                Err(error) if error.kind() == ErrorKind::Changed && !self.window.is_empty() => {
                    break;
                }
                row_group => row_group?,
            };
            let rows = self.asked_to..row_group.rows.end.min(self.rest.end);
            self.asked_to = rows.end;
            if query.may_match(&row_group.bounds) {
                let bytes =
                    row_group.piece.len as usize * sent_fields / view.schema.fields().len().max(1);
                let end = rows.end;
                let task = Task::spawn(self.scanner.clone().scan(row_group, rows));
                self.window.push_back(Pending { end, bytes, task });
            } else {
                stats.lock().groups_skipped += 1;
            }
        }
        Ok(())
    }
}

impl Scanner {
    /// Has a node scan `rows` of one row group.
    async fn scan(self: Arc<Self>, row_group: Arc<RowGroupAt>, rows: Range<u64>) -> Result<Answer> {
        let own =
            (rows.start - row_group.rows.start) as u32..(rows.end - row_group.rows.start) as u32;
        let disks = &self.view.table.cluster.disks;
        let (scanned, answer) =
            fetch::scan(disks, &row_group.piece, own, self.query.plan()).await?;
        {
            let mut stats = self.stats.lock();
            stats.groups_scanned += 1;
            stats.disk_reads += scanned.disk_reads;
            stats.disk_bytes += scanned.disk_bytes;
            stats.sent_bytes += answer.len() as u64;
        }
        if self.has_totals {
            Ok(Answer::Totals(answer))
        } else {
            self.query.records(&answer).map(Answer::Records).map_err(refusal)
        }
    }
}
