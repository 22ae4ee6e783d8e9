//! Scans a row group: reads the blocks that a query needs, and computes its answer.
//!
//! As with functions, no credit is held while it computes, and the threads are the functions' own.

use std::ops::Range;

use berth_auth::capability::{Access, Claims};
use berth_buffer::Checked;
use berth_protocol::osd::{PieceAt, Scanned};
use berth_runtime::{Lane, Slot, end_turn};
use berth_table::Scan;
use berth_transport::Reply;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;

use crate::node::Node;
use crate::queue::{Purpose, Visit};
use crate::service::Granted;

/// All that a scan has waited for.
pub struct Scanning {
    granted: Granted,
    rows: Range<u32>,
    plan: Vec<u8>,
    visit: Visit,
    /// `None` for one so light that it runs where it is.
    slot: Option<Slot>,
}

pub fn refusal(error: berth_table::Error) -> Error {
    match error {
        berth_table::Error::Checksum(_) => ErrorKind::Corrupt.because(error.to_string()),
        _ => ErrorKind::Invalid.because(error.to_string()),
    }
}

fn parse(claims: &Claims, plan: &[u8], rows: &Range<u32>) -> Result<Scan> {
    let shape = claims.shape.as_ref();
    let shape = shape.ok_or_else(|| ErrorKind::Invalid.because("the piece is no row group"))?;
    Scan::new(shape, plan, rows.clone()).map_err(refusal)
}

async fn answer(scan: Scan, parts: Vec<Bytes>) -> berth_table::Result<Checked> {
    let is_light = scan.is_light();
    let mut running = scan.start(parts)?;
    while running.step()? {
        if !is_light {
            end_turn().await;
        }
    }
    Ok(Checked::new(running.finish()))
}

impl Node {
    pub async fn admit_scan(
        &self,
        at: PieceAt,
        rows: Range<u32>,
        plan: Vec<u8>,
    ) -> Result<Scanning> {
        let granted = self.authorize(at, Access::Read)?;
        let claims = &granted.claims;
        // Parsed, a scan is many times its bytes, so it waits as bytes.
        let (len, is_light) = parse(claims, &plan, &rows)
            .map(|scan| (scan.spans().iter().map(Range::len).sum::<usize>(), scan.is_light()))?;
        self.pay(claims, len as u64).await?;
        let slot = match is_light {
            true => None,
            false => Some(self.runtime.admit(Lane::Piece, claims.locker).await),
        };
        let visit = granted.disk.queue.admit(claims.payer(), Purpose::Read, len as u32).await?;
        self.gate.check_ahead(claims)?;
        Ok(Scanning { granted, rows, plan, visit, slot })
    }

    pub async fn scan(
        &self,
        Scanning { granted, rows, plan, mut visit, slot }: Scanning,
    ) -> Result<Reply> {
        let scan = parse(&granted.claims, &plan, &rows)?;
        let (parts, disk_reads, disk_bytes) = self.read_blocks(&granted, scan.spans()).await?;
        visit.delivered = disk_bytes;
        let (outcome, memory): (_, Box<dyn Send + Sync>) = match slot {
            None => (answer(scan, parts).await, Box::new(visit)),
            Some(slot) => {
                drop(visit);
                let locker = granted.claims.locker;
                (self.runtime.compute(locker, answer(scan, parts)).await, Box::new(slot))
            }
        };
        let bytes = match (outcome, granted.claims.stored) {
            (Err(error @ berth_table::Error::Checksum(_)), Some((piece, _))) => {
                // A client made the blocks' checksums, so only the piece's own can blame the disk.
                drop(memory);
                let Granted { claims, disk, .. } = &granted;
                self.pay(claims, piece.len.into()).await?;
                let _visit = disk.queue.admit(claims.payer(), Purpose::Read, piece.len).await?;
                self.read_whole(&granted, piece).await?;
                return Err(refusal(error));
            }
            (outcome, _) => outcome.map_err(refusal)?,
        };
        let reply = Reply::of(&Scanned { crc: bytes.crc(), disk_bytes, disk_reads });
        Ok(Reply { payload: bytes.into_bytes(), memory: Some(memory), ..reply })
    }

    /// With the device's requests and bytes.
    async fn read_blocks(
        &self,
        Granted { at, claims, disk }: &Granted,
        spans: &[Range<usize>],
    ) -> Result<(Vec<Bytes>, u64, u64)> {
        if spans.is_empty() {
            return Ok((Vec::new(), 0, 0));
        }
        let ranges: Vec<_> = spans.iter().map(|span| span.start as u32..span.end as u32).collect();
        let turn = disk.queue.turn_to_gather(claims.payer(), &ranges).await?;
        let read = || disk.engine.read_pages(berth_engine::PieceId(at.piece.0), ranges);
        let read = disk.finish_read(turn, self.gate.pass(claims, read)?).await?;
        let read = read.inspect_err(|error| disk.note_damage(at.piece, error))?;
        self.metrics.read_bytes.inc_by(read.device_bytes);
        Ok((read.parts, read.device_reads, read.device_bytes))
    }
}
