//! Reads a copy on this node, and notes any damage that it meets.

use std::ops::Range;

use berth_auth::receipt::Fingerprint;
use berth_buffer::Checked;
use berth_rpc::shards::CodedPiece;
use berth_slots::Direction;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use super::AuthorizedCopy;
use super::cipher::Cipher;
use super::shards;
use crate::node::Node;

/// Several ranges of one piece, and what the device did to read them.
#[derive(Default)]
pub struct Blocks {
    pub parts: Vec<Bytes>,
    pub device_reads: u64,
    pub device_bytes: u64,
}

/// Reads one range of a piece, from this disk or from its shards, and decrypts it.
pub async fn read_range(node: &Node, copy: &AuthorizedCopy, range: Range<u32>) -> Result<Checked> {
    let cipher = Cipher::of(node, copy).await?;
    let start = range.start;
    let bytes = match CodedPiece::of(&copy.claims) {
        Some(coded) => Box::pin(shards::gather(node, copy, coded, range)).await?,
        None => read_disk(node, copy, range).await?,
    };
    Ok(match cipher {
        Some(cipher) => Checked::new(cipher.apply(start, bytes.bytes())),
        None => bytes,
    })
}

/// Reads one range of what the disk holds, which the engine checks against its own checksums.
pub(super) async fn read_disk(
    node: &Node,
    copy: &AuthorizedCopy,
    range: Range<u32>,
) -> Result<Checked> {
    let AuthorizedCopy { claims, disk, .. } = copy;
    let turn = disk.queue.turn(claims.payer(), Direction::Read, range.len() as u64).await?;
    let read = node.gate.pass(claims, || disk.engine.read(copy.engine_id(), range))?;
    // A live capability names only disks that hold the piece, so a missing one was lost.
    let bytes = disk.finish_read(turn, read).await?.inspect_err(|error| copy.note_damage(error))?;
    node.metrics.read_bytes.inc_by(bytes.bytes().len() as u64);
    Ok(bytes)
}

/// Reads the whole piece, and checks it against its writer's checksum.
pub async fn read_whole(node: &Node, copy: &AuthorizedCopy, piece: Fingerprint) -> Result<Bytes> {
    let stored = read_range(node, copy, 0..piece.len).await?;
    if stored.crc() != piece.crc {
        let error = ErrorKind::Corrupt.because(format!("piece {} is not as written", piece.id));
        copy.note_damage(&error);
        return Err(error);
    }
    Ok(stored.into_bytes())
}

/// Reads the blocks of a row group that a scan needs. The scan checks them.
pub async fn read_blocks(
    node: &Node,
    copy: &AuthorizedCopy,
    spans: &[Range<usize>],
) -> Result<Blocks> {
    if spans.is_empty() {
        return Ok(Blocks::default());
    }
    let AuthorizedCopy { claims, disk, .. } = copy;
    let ranges: Vec<_> = spans.iter().map(|span| span.start as u32..span.end as u32).collect();
    let cipher = Cipher::of(node, copy).await?;
    let turn = disk.queue.turn_to_gather(claims.payer(), &ranges).await?;
    let read = node.gate.pass(claims, || disk.engine.read_pages(copy.engine_id(), ranges))?;
    let read = disk.finish_read(turn, read).await?.inspect_err(|error| copy.note_damage(error))?;
    node.metrics.read_bytes.inc_by(read.device_bytes);
    let mut parts = read.parts;
    if let Some(cipher) = cipher {
        for (part, span) in parts.iter_mut().zip(spans) {
            *part = cipher.apply(span.start as u32, part);
        }
    }
    Ok(Blocks { parts, device_reads: read.device_reads, device_bytes: read.device_bytes })
}
