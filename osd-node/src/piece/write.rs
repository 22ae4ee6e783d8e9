//! Stores a piece on all its disks, as replicas or as shards.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::Replica;
use berth_auth::receipt::{Fingerprint, Receipt};
use berth_buffer::Checked;
use berth_erasure::Coder;
use berth_protocol::osd::Replicate;
use berth_protocol::write::Written;
use berth_rpc::osd;
use berth_rpc::stalls::CHECK_INTERVAL;
use berth_slots::Direction;
use berth_types::id::PieceId;
use berth_types::{Error, ErrorKind, Result};
use berth_world::{Sabotage, sabotaged};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use super::AuthorizedCopy;
use super::cipher::Cipher;
use crate::disk::DiskCredit;
use crate::disk::Purpose;
use crate::node::Node;

/// How long a write that has its majority waits for replicas that are only busy. It is long, as a
/// copy left out makes the piece weaker, and a straggler is found out much sooner.
const BUSY_WAIT: Duration = Duration::from_secs(30);

fn fingerprint(id: PieceId, bytes: &Checked) -> Fingerprint {
    Fingerprint { id, len: bytes.bytes().len() as u32, crc: bytes.crc() }
}

/// Stores a new piece, encrypted and coded if its capability says so. The result describes the piece
/// as it was given, and only the receipts tell of the encryption.
pub async fn write_piece(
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
    let (contents, shards) = match &copy.claims.shards {
        None => (vec![stored; copy.claims.replicas.len()], None),
        Some(shards) => {
            let positions = Vec::from_iter(0..shards.scheme.shards().into());
            let all = Coder::new(shards.code, shards.scheme)?.shards(stored.bytes(), &positions)?;
            let all: Vec<_> = all.into_iter().map(Checked::new).collect();
            let crcs = all.iter().map(Checked::crc).collect();
            let placed =
                shards.positions.iter().map(|position| all[usize::from(*position)].clone());
            (placed.collect(), Some(node.keyring.shard_sums(piece, shards.scheme, crcs).into()))
        }
    };
    let mut receipts = distribute(node, copy, piece.len, contents, credit).await?;
    // A disk's own receipt is for the bytes that it got, and the leader needs one for the piece.
    for receipt in &mut receipts {
        if cipher.is_some() {
            *receipt = node.keyring.encrypted_receipt(piece, receipt.disk, stored_crc);
        } else if shards.is_some() {
            *receipt = node.keyring.receipt(piece, receipt.disk);
        }
    }
    Ok(Written { shards, ..Written::new(piece, receipts) })
}

/// Gives each of the capability's disks its one of `contents`, and at least a quorum of them.
///
/// A known straggler is sent a replica only if the quorum needs it, and one that is found out
/// meanwhile is not waited for. A write of shards never waits for a straggler. It fails, and its
/// client then writes replicas.
///
/// The commit records the replicas without a receipt as disks that may hold the piece. So a late
/// copy is freed with the piece, and repair, which writes the same bytes, makes up one that is not.
async fn distribute(
    node: &Arc<Node>,
    copy: AuthorizedCopy,
    len: u32,
    contents: Vec<Checked>,
    mut credit: DiskCredit,
) -> Result<Vec<Receipt>> {
    node.write_rooms.confirm(&copy.claims, len)?;
    let is_coded = copy.claims.shards.is_some();
    let quorum = usize::from(copy.claims.quorum);
    let copy = Arc::new(copy);
    let replicas = &copy.claims.replicas;
    let start = |index: usize| {
        let node = node.clone();
        let copy = copy.clone();
        let bytes = contents[index].clone();
        async move { (index, write_to(&node, &copy, &copy.claims.replicas[index], bytes).await) }
    };
    let is_straggler = |index: &usize| node.stragglers.is_known(&node.peers, &replicas[*index]);
    // These hold indices of `replicas`.
    let (mut left_out, mut under_way): (Vec<usize>, Vec<usize>) =
        (0..replicas.len()).partition(is_straggler);
    if is_coded && under_way.len() < quorum {
        return Err(ErrorKind::Unavailable.because("too many of the shards' disks are slow"));
    }
    if is_coded && sabotaged(Sabotage::TooFewShards) {
        under_way.truncate(quorum);
    }
    let mut writes: FuturesUnordered<_> = under_way.iter().copied().map(&start).collect();
    let mut receipts = Vec::new();
    let mut failures = Vec::new();
    let mut give_up_at = None;
    loop {
        if is_coded && receipts.len() + under_way.len() < quorum {
            break;
        }
        while receipts.len() + under_way.len() < quorum
            && let Some(index) = left_out.pop()
        {
            under_way.push(index);
            writes.push(start(index));
        }
        let next = if receipts.len() < quorum && !is_coded {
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
        credit.delivered = len.into();
        node.metrics.copies_left_out.inc_by((left_out.len() + under_way.len()) as u64);
    }
    if !writes.is_empty() {
        let is_own_late = under_way.iter().any(|index| replicas[*index].disk == copy.disk.id);
        // One data shard keeps the whole piece in memory.
        let late_shards = under_way.iter().filter(|_| is_coded).map(|index| &contents[*index]);
        let late_bytes = len + late_shards.map(|shard| shard.bytes().len() as u32).sum::<u32>();
        // Late copies still hold the bytes. They must not keep a healthy disk's credit for that, so
        // without memory of their own they are withdrawn, unless this disk is late itself.
        if let Some(memory) = node.stragglers.late_memory(late_bytes) {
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

/// Stores `bytes` on one of the capability's disks, which may be on another node.
pub(super) async fn write_to(
    node: &Node,
    copy: &AuthorizedCopy,
    replica: &Replica,
    bytes: Checked,
) -> Result<Receipt> {
    if replica.disk == copy.disk.id {
        return store(node, copy, bytes).await;
    }
    if let Some(sibling) = copy.sibling(node, replica.disk) {
        return Box::pin(async {
            let _credit = sibling.credit(Purpose::Replica, bytes.bytes().len() as u32).await?;
            store(node, &sibling, bytes).await
        })
        .await;
    }
    let request = Replicate { at: copy.at_disk(replica.disk), crc: bytes.crc() };
    let lane = copy.claims.lane();
    let (receipt, _) =
        osd::call(&node.peers, &replica.address, lane, request, bytes.into_bytes()).await?;
    Ok(receipt)
}

/// Makes the copy on this node durable, and signs a receipt for it.
pub async fn store(node: &Node, copy: &AuthorizedCopy, bytes: Checked) -> Result<Receipt> {
    let AuthorizedCopy { at, claims, disk, .. } = copy;
    let piece = fingerprint(at.piece, &bytes);
    let turn = disk.queue.turn(claims.payer(), Direction::Write, piece.len.into()).await?;
    let put = node.gate.pass(claims, || disk.engine.put(copy.engine_id(), bytes))?;
    let large_write = disk.large_writes.begin(piece.len, turn.cost());
    disk.finish(turn, put).await?;
    if let Some(write) = large_write {
        write.succeed();
    }
    disk.unreported.lock().note_written(copy.stored_id());
    node.metrics.written_bytes.inc_by(piece.len.into());
    Ok(node.keyring.receipt(piece, disk.id))
}

/// A quorum is enough only when the others are out of service. If one refused, the client does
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
