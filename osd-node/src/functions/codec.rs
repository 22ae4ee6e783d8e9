//! Pieces that go through functions: encoded once, by the node that takes the write, and decoded by
//! the node that serves the read. A plain read of a row group is decoded in the same way.

use std::ops::Range;
use std::sync::Arc;

use berth_auth::receipt::Fingerprint;
use berth_buffer::Checked;
use berth_protocol::write::Written;
use berth_runtime::{Chain, Charge};
use berth_types::{ErrorKind, Result};

use super::chain::AdmittedChain;
use super::table_error;
use crate::disk::{DiskCredit, Purpose};
use crate::node::Node;
use crate::piece::AuthorizedCopy;
use crate::piece::cipher::Cipher;
use crate::piece::read::read_whole;
use crate::piece::write::write_piece;

/// A row group is decoded into columns, which may have as much room again, and then joined.
const ROW_GROUP_COPIES: u64 = 3;

/// Runs what a client sent through a chain, and stores the result on all its disks. `input` is what
/// has been counted for those bytes so far.
pub async fn write_through(
    node: &Arc<Node>,
    copy: AuthorizedCopy,
    AdmittedChain { chain, permit }: AdmittedChain,
    mut input: Charge,
    sent: Checked,
) -> Result<Written> {
    let len = sent.bytes().len() as u32;
    input.raise_to(len.into()).await?;
    let plain = if chain.has_filters() {
        Checked::new(chain.apply_filters(sent.into_bytes()).await?)
    } else {
        sent
    };
    if plain.bytes().is_empty() {
        let piece = Fingerprint { id: copy.at.piece, len: 0, crc: plain.crc() };
        return Ok(Written::new(piece, Vec::new()));
    }
    let encoded = chain.encode(plain.bytes()).await?.map(Checked::new);
    let decodes_to = encoded.is_some().then(|| (plain.bytes().len() as u32, plain.crc()));
    let stored = encoded.unwrap_or(plain);
    // The credit is for the length that was sent, so that a small write never waits for large ones
    // to arrive.
    let credit = copy.credit(Purpose::Write, copy.memory_to_write(len)).await?;
    // What the functions made stays counted against their memory until the last replica has it.
    drop((permit, input));
    let written = write_piece(node, copy, stored, credit).await?;
    let plain = decodes_to.map(|(len, crc)| node.keyring.plain(written.piece, len, crc));
    Ok(Written { plain, ..written })
}

/// Reads a whole stored piece, decodes it, and gives `range` of the result.
pub async fn read_through(
    node: &Node,
    copy: &AuthorizedCopy,
    chain: &Chain,
    input: Charge,
    range: Range<u32>,
    mut credit: DiskCredit,
) -> Result<Checked> {
    let (piece, plain_crc) = copy
        .claims
        .stored
        .ok_or_else(|| ErrorKind::Invalid.because("the capability names no stored piece"))?;
    let stored = input.cover(read_whole(node, copy, piece).await?);
    credit.delivered = range.len() as u64;
    drop(credit);
    let plain = match Cipher::shape_of(node, copy).await? {
        Some(shape) => {
            let most = piece.len.max(copy.claims.piece_bytes);
            let charge = chain.memory().take(ROW_GROUP_COPIES * u64::from(most)).await?;
            let plain = chain.compute(move || berth_table::plain_row_group(&shape, stored)).await;
            charge.cover(plain.map_err(table_error)?)
        }
        None => chain.decode(stored).await?,
    };
    let plain = Checked::verify(plain, plain_crc).ok();
    match plain.filter(|plain| plain.bytes().len() == copy.claims.piece_bytes as usize) {
        Some(plain) if plain.bytes().len() == range.len() => Ok(plain),
        // The part is copied, so that a short answer does not keep the whole piece in memory.
        Some(plain) => {
            let part = &plain.bytes()[range.start as usize..range.end as usize];
            let charge = chain.memory().take(part.len() as u64).await?;
            Ok(Checked::new(charge.cover(part.to_vec().into())))
        }
        None => Err(ErrorKind::FunctionFailed
            .because(format!("piece {} did not decode to what was written", piece.id))),
    }
}
