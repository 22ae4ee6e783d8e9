//! Sends one piece to its disks.

use std::sync::Arc;

use berth_buffer::Checked;
use berth_protocol::heartbeat;
use berth_protocol::osd::{self, PieceAt};
use berth_protocol::write::Written;
use berth_rpc::backoff::Backoff;
use berth_types::codec::{decode, encode};
use berth_types::id::PieceId;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::lease::{Lease, Placement};
use crate::route::Route;

/// After a full disk, a write waits this often for the leader to hear of it and place elsewhere.
const NO_SPACE_RETRIES: u32 = 2;

/// A piece that disks hold, and the lease that must stay open until it is committed.
pub struct Stored {
    pub written: Written,
    pub lease: Arc<Lease>,
}

/// Stores `bytes`: as one piece, unless the locker's stripe has just been made smaller, or
/// filters leave nothing of them.
pub async fn store(cluster: &Cluster, route: &Route, mut bytes: Bytes) -> Result<Vec<Stored>> {
    let mut pieces = Vec::with_capacity(1);
    let mut backoff = Backoff::new(cluster.timeout);
    let mut full = 0;
    while !bytes.is_empty() {
        let lease = route.lease(cluster).await?;
        // Each attempt has its own id, so a late copy of a failed one is only garbage.
        let Some((id, placement)) = lease.take() else { continue };
        let len = route.first_piece(&bytes, lease.stripe_bytes())?;
        let attempted = Instant::now();
        let error = match send(cluster, id, placement, Checked::new(bytes.slice(..len))).await {
            Ok(written) if written.piece.len == 0 => {
                bytes = bytes.slice(len..);
                continue;
            }
            Ok(written) => {
                if written.receipts.len() < placement.claims.replicas.len() {
                    lease.note_trouble();
                }
                bytes = bytes.slice(len..);
                pieces.push(Stored { written, lease });
                continue;
            }
            Err(error) => error,
        };
        lease.note_trouble();
        backoff.forgive(&error, attempted);
        match error.kind() {
            ErrorKind::NoSpace if full < NO_SPACE_RETRIES => {
                full += 1;
                tokio::time::sleep(heartbeat::INTERVAL).await;
            }
            ErrorKind::Unavailable
            | ErrorKind::Disconnected
            | ErrorKind::Expired
            | ErrorKind::Corrupt => {
                let message = format!("cannot store a piece of locker {}: {error}", route.locker);
                backoff.wait(ErrorKind::Unavailable.because(message)).await?;
            }
            _ => return Err(error),
        }
    }
    Ok(pieces)
}

async fn send(
    cluster: &Cluster,
    piece: PieceId,
    placement: &Placement,
    bytes: Checked,
) -> Result<Written> {
    let lane = placement.claims.lane();
    let replicas = placement.claims.replicas.iter();
    // The first of those that are not suspect, or else the first.
    let entry = replicas.min_by_key(|replica| cluster.disks.is_suspect(&replica.address, lane));
    let entry = entry.ok_or_else(|| ErrorKind::Unavailable.because("the lease names no disk"))?;
    let at = PieceAt { capability: placement.capability.clone(), piece, disk: entry.disk };
    let header = encode(&osd::Message::Write(osd::Write { at, crc: bytes.crc() }));
    let call = cluster.disks.call(&entry.address, lane, header.into(), bytes.into_bytes());
    decode(&call.await?.0)
}
