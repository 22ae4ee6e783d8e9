//! Appends and updates of records that are at hand, and so can be written again.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_select::concat::concat;
use berth_protocol::read::RowGroupAt;
use berth_rpc::backoff::Backoff;
use berth_types::limits::check_count;
use berth_types::object::ObjectInfo;
use berth_types::table::SPLICE_MAX_GROUPS;
use berth_types::{ErrorKind, Result};

use super::view::TableView;
use super::writer::{Replaced, RowChange};
use super::{Batches, Scan, Table, TableWriter, refusal};

/// A small append rewrites the table's last row groups as one, once there are this many small ones.
const GATHER_ROW_GROUPS: usize = 8;

/// Repeats a change whose lease was lost, or whose row groups another writer replaced first.
async fn with_retries<F: Future<Output = Result<ObjectInfo>>>(
    table: &Table,
    change: impl Fn() -> F,
) -> Result<ObjectInfo> {
    let mut backoff = Backoff::new(table.cluster.timeout);
    loop {
        match change().await {
            Err(error) if error.kind() == ErrorKind::Busy => backoff.wait(error).await?,
            Err(error) if matches!(error.kind(), ErrorKind::SessionLost | ErrorKind::Expired) => {
                table.cluster.leases.forget(&table.subject.locker);
                backoff.wait(error).await?;
            }
            outcome => return outcome,
        }
    }
}

/// Names consecutive row groups for a change that replaces them, and reads all their fields.
fn old_records(
    latest: &Arc<TableView>,
    row_groups: &[Arc<RowGroupAt>],
) -> Result<(Replaced, Batches)> {
    let ends = row_groups.first().zip(row_groups.last());
    let rows = ends.map_or(0..0, |(first, last)| first.rows.start..last.rows.end);
    let ids =
        row_groups.iter().map(|row_group| Ok(row_group.piece.capability.claims()?.first_piece));
    let fields: Vec<_> = (0..latest.schema.fields().len()).collect();
    let replaced = Replaced { first_record: rows.start, pieces: ids.collect::<Result<_>>()? };
    // If the scan reads newer row groups than those, the commit is refused.
    let records = Batches::new(latest.clone(), &fields, Scan::new().records(rows), Arc::default())?;
    Ok((replaced, records))
}

pub async fn append(table: &Table, view: &TableView, records: &RecordBatch) -> Result<ObjectInfo> {
    let records = berth_table::conform(records, &view.schema).map_err(refusal)?;
    match append_gathering(table, view, &records).await {
        Ok(Some(info)) => return Ok(info),
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown => return Err(error),
        // A plain append may still work: it needs no right to read or rewrite, and loses no race.
        Ok(None) | Err(_) => {}
    }
    let plain_append = || async {
        let mut writer = TableWriter::splice(table, view, RowChange::Append).await?;
        writer.write(&records).await?;
        writer.commit().await
    };
    with_retries(table, plain_append).await
}

/// Appends `records` and merges the table's last row groups with them, if enough of those are
/// small. Otherwise it does nothing.
async fn append_gathering(
    table: &Table,
    view: &TableView,
    records: &RecordBatch,
) -> Result<Option<ObjectInfo>> {
    let latest = Arc::new(view.latest());
    let tail = latest.tail().await?;
    let stripe_bytes = table.cluster.stripe_bytes(&table.subject.locker).await?;
    let sizes: Vec<_> = tail.iter().map(|at| (at.rows.end - at.rows.start, at.piece.len)).collect();
    let count = to_gather(&sizes, records.num_rows() as u64, stripe_bytes);
    if count < GATHER_ROW_GROUPS || records.num_rows() == 0 {
        return Ok(None);
    }
    let (replaced, mut old) = old_records(&latest, &tail[tail.len() - count..])?;
    let mut writer = TableWriter::splice(table, view, RowChange::Gather(replaced)).await?;
    while let Some(records) = old.next().await? {
        writer.write(&records).await?;
    }
    writer.write(records).await?;
    writer.commit().await.map(Some)
}

/// How many of the last row groups, given as records and bytes, are worth rewriting. None of those
/// has more records than all that follow it, so a record is rewritten only as often as its row
/// group doubles.
fn to_gather(tail: &[(u64, u32)], new_rows: u64, stripe_bytes: usize) -> usize {
    let mut rows = new_rows;
    let mut bytes = 0;
    let joins = |&&(own_rows, own_bytes): &&(u64, u32)| {
        let is_small = own_rows <= rows.max(4 * GATHER_ROW_GROUPS as u64);
        rows += own_rows;
        bytes += own_bytes as usize;
        is_small && bytes <= stripe_bytes
    };
    tail.iter().rev().take_while(joins).count()
}

pub async fn update(
    table: &Table,
    view: &TableView,
    fields: &[usize],
    first: u64,
    values: &RecordBatch,
) -> Result<ObjectInfo> {
    let rows = first..first + values.num_rows() as u64;
    let attempt = || async {
        let latest = Arc::new(view.latest());
        let mut row_groups = Vec::new();
        let mut next = first;
        while next < rows.end {
            next = row_groups.push_mut(latest.row_group(next..rows.end).await?).rows.end;
            check_count("row groups in one update", row_groups.len(), SPLICE_MAX_GROUPS)?;
        }
        let (replaced, mut old) = old_records(&latest, &row_groups)?;
        let mut at = replaced.first_record;
        let mut writer = TableWriter::splice(table, view, RowChange::Update(replaced)).await?;
        while let Some(records) = old.next().await? {
            writer.write(&overlay(&records, at, fields, &rows, values).map_err(refusal)?).await?;
            at += records.num_rows() as u64;
        }
        writer.commit().await
    };
    with_retries(table, attempt).await
}

/// `records`, which start at record `at`, with those of `values` that fall among them.
fn overlay(
    records: &RecordBatch,
    at: u64,
    fields: &[usize],
    rows: &Range<u64>,
    values: &RecordBatch,
) -> berth_table::Result<RecordBatch> {
    let len = records.num_rows();
    let own = |row: u64| row.saturating_sub(at).min(len as u64) as usize;
    let start = own(rows.start);
    let end = own(rows.end);
    let skipped = (at.clamp(rows.start, rows.end) - rows.start) as usize;
    let mut arrays = records.columns().to_vec();
    for (field, new) in fields.iter().zip(values.columns()) {
        let old = &arrays[*field];
        let new = new.slice(skipped, end - start);
        arrays[*field] = concat(&[&old.slice(0, start), &new, &old.slice(end, len - end)])?;
    }
    Ok(RecordBatch::try_new(records.schema(), arrays)?)
}
