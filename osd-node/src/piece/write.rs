//! Stores a piece here, and forwards it to its other replicas.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::receipt::{Fingerprint, Receipt};
use berth_buffer::Checked;
use berth_protocol::osd::{PieceAt, Replicate};
use berth_protocol::write::Written;
use berth_rpc::osd;
use berth_slots::Direction;
use berth_types::id::PieceId;
use berth_types::{Error, ErrorKind, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::AuthorizedCopy;
use crate::disk::DiskCredit;
use crate::node::Node;

/// How long a write that has its majority waits for the rest. It is long, as a copy left out makes
/// the piece weaker, and a dead node or stuck disk is noticed sooner anyway.
const STRAGGLER_WAIT: Duration = Duration::from_secs(30);

fn fingerprint(id: PieceId, bytes: &Checked) -> Fingerprint {
    Fingerprint { id, len: bytes.bytes().len() as u32, crc: bytes.crc() }
}

/// Makes every copy that it can, here and on the other replicas, and at least a majority.
pub async fn write_replicas(
    node: &Arc<Node>,
    copy: AuthorizedCopy,
    bytes: Checked,
    mut credit: DiskCredit,
) -> Result<Written> {
    let piece = fingerprint(copy.at.piece, &bytes);
    node.write_rooms.confirm(&copy.claims, piece.len)?;
    let quorum = usize::from(copy.claims.quorum);
    let copy = Arc::new(copy);
    let start = |index| write_replica(node.clone(), copy.clone(), index, bytes.clone());
    let mut writes: FuturesUnordered<_> = (0..copy.claims.replicas.len()).map(start).collect();
    let mut receipts = Vec::new();
    let mut failures = Vec::new();
    loop {
        let next = if receipts.len() >= quorum {
            timeout(STRAGGLER_WAIT, writes.next()).await.unwrap_or(None)
        } else {
            writes.next().await
        };
        match next {
            Some(Ok(receipt)) => receipts.push(receipt),
            Some(Err(error)) => failures.push(error),
            None => break,
        }
    }
    let verdict = judge(receipts.len(), quorum, &failures);
    credit.delivered = if verdict.is_ok() { piece.len.into() } else { 0 };
    if !writes.is_empty() {
        // The stragglers still hold the bytes, so the credit is kept until they end.
        tokio::spawn(async move { (writes.count().await, credit) });
    }
    verdict.map(|()| Written { piece, receipts, plain: None, group: None })
}

/// Stores the piece on the replica with this index in its capability, which may be on another node.
async fn write_replica(
    node: Arc<Node>,
    copy: Arc<AuthorizedCopy>,
    index: usize,
    bytes: Checked,
) -> Result<Receipt> {
    let replica = &copy.claims.replicas[index];
    if replica.disk == copy.disk.id {
        return store(&node, &copy, bytes).await;
    }
    let at = PieceAt { disk: replica.disk, ..copy.at.clone() };
    let request = Replicate { at, crc: bytes.crc() };
    let lane = copy.claims.lane();
    let (receipt, _) =
        osd::call(&node.peers, &replica.address, lane, request, bytes.into_bytes()).await?;
    Ok(receipt)
}

/// Makes the copy on this node durable, and signs a receipt for it.
pub async fn store(node: &Node, copy: &AuthorizedCopy, bytes: Checked) -> Result<Receipt> {
    let AuthorizedCopy { at, claims, disk } = copy;
    let piece = fingerprint(at.piece, &bytes);
    let turn = disk.queue.turn(claims.payer(), Direction::Write, piece.len.into()).await?;
    let put = node.gate.pass(claims, || disk.engine.put(copy.engine_id(), bytes))?;
    disk.finish(turn, put).await?;
    disk.unreported.lock().note_written(at.piece);
    node.metrics.written_bytes.inc_by(piece.len.into());
    Ok(node.keyring.receipt(piece, disk.id))
}

/// A majority is enough only when the others are out of service. If one refused, the client does
/// better to try again, or to hear that the disks are full, than to keep a weak piece.
fn judge(copies: usize, quorum: usize, failures: &[Error]) -> Result<()> {
    let is_out_of_service =
        |error: &&Error| matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Disconnected);
    if let Some(refusal) = failures.iter().find(|error| !is_out_of_service(error)) {
        return Err(refusal.clone());
    }
    if copies < quorum {
        let causes: Vec<_> = failures.iter().map(Error::to_string).collect();
        let message =
            format!("{copies} of the {quorum} copies needed were made: {}", causes.join("; "));
        return Err(ErrorKind::Unavailable.because(message));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_is_enough_without_a_dead_disk_but_not_without_a_full_one() {
        let verdict =
            |copies, kind: ErrorKind| judge(copies, 2, &[kind.because("")]).map_err(|e| e.kind());
        assert_eq!(verdict(2, ErrorKind::Disconnected), Ok(()));
        assert_eq!(verdict(1, ErrorKind::Disconnected), Err(ErrorKind::Unavailable));
        assert_eq!(verdict(2, ErrorKind::NoSpace), Err(ErrorKind::NoSpace));
    }
}
