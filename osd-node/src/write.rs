//! Stores a piece here, and forwards it to its other replicas.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::receipt::{Fingerprint, Receipt};
use berth_buffer::Checked;
use berth_protocol::osd;
use berth_protocol::osd::{Message, PieceAt};
use berth_protocol::write::Written;
use berth_slots::Direction;
use berth_types::codec::{decode, encode};
use berth_types::id::PieceId;
use berth_types::{Error, ErrorKind, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use crate::node::Node;
use crate::queue::Visit;
use crate::service::Granted;

/// How long a write that has its majority waits for the rest. It is long, as a copy left out makes
/// the piece weaker, and a dead node or stuck disk is noticed sooner anyway.
const STRAGGLER_WAIT: Duration = Duration::from_secs(30);

fn fingerprint(id: PieceId, bytes: &Checked) -> Fingerprint {
    Fingerprint { id, len: bytes.bytes().len() as u32, crc: bytes.crc() }
}

impl Node {
    /// Makes one copy durable.
    pub async fn store(&self, granted: &Granted, bytes: Checked) -> Result<Receipt> {
        let Granted { at, claims, disk } = granted;
        let piece = fingerprint(at.piece, &bytes);
        let turn = disk.queue.turn(claims.payer(), Direction::Write, piece.len.into()).await?;
        let put = || disk.engine.put(berth_engine::PieceId(at.piece.0), bytes);
        disk.finish(turn, self.gate.pass(claims, put)?).await?;
        disk.note_sound(at.piece);
        self.metrics.written_bytes.inc_by(piece.len.into());
        Ok(self.keyring.receipt(piece, disk.id))
    }

    async fn copy(&self, granted: &Granted, replica: usize, bytes: Checked) -> Result<Receipt> {
        let replica = &granted.claims.replicas[replica];
        if replica.disk == granted.disk.id {
            return self.store(granted, bytes).await;
        }
        let at = PieceAt { disk: replica.disk, ..granted.at.clone() };
        let header = encode(&Message::Replicate(osd::Replicate { at, crc: bytes.crc() })).into();
        let call =
            self.peers.call(&replica.address, granted.claims.lane(), header, bytes.into_bytes());
        decode(&call.await?.0)
    }

    /// Makes every copy that it can, and at least a majority.
    pub async fn write(
        self: &Arc<Self>,
        granted: Granted,
        bytes: Checked,
        mut visit: Visit,
    ) -> Result<Written> {
        let piece = fingerprint(granted.at.piece, &bytes);
        let (quorum, granted) = (usize::from(granted.claims.quorum), Arc::new(granted));
        let copy = |replica| {
            let (node, granted, bytes) = (self.clone(), granted.clone(), bytes.clone());
            async move { node.copy(&granted, replica, bytes).await }
        };
        let mut copies: FuturesUnordered<_> =
            (0..granted.claims.replicas.len()).map(copy).collect();
        let (mut receipts, mut failures) = (Vec::new(), Vec::new());
        loop {
            let next = match receipts.len() >= quorum {
                true => timeout(STRAGGLER_WAIT, copies.next()).await.unwrap_or(None),
                false => copies.next().await,
            };
            match next {
                Some(Ok(receipt)) => receipts.push(receipt),
                Some(Err(error)) => failures.push(error),
                None => break,
            }
        }
        let verdict = judge(receipts.len(), quorum, &failures);
        visit.delivered = if verdict.is_ok() { piece.len.into() } else { 0 };
        if !copies.is_empty() {
            // The stragglers still hold the bytes.
            tokio::spawn(async move { (copies.count().await, visit) });
        }
        verdict.map(|()| Written { piece, receipts, plain: None, group: None })
    }
}

/// A majority is enough only when the others are out of service. If one refused, the client does
/// better to try again, or to hear that the disks are full, than to keep a weak piece.
fn judge(copies: usize, quorum: usize, failures: &[Error]) -> Result<()> {
    let out =
        |error: &&Error| matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Disconnected);
    if let Some(refusal) = failures.iter().find(|error| !out(error)) {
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
