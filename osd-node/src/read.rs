//! Reads a piece here, and gathers the extents of a merge.

use std::ops::Range;

use berth_buffer::{AlignedBuf, Checked};
use berth_protocol::capability::Access;
use berth_protocol::fetch::fetch;
use berth_protocol::object::Readable;
use berth_protocol::osd::PieceAt;
use berth_protocol::{ErrorKind, Result};
use berth_slots::Direction;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use crate::node::Node;
use crate::service::Granted;

const SOURCES_AT_ONCE: usize = 16;

impl Node {
    pub async fn read(&self, granted: &Granted, range: Range<u32>) -> Result<Checked> {
        let Granted { at, claims, disk } = granted;
        let turn = disk.queue.turn(claims.payer(), Direction::Read, range.len() as u64).await?;
        let read = || disk.engine.read(berth_engine::PieceId(at.piece.0), range);
        let bytes =
            disk.finish(turn, self.gate.pass(claims, read)?).await.inspect_err(|error| {
                // A live capability names only disks that hold the piece, so a missing one was lost.
                if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound) {
                    disk.note_damage(at.piece, error);
                }
            })?;
        self.metrics.read_bytes.inc_by(bytes.bytes().len() as u64);
        Ok(bytes)
    }

    /// The bytes of `sources`, end to end.
    pub async fn join(&self, sources: &[Readable]) -> Result<Checked> {
        let mut joined = AlignedBuf::new(sources.iter().map(|source| source.len as usize).sum());
        let fetches = stream::iter(0..sources.len()).map(|index| self.source(&sources[index]));
        let mut fetches = fetches.buffered(SOURCES_AT_ONCE);
        let mut filled = 0;
        while let Some(bytes) = fetches.next().await.transpose()? {
            joined[filled..filled + bytes.len()].copy_from_slice(&bytes);
            filled += bytes.len();
        }
        Ok(Checked::new(joined.freeze()))
    }

    /// From a disk here if one has a good copy.
    async fn source(&self, source: &Readable) -> Result<Bytes> {
        let claims = source.capability.claims()?;
        if let Some(here) = claims.replicas.iter().find(|replica| self.disk(replica.disk).is_some())
        {
            let (capability, piece) = (source.capability.clone(), claims.first_piece);
            let granted =
                self.authorize(PieceAt { capability, piece, disk: here.disk }, Access::Read)?;
            let range = source.piece_offset..source.piece_offset + source.len;
            let as_written = |bytes: &Checked| {
                source.len < claims.piece_bytes || bytes.crc() == source.piece_crc
            };
            if let Some(bytes) = self.read(&granted, range).await.ok().filter(as_written) {
                return Ok(bytes.into_bytes());
            }
        }
        fetch(&self.peers, source).await
    }
}
