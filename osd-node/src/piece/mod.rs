//! Writes and reads pieces. No function runs here, and only what is here sees them encrypted.

pub mod cipher;
pub mod read;
pub mod stragglers;
pub mod write;

use std::sync::Arc;

use berth_auth::capability::{Access, Claims};
use berth_protocol::osd::PieceAt;
use berth_types::{Error, ErrorKind, Result};

use crate::disk::{Disk, DiskCredit, Purpose};
use crate::node::Node;

/// A copy of a piece on this node, with the checked right to write or to read it.
pub struct AuthorizedCopy {
    pub at: PieceAt,
    pub claims: Claims,
    pub disk: Arc<Disk>,
}

/// Checks that the capability in `at` is genuine, still holds, and allows `access` to that copy.
pub fn authorize(node: &Node, at: PieceAt, access: Access) -> Result<AuthorizedCopy> {
    let claims = node.keyring.open(&at.capability)?;
    let names_disk = claims.replicas.iter().any(|replica| replica.disk == at.disk);
    if claims.access != access || !claims.covers(at.piece) || !names_disk {
        let message = format!("the capability does not allow that on piece {}", at.piece);
        return Err(ErrorKind::Denied.because(message));
    }
    node.gate.check(&claims)?;
    let disk = node.disk(at.disk).cloned().ok_or_else(|| {
        ErrorKind::Unavailable.because(format!("{} has no disk {}", node.config.address, at.disk))
    })?;
    Ok(AuthorizedCopy { at, claims, disk })
}

impl AuthorizedCopy {
    /// Waits until the disk has memory for `bytes` of this copy.
    pub async fn credit(&self, purpose: Purpose, bytes: u32) -> Result<DiskCredit> {
        self.disk.queue.admit(self.claims.payer(), purpose, bytes).await
    }

    fn engine_id(&self) -> berth_engine::PieceId {
        berth_engine::PieceId(self.at.piece.0)
    }

    /// Has the next heartbeat report this copy as missing or corrupt.
    fn note_damage(&self, error: &Error) {
        self.disk.unreported.lock().note_damage(self.at.piece, error);
    }
}
