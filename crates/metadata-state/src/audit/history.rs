//! Stores the batches of the audit log, forgets the oldest, and finds them again.

use berth_types::{ErrorKind, Result};

use crate::cluster::ClusterState;
use crate::keyspace::{AUDIT_CHUNKS, AUDIT_INDEX, AUDIT_STREAMS, AUDIT_TOTALS};
use crate::record::{AuditBatch, AuditChunk, AuditTotals};

/// What a chunk's two records take beside its events.
const CHUNK_OVERHEAD_BYTES: u64 = 128;
/// The most chunks that one batch has, and the most that it forgets.
pub const BATCH_MAX_CHUNKS: usize = 64;
const FORGOTTEN_MAX: usize = 2 * BATCH_MAX_CHUNKS;

pub fn totals(cluster: &ClusterState) -> Result<AuditTotals> {
    Ok(cluster.records().get(&AUDIT_TOTALS.key())?.unwrap_or_default())
}

/// Gives how many of the batch's trims are done.
pub(crate) fn add(cluster: &mut ClusterState, batch: AuditBatch) -> Result<u64> {
    if cluster.globals().last_audited_change.unwrap_or(0) != batch.after {
        return Err(ErrorKind::Changed.because("another batch of events came first"));
    }
    cluster.globals_mut().last_audited_change = Some(batch.through);
    if batch.chunks.is_empty() && batch.trims.is_empty() {
        return Ok(0);
    }
    let mut totals = totals(cluster)?;
    totals.last_batch = cluster.unix_ms().max(totals.last_batch + 1);
    for (stream, chunk) in batch.chunks {
        let bytes = chunk.packed.len() as u64 + CHUNK_OVERHEAD_BYTES;
        let records = cluster.records_mut();
        let held = records.get(&AUDIT_STREAMS.key(stream))?.unwrap_or(0);
        records.put(AUDIT_CHUNKS.key(totals.last_batch).number(stream), &chunk);
        records.put(AUDIT_INDEX.key(stream).number(totals.last_batch), &bytes);
        records.put(AUDIT_STREAMS.key(stream), &(held + bytes));
        totals.bytes += bytes;
    }
    let mut allowed = FORGOTTEN_MAX;
    let mut done = 0;
    for (stream, keep_bytes) in batch.trims {
        if !trim(cluster, &mut totals, stream, keep_bytes, &mut allowed)? {
            break;
        }
        done += 1;
    }
    cluster.records_mut().put(AUDIT_TOTALS.key(), &totals);
    Ok(done)
}

/// Forgets up to `allowed` of a stream's oldest chunks. Says whether it is down to `keep_bytes`.
fn trim(
    cluster: &mut ClusterState,
    totals: &mut AuditTotals,
    stream: u64,
    keep_bytes: u64,
    allowed: &mut usize,
) -> Result<bool> {
    const PAGE_CHUNKS: usize = 8;
    let records = cluster.records_mut();
    let mut held = records.get(&AUDIT_STREAMS.key(stream))?.unwrap_or(0);
    let mut oldest = Vec::new().into_iter();
    while held > keep_bytes && *allowed > 0 {
        if oldest.len() == 0 {
            oldest = records.scan(&AUDIT_INDEX.key(stream), &[], PAGE_CHUNKS)?.into_iter();
        }
        let Some((batch, bytes)) = oldest.next() else { break };
        records.delete(AUDIT_INDEX.key(stream).number(batch.number()));
        records.delete(AUDIT_CHUNKS.key(batch.number()).number(stream));
        held -= bytes;
        totals.bytes -= bytes;
        *allowed -= 1;
    }
    match held {
        0 => records.delete(AUDIT_STREAMS.key(stream)),
        _ => records.put(AUDIT_STREAMS.key(stream), &held),
    }
    Ok(held <= keep_bytes)
}

/// Up to `limit` streams from `from` on, each with its bytes.
pub fn streams(cluster: &ClusterState, from: u64, limit: usize) -> Result<Vec<(u64, u64)>> {
    let found = cluster.records().scan(&AUDIT_STREAMS.all(), &from.to_be_bytes(), limit)?;
    Ok(found.into_iter().map(|(stream, bytes)| (stream.number(), bytes)).collect())
}

/// The numbers of up to `limit` batches with a chunk of `stream`, from the number `from` on.
pub fn batches_of(
    cluster: &ClusterState,
    stream: u64,
    from: u64,
    limit: usize,
) -> Result<Vec<u64>> {
    let found = cluster.records().scan(&AUDIT_INDEX.key(stream), &from.to_be_bytes(), limit)?;
    Ok(found.into_iter().map(|(batch, _)| batch.number()).collect())
}

pub fn chunk(cluster: &ClusterState, batch: u64, stream: u64) -> Result<Option<AuditChunk>> {
    cluster.records().get(&AUDIT_CHUNKS.key(batch).number(stream))
}

/// The number and the chunks of the first batch from the number `from` on.
pub fn next_batch(cluster: &ClusterState, from: u64) -> Result<Option<(u64, Vec<AuditChunk>)>> {
    let first = cluster.records().scan(&AUDIT_CHUNKS.all(), &from.to_be_bytes(), 1)?;
    let Some(number) = first.first().map(|(key, _)| key.number()) else { return Ok(None) };
    let chunks = cluster.records().scan(&AUDIT_CHUNKS.key(number), &[], BATCH_MAX_CHUNKS)?;
    Ok(Some((number, chunks.into_iter().map(|(_, chunk)| chunk).collect())))
}
