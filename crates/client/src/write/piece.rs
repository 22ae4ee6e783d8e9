//! Stores one stripe as a piece on its disks, and tries other disks when that fails.

use std::sync::Arc;

use berth_auth::capability::Replica;
use berth_buffer::Checked;
use berth_protocol::heartbeat;
use berth_protocol::osd::{self, PieceAt};
use berth_protocol::write::Written;
use berth_rpc::backoff::Backoff;
use berth_rpc::stalls::CHECK_INTERVAL;
use berth_types::id::PieceId;
use berth_types::limits::CODED_MIN_BYTES;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::time::{Instant, timeout};

use super::chain::WriteChain;
use crate::connection::Redundancy;
use crate::connection::{Cluster, Lease, Placement};

/// How many times a write waits for a heartbeat after it meets a full disk. The leader hears of the
/// disk by then, and places the next lease elsewhere.
const NO_SPACE_RETRIES: u32 = 2;

/// A piece that disks hold, and the lease that must stay open until it is committed.
pub struct StoredPiece {
    pub written: Written,
    pub lease: Arc<Lease>,
}

/// Stores at most a stripe of bytes. That usually makes one piece. It makes several if the locker's
/// stripe has just been made smaller, and none if filters drop all the bytes.
pub async fn store(
    cluster: &Cluster,
    chain: &WriteChain,
    mut bytes: Bytes,
    mut redundancy: Redundancy,
) -> Result<Vec<StoredPiece>> {
    let mut pieces = Vec::with_capacity(1);
    let mut backoff = Backoff::new(cluster.timeout);
    let mut no_space_retries = 0;
    while !bytes.is_empty() {
        let lease = chain.lease(cluster).await?;
        let len = chain.first_piece_len(&bytes, lease.stripe_bytes())?;
        let is_small = len < CODED_MIN_BYTES as usize;
        // Each attempt has its own id, so a late copy of a failed one is only garbage.
        let taken = lease.take(if is_small { Redundancy::Replicas } else { redundancy });
        let Some((id, placement)) = taken else { continue };
        let attempted = Instant::now();
        let error = match send(cluster, id, placement, Checked::new(bytes.slice(..len))).await {
            Ok(written) => {
                bytes = bytes.slice(len..);
                if written.piece.len > 0 {
                    lease.note_written(placement, &written, attempted.elapsed());
                    pieces.push(StoredPiece { written, lease });
                }
                continue;
            }
            Err(error) => error,
        };
        lease.note_trouble();
        backoff.forgive(&error, attempted);
        match error.kind() {
            ErrorKind::NoSpace if no_space_retries < NO_SPACE_RETRIES => {
                no_space_retries += 1;
                tokio::time::sleep(heartbeat::INTERVAL).await;
            }
            // Replicas need fewer disks. The cluster codes them once it can.
            ErrorKind::Unavailable | ErrorKind::Disconnected
                if placement.claims.shards.is_some() =>
            {
                redundancy = Redundancy::Replicas;
            }
            ErrorKind::Unavailable
            | ErrorKind::Disconnected
            | ErrorKind::Expired
            | ErrorKind::Corrupt => {
                let message = format!("cannot store a piece of locker {}: {error}", chain.locker);
                backoff.wait(ErrorKind::Unavailable.because(message)).await?;
            }
            _ => return Err(error),
        }
    }
    Ok(pieces)
}

/// Sends a piece to one disk of `placement`, whose node forwards it to the others. The attempt
/// fails if that node stalls, and the piece could be stored without it.
async fn send(
    cluster: &Cluster,
    piece: PieceId,
    placement: &Placement,
    bytes: Checked,
) -> Result<Written> {
    let lane = placement.claims.lane();
    let replicas = &placement.claims.replicas;
    let disks = &cluster.disks;
    let is_troubled = |replica: &&Replica| {
        disks.is_suspect(&replica.address, lane) || disks.stalls.is_stalled(&replica.address)
    };
    let is_coded = placement.claims.shards.is_some();
    // The holders of shards take turns at coding and forwarding.
    let turn = if is_coded { piece.0 as usize % replicas.len().max(1) } else { 0 };
    // This picks the first disk that has not failed or stalled lately, or else the first of all.
    let first = replicas[turn..].iter().chain(&replicas[..turn]).min_by_key(is_troubled);
    let first = first.ok_or_else(|| ErrorKind::Unavailable.because("the lease names no disk"))?;
    let at = PieceAt { capability: placement.capability.clone(), piece, disk: first.disk };
    let write = osd::Write { at, crc: bytes.crc() };
    let call = berth_rpc::osd::call(disks, &first.address, lane, write, bytes.into_bytes());
    let mut call = std::pin::pin!(call);
    let has_spare = is_coded || replicas.len() > placement.claims.quorum.into();
    loop {
        if let Ok(answer) = timeout(CHECK_INTERVAL, &mut call).await {
            return answer.map(|(written, _)| written);
        }
        let others = replicas.iter().filter(|other| has_spare && other.address != first.address);
        if let Some(witness) = others.min_by_key(is_troubled)
            && disks.stalls.check(&first.address, &witness.address)
        {
            return Err(ErrorKind::Unavailable.because(format!("{} has stalled", first.address)));
        }
    }
}
