//! Stores a piece here, and forwards it to its other replicas.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::Replica;
use berth_auth::receipt::{Fingerprint, Receipt};
use berth_buffer::Checked;
use berth_protocol::osd::{PieceAt, Replicate};
use berth_protocol::write::Written;
use berth_rpc::osd;
use berth_rpc::stalls::CHECK_INTERVAL;
use berth_slots::Direction;
use berth_types::id::PieceId;
use berth_types::{Error, ErrorKind, Result};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout};

use super::AuthorizedCopy;
use super::cipher::Cipher;
use crate::disk::DiskCredit;
use crate::node::Node;

/// How long a write that has its majority waits for replicas that are only busy. It is long, as a
/// copy left out makes the piece weaker, and a straggler is found out much sooner.
const BUSY_WAIT: Duration = Duration::from_secs(30);

fn fingerprint(id: PieceId, bytes: &Checked) -> Fingerprint {
    Fingerprint { id, len: bytes.bytes().len() as u32, crc: bytes.crc() }
}

/// Stores a new piece on its replicas, encrypted if its capability says so. The result describes the
/// piece as it was given, and only the receipts tell of the encryption.
pub async fn write_replicas(
    node: &Arc<Node>,
    copy: AuthorizedCopy,
    bytes: Checked,
    credit: DiskCredit,
) -> Result<Written> {
    let piece = fingerprint(copy.at.piece, &bytes);
    let cipher = Cipher::of(node, &copy).await?;
    let stored = match &cipher {
        Some(cipher) => Checked::new(cipher.apply(0, &bytes.into_bytes())),
        None => bytes,
    };
    let stored_crc = stored.crc();
    let mut receipts = replicate(node, copy, stored, credit).await?;
    if cipher.is_some() {
        for receipt in &mut receipts {
            *receipt = node.keyring.encrypted_receipt(piece, receipt.disk, stored_crc);
        }
    }
    Ok(Written { piece, receipts, plain: None, group: None, encrypted_crc: None })
}

/// Makes a copy here and on the other replicas, and at least a majority. A known straggler is sent
/// the piece only if the majority needs it, and one that is found out meanwhile is not waited for.
///
/// The commit records the replicas without a receipt as disks that may hold the piece. So a late
/// copy is freed with the piece, and repair, which writes the same bytes, makes up one that is not.
async fn replicate(
    node: &Arc<Node>,
    copy: AuthorizedCopy,
    bytes: Checked,
    mut credit: DiskCredit,
) -> Result<Vec<Receipt>> {
    let piece = fingerprint(copy.at.piece, &bytes);
    node.write_rooms.confirm(&copy.claims, piece.len)?;
    let quorum = usize::from(copy.claims.quorum);
    let copy = Arc::new(copy);
    let replicas = &copy.claims.replicas;
    let start = |index: usize| {
        let write = write_replica(node.clone(), copy.clone(), index, bytes.clone());
        write.map(move |outcome| (index, outcome))
    };
    let is_straggler = |index: &usize| node.stragglers.is_known(&node.peers, &replicas[*index]);
    // These hold indices of `replicas`.
    let (mut left_out, mut under_way): (Vec<usize>, Vec<usize>) =
        (0..replicas.len()).partition(is_straggler);
    let mut writes: FuturesUnordered<_> = under_way.iter().copied().map(&start).collect();
    let mut receipts = Vec::new();
    let mut failures = Vec::new();
    let mut give_up_at = None;
    loop {
        while receipts.len() + under_way.len() < quorum
            && let Some(index) = left_out.pop()
        {
            under_way.push(index);
            writes.push(start(index));
        }
        let next = if receipts.len() < quorum {
            writes.next().await
        } else if let Ok(next) = timeout(CHECK_INTERVAL, writes.next()).await {
            next
        } else {
            let give_up_at = *give_up_at.get_or_insert_with(|| Instant::now() + BUSY_WAIT);
            if all_straggle(node, replicas, &under_way, &receipts) || Instant::now() >= give_up_at {
                break;
            }
            continue;
        };
        let Some((index, outcome)) = next else { break };
        under_way.retain(|other| *other != index);
        match outcome {
            Ok(receipt) => receipts.push(receipt),
            Err(error) => failures.push(error),
        }
    }
    let verdict = judge(receipts.len(), quorum, &failures);
    if verdict.is_ok() {
        credit.delivered = piece.len.into();
        node.metrics.copies_left_out.inc_by((left_out.len() + under_way.len()) as u64);
    }
    if !writes.is_empty() {
        let is_own_late = under_way.iter().any(|index| replicas[*index].disk == copy.disk.id);
        // Late copies still hold the bytes. They must not keep a healthy disk's credit for that, so
        // without memory of their own they are withdrawn, unless this disk is late itself.
        if let Some(memory) = node.stragglers.late_memory(piece.len) {
            tokio::spawn(async move { (writes.count().await, memory) });
        } else if is_own_late {
            tokio::spawn(async move { (writes.count().await, credit) });
        }
    }
    verdict.map(|()| receipts)
}

/// Whether each of the `replicas` with an index in `under_way` is a straggler.
fn all_straggle(
    node: &Node,
    replicas: &[Replica],
    under_way: &[usize],
    receipts: &[Receipt],
) -> bool {
    let has_answered = |replica: &&Replica| receipts.iter().any(|it| it.disk == replica.disk);
    let Some(witness) = replicas.iter().find(has_answered) else { return false };
    let is_awaited = |replica: &&Replica| {
        !node.stragglers.is_known(&node.peers, replica)
            && !node.peers.stalls.check(&replica.address, &witness.address)
    };
    // Each is checked, so that all their pings are under way at once.
    under_way.iter().map(|index| &replicas[*index]).filter(is_awaited).count() == 0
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
    let large_write = disk.large_writes.begin(piece.len, turn.cost());
    disk.finish(turn, put).await?;
    if let Some(write) = large_write {
        write.succeed();
    }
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
