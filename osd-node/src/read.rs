//! Reads a piece here, or an extent from wherever it is nearest.

use std::ops::Range;

use berth_auth::receipt::Fingerprint;
use berth_buffer::{AlignedBuf, Checked};
use berth_protocol::osd::PieceAt;
use berth_protocol::read::Readable;
use berth_rpc::fetch::fetch;
use berth_slots::Direction;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use crate::coding::Coding;
use crate::node::Node;
use crate::service::{Entry, Granted, Work};

const SOURCES_AT_ONCE: usize = 16;

impl Node {
    /// A range of a piece, and what its bytes count against for as long as they are held.
    pub async fn read(
        &self,
        Entry { granted, mut visit, coding }: Entry,
        range: Range<u32>,
    ) -> Result<(Checked, Box<dyn Send + Sync>)> {
        if let Some(Coding(chain, slot)) = coding {
            let bytes = Box::pin(self.read_through(&granted, &chain, range, visit)).await?;
            return Ok((bytes, Box::new(slot)));
        }
        let bytes = self.read_stored(&granted, range).await?;
        visit.delivered = bytes.bytes().len() as u64;
        Ok((bytes, Box::new(visit)))
    }

    pub async fn read_stored(&self, granted: &Granted, range: Range<u32>) -> Result<Checked> {
        let Granted { at, claims, disk } = granted;
        let turn = disk.queue.turn(claims.payer(), Direction::Read, range.len() as u64).await?;
        let read = || disk.engine.read(berth_engine::PieceId(at.piece.0), range);
        let bytes = disk.finish_read(turn, self.gate.pass(claims, read)?).await?;
        // A live capability names only disks that hold the piece, so a missing one was lost.
        let bytes = bytes.inspect_err(|error| disk.note_damage(at.piece, error))?;
        self.metrics.read_bytes.inc_by(bytes.bytes().len() as u64);
        Ok(bytes)
    }

    /// A piece that must be decoded, held to its writer's checksum.
    pub async fn read_whole(&self, granted: &Granted, piece: Fingerprint) -> Result<Bytes> {
        let stored = self.read_stored(granted, 0..piece.len).await?;
        if stored.crc() != piece.crc {
            let error = ErrorKind::Corrupt.because(format!("piece {} is not as written", piece.id));
            granted.disk.note_damage(piece.id, &error);
            return Err(error);
        }
        Ok(stored.into_bytes())
    }

    /// The bytes of `sources`, end to end.
    pub async fn join(&self, sources: &[Readable]) -> Result<Checked> {
        let mut joined = AlignedBuf::new(sources.iter().map(|source| source.len as usize).sum());
        let fetches = stream::iter(0..sources.len()).map(|index| self.fetch_near(&sources[index]));
        let mut fetches = fetches.buffered(SOURCES_AT_ONCE);
        let mut filled = 0;
        while let Some(bytes) = fetches.next().await.transpose()? {
            joined[filled..filled + bytes.len()].copy_from_slice(&bytes);
            filled += bytes.len();
        }
        Ok(Checked::new(joined.freeze()))
    }

    /// From a disk here if one has a good copy.
    pub async fn fetch_near(&self, extent: &Readable) -> Result<Bytes> {
        // This node dials the addresses in it, so they must be the leader's.
        let claims = self.keyring.open(&extent.capability)?;
        let extent = &Readable { raw: false, ..extent.clone() };
        if let Some(here) = claims.replicas.iter().find(|replica| self.disk(replica.disk).is_some())
        {
            let (capability, piece) = (extent.capability.clone(), claims.first_piece);
            let range = extent.piece_offset..extent.piece_offset.saturating_add(extent.len);
            let (at, work) =
                (PieceAt { capability, piece, disk: here.disk }, Work::Read(range.clone()));
            match async { self.read(self.let_in(at, &work, 0).await?, range).await }.await {
                Ok((bytes, _))
                    if extent.len < claims.piece_bytes || bytes.crc() == extent.piece_crc =>
                {
                    return Ok(bytes.into_bytes());
                }
                Err(error)
                    if !matches!(
                        error.kind(),
                        ErrorKind::Corrupt | ErrorKind::NotFound | ErrorKind::Unavailable
                    ) =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        fetch(&self.peers, extent).await
    }
}
