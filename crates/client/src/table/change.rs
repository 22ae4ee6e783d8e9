//! Appends and updates of records that are at hand, and so can be written again.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_select::concat::concat;
use berth_protocol::read::RowGroupAt;
use berth_rpc::backoff::Backoff;
use berth_types::id::PieceId;
use berth_types::limits::check_count;
use berth_types::object::ObjectInfo;
use berth_types::table::SPLICE_MAX_GROUPS;
use berth_types::{ErrorKind, Result};

use super::snapshot::Snapshot;
use super::{Batches, Scan, Table, TableWriter, refusal};
use crate::route::Route;

/// A small append rewrites the table's last groups as one, once there are this many small ones.
const GATHER_GROUPS: usize = 8;

/// Repeats a change whose lease was lost, or whose row groups another writer replaced first.
async fn repeated<F: Future<Output = Result<ObjectInfo>>>(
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

/// The first record and the pieces of consecutive groups, and all their fields.
fn old_records(
    latest: &Arc<Snapshot>,
    groups: &[Arc<RowGroupAt>],
) -> Result<((u64, Vec<PieceId>), Batches)> {
    let ends = groups.first().zip(groups.last());
    let rows = ends.map_or(0..0, |(first, last)| first.rows.start..last.rows.end);
    let ids = groups.iter().map(|group| Ok(group.piece.capability.claims()?.first_piece));
    let fields: Vec<_> = (0..latest.schema.fields().len()).collect();
    let replaces = (rows.start, ids.collect::<Result<_>>()?);
    // If this reads newer groups than those, the commit is refused.
    Ok((
        replaces,
        Batches::new(latest.clone(), &fields, Scan::new().records(rows), Arc::default())?,
    ))
}

pub async fn append(
    table: &Table,
    snapshot: &Snapshot,
    records: &RecordBatch,
) -> Result<ObjectInfo> {
    let records = berth_table::conform(records, &snapshot.schema).map_err(refusal)?;
    match append_gathering(table, snapshot, &records).await {
        Ok(Some(info)) => return Ok(info),
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown => return Err(error),
        // An append alone needs no right to read or rewrite, and loses no race.
        Ok(None) | Err(_) => {}
    }
    let alone = || async {
        let mut writer = TableWriter::splice(table, snapshot, None, false).await?;
        writer.write(&records).await?;
        writer.commit().await
    };
    repeated(table, alone).await
}

async fn append_gathering(
    table: &Table,
    snapshot: &Snapshot,
    records: &RecordBatch,
) -> Result<Option<ObjectInfo>> {
    let latest = Arc::new(snapshot.latest());
    let tail = latest.tail().await?;
    let stripe_bytes = Route::find(&table.cluster, &table.subject, false).await?.stripe_bytes;
    let sizes: Vec<_> = tail.iter().map(|at| (at.rows.end - at.rows.start, at.piece.len)).collect();
    let count = to_gather(&sizes, records.num_rows() as u64, stripe_bytes);
    if count < GATHER_GROUPS || records.num_rows() == 0 {
        return Ok(None);
    }
    let (replaces, mut old) = old_records(&latest, &tail[tail.len() - count..])?;
    let mut writer = TableWriter::splice(table, snapshot, Some(replaces), false).await?;
    while let Some(records) = old.next().await? {
        writer.write(&records).await?;
    }
    writer.write(records).await?;
    writer.commit().await.map(Some)
}

/// How many of the last groups, given as records and bytes, are worth rewriting. None has more
/// records than all that follow it, so a record is rewritten only as often as its group doubles.
fn to_gather(tail: &[(u64, u32)], new_rows: u64, stripe_bytes: usize) -> usize {
    let (mut rows, mut bytes) = (new_rows, 0);
    let joins = |&&(own_rows, own_bytes): &&(u64, u32)| {
        let is_small = own_rows <= rows.max(4 * GATHER_GROUPS as u64);
        (rows, bytes) = (rows + own_rows, bytes + own_bytes as usize);
        is_small && bytes <= stripe_bytes
    };
    tail.iter().rev().take_while(joins).count()
}

pub async fn update(
    table: &Table,
    snapshot: &Snapshot,
    fields: &[usize],
    first: u64,
    values: &RecordBatch,
) -> Result<ObjectInfo> {
    let rows = first..first + values.num_rows() as u64;
    let attempt = || async {
        let (latest, mut groups, mut next) = (Arc::new(snapshot.latest()), Vec::new(), first);
        while next < rows.end {
            next = groups.push_mut(latest.group(next..rows.end).await?).rows.end;
            check_count("row groups in one update", groups.len(), SPLICE_MAX_GROUPS)?;
        }
        let (replaces, mut old) = old_records(&latest, &groups)?;
        let mut at = replaces.0;
        let mut writer = TableWriter::splice(table, snapshot, Some(replaces), true).await?;
        while let Some(records) = old.next().await? {
            writer.write(&overlay(&records, at, fields, &rows, values).map_err(refusal)?).await?;
            at += records.num_rows() as u64;
        }
        writer.commit().await
    };
    repeated(table, attempt).await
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
    let (start, end) = (own(rows.start), own(rows.end));
    let skipped = (at.clamp(rows.start, rows.end) - rows.start) as usize;
    let mut arrays = records.columns().to_vec();
    for (field, new) in fields.iter().zip(values.columns()) {
        let (old, new) = (&arrays[*field], new.slice(skipped, end - start));
        arrays[*field] = concat(&[&old.slice(0, start), &new, &old.slice(end, len - end)])?;
    }
    Ok(RecordBatch::try_new(records.schema(), arrays)?)
}
