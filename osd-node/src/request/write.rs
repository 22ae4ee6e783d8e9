//! Serves the requests that store a piece: a client's write, a merge and a repair.

use std::sync::Arc;

use berth_buffer::Checked;
use berth_protocol::osd::Recoded;
use berth_protocol::read::Readable;
use berth_protocol::write::Written;
use berth_runtime::RunKind;
use berth_types::id::ChainId;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use super::admit::Admission;
use super::read::{fetch_nearest, join};
use crate::functions::chain::{self, Steps};
use crate::functions::codec::write_through;
use crate::node::Node;
use crate::piece::AuthorizedCopy;
use crate::piece::recode;
use crate::piece::write::{store, write_piece};

/// Checks bytes that have crossed the network against their sender's checksum.
pub fn verify(bytes: Bytes, crc: u32) -> Result<Checked> {
    Checked::verify(bytes, crc).map_err(|mismatch| {
        ErrorKind::Corrupt.because(format!("the piece changed on its way: {mismatch}"))
    })
}

/// Stores a client's bytes on all their disks, through the locker's functions if it has any.
pub async fn write(node: &Arc<Node>, admission: Admission, bytes: Checked) -> Result<Written> {
    let Admission { copy, credit, chain } = admission;
    match chain {
        None => write_piece(node, copy, bytes, credit).await,
        Some((chain, input)) => {
            drop(credit);
            node.write_rooms.give_back(&copy.claims, bytes.bytes().len() as u32);
            Box::pin(write_through(node, copy, chain, input, bytes)).await
        }
    }
}

/// Joins the bytes of `sources` into one new piece, on every replica.
pub async fn merge(
    node: &Arc<Node>,
    admission: Admission,
    sources: &[Readable],
) -> Result<Written> {
    let Admission { copy, credit, .. } = admission;
    if copy.claims.chain == ChainId::NONE {
        let joined = join(node, sources).await?;
        return write_piece(node, copy, joined, credit).await;
    }
    // Decoding the sources waits for permits to run, whose holders may be waiting for this credit.
    drop(credit);
    let joined = join(node, sources).await?;
    let chain = chain::admit(node, &copy.claims, Steps::Codecs, RunKind::Piece).await?;
    let input = chain.permit.memory.nothing();
    write_through(node, copy, chain, input, joined).await
}

/// Fetches a whole piece as it is stored, and keeps it on this node alone.
pub async fn copy(node: &Node, target: &AuthorizedCopy, source: &Readable) -> Result<()> {
    store(node, target, fetch_whole(node, source).await?).await.map(drop)
}

/// Fetches a whole piece as it is stored, and gives each target its replica or its shard.
pub async fn recode(node: &Node, target: &AuthorizedCopy, source: &Readable) -> Result<Recoded> {
    recode::recode(node, target, fetch_whole(node, source).await?).await
}

async fn fetch_whole(node: &Node, source: &Readable) -> Result<Checked> {
    verify(fetch_nearest(node, source).await?, source.piece_crc)
}
