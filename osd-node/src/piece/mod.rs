//! Writes and reads pieces. No function runs here, and only what is here sees them encrypted.

pub mod cipher;
pub mod read;
pub mod recode;
pub mod shards;
pub mod stragglers;
pub mod write;

use std::sync::Arc;

use berth_auth::capability::{Access, Claims};
use berth_protocol::osd::PieceAt;
use berth_types::erasure::Role;
use berth_types::erasure::shard_bytes;
use berth_types::id::{DiskId, PieceId};
use berth_types::{Error, ErrorKind, Result};

use crate::disk::{Disk, DiskCredit, Purpose};
use crate::node::Node;

/// A replica or a shard of a piece on this node, with the checked right to write or to read it.
pub struct AuthorizedCopy {
    pub at: PieceAt,
    pub claims: Claims,
    pub disk: Arc<Disk>,
    role: Role,
}

/// Checks that the capability in `at` is genuine, still holds, and allows `access` to that copy.
pub fn authorize(node: &Node, at: PieceAt, access: Access) -> Result<AuthorizedCopy> {
    let claims = node.keyring.open(&at.capability)?;
    let is_allowed = claims.access == access && claims.covers(at.piece);
    let Some(role) = claims.role_of(at.disk).filter(|_| is_allowed) else {
        let message = format!("the capability does not allow that on piece {}", at.piece);
        return Err(ErrorKind::Denied.because(message));
    };
    node.gate.check(&claims)?;
    let disk = node.disk(at.disk).cloned().ok_or_else(|| {
        ErrorKind::Unavailable.because(format!("{} has no disk {}", node.config.address, at.disk))
    })?;
    Ok(AuthorizedCopy { at, claims, disk, role })
}

impl AuthorizedCopy {
    /// Waits until the disk has memory for `bytes` of this copy.
    pub async fn credit(&self, purpose: Purpose, bytes: u32) -> Result<DiskCredit> {
        self.disk.queue.admit(self.claims.payer(), purpose, bytes).await
    }

    /// The memory that it takes to store a piece of `len` bytes, with any parity.
    pub fn memory_to_write(&self, len: u32) -> u32 {
        let Some(shards) = &self.claims.shards else { return len };
        len + shard_bytes(shards.scheme.data(), len) * u32::from(shards.scheme.parity())
    }

    /// The same piece on another of the capability's disks, if that is on this node too.
    fn sibling(&self, node: &Node, disk: DiskId) -> Option<Self> {
        Some(Self {
            disk: node.disk(disk)?.clone(),
            role: self.claims.role_of(disk)?,
            at: self.at_disk(disk),
            claims: self.claims.clone(),
        })
    }

    fn at_disk(&self, disk: DiskId) -> PieceAt {
        PieceAt { disk, ..self.at.clone() }
    }

    /// The id that the disk holds it under.
    fn stored_id(&self) -> PieceId {
        self.role.id_of(self.at.piece)
    }

    fn engine_id(&self) -> berth_engine::PieceId {
        berth_engine::PieceId(self.stored_id().0)
    }

    /// Has the next heartbeat report this copy as missing or corrupt.
    fn note_damage(&self, error: &Error) {
        self.disk.unreported.lock().note_damage(self.stored_id(), error);
    }
}
