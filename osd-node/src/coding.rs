//! Pieces that go through functions: encoded once, by the node that takes the write, and decoded by
//! the node that serves the read. A plain read of a row group is decoded in the same way.
//!
//! A disk's credit is shared by all lockers, so none is held while a function runs. The bytes count
//! against the locker's places to run instead.

use std::ops::Range;
use std::sync::Arc;

use berth_auth::receipt::Fingerprint;
use berth_buffer::Checked;
use berth_protocol::write::Written;
use berth_runtime::{Chain, Slot};
use berth_types::{ErrorKind, Result};

use crate::node::Node;
use crate::queue::{Purpose, Visit};
use crate::scan::refusal;
use crate::service::Granted;

/// A chain, and the right to run it.
pub struct Coding(pub Chain, pub Slot);

impl Node {
    pub async fn write_through(
        self: &Arc<Self>,
        granted: Granted,
        Coding(chain, slot): Coding,
        sent: Checked,
    ) -> Result<Written> {
        let len = sent.bytes().len() as u32;
        let plain = match chain.has_filters() {
            true => Checked::new(chain.sift(sent.into_bytes()).await?),
            false => sent,
        };
        if plain.bytes().is_empty() {
            let piece = Fingerprint { id: granted.at.piece, len: 0, crc: plain.crc() };
            return Ok(Written { piece, receipts: Vec::new(), plain: None, group: None });
        }
        let coded = chain.encode(plain.bytes()).await?.map(Checked::new);
        let facts = coded.is_some().then(|| (plain.bytes().len() as u32, plain.crc()));
        let stored = coded.unwrap_or(plain);
        // At the length that was sent, so that a small write never waits for large ones to arrive.
        let visit = granted.disk.queue.admit(granted.claims.payer(), Purpose::Write, len).await?;
        // So bytes that have grown well past that must still count against the place.
        let _slot = (stored.bytes().len() > 2 * len as usize + 4096).then_some(slot);
        let written = self.write(granted, stored, visit).await?;
        let plain = facts.map(|(len, crc)| self.keyring.plain(written.piece, len, crc));
        Ok(Written { plain, ..written })
    }

    pub async fn read_through(
        &self,
        granted: &Granted,
        chain: &Chain,
        range: Range<u32>,
        mut visit: Visit,
    ) -> Result<Checked> {
        let (piece, plain_crc) = granted
            .claims
            .stored
            .ok_or_else(|| ErrorKind::Invalid.because("the capability names no stored piece"))?;
        let stored = self.read_whole(granted, piece).await?;
        visit.delivered = range.len() as u64;
        drop(visit);
        let plain = match granted.claims.shape.clone() {
            Some(shape) => {
                let work = async move { berth_table::plain_group(&shape, stored) };
                self.runtime.compute(granted.claims.locker, work).await.map_err(refusal)?
            }
            None => chain.decode(stored).await?,
        };
        let plain = Checked::verify(plain, plain_crc).ok();
        match plain.filter(|plain| plain.bytes().len() == granted.claims.piece_bytes as usize) {
            Some(plain) if plain.bytes().len() == range.len() => Ok(plain),
            // A copy, so that a short answer does not keep the whole piece in memory.
            Some(plain) => {
                let part = &plain.bytes()[range.start as usize..range.end as usize];
                Ok(Checked::new(part.to_vec().into()))
            }
            None => Err(ErrorKind::FunctionFailed
                .because(format!("piece {} did not decode to what was written", piece.id))),
        }
    }
}
