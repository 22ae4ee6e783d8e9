//! Scans a row group: reads the blocks that a query needs, and computes its answer.
//!
//! As with functions, no credit is held while it computes, and the threads are the functions' own.

use std::ops::Range;

use berth_auth::capability::{Access, Claims};
use berth_buffer::Checked;
use berth_protocol::osd::{self, Scanned};
use berth_runtime::{Charge, RunKind, RunPermit, end_turn};
use berth_table::Scan;
use berth_transport::Reply;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use minicbor::bytes::ByteVec;

use crate::disk::{DiskCredit, Purpose};
use crate::functions::{chain, table_error};
use crate::node::Node;
use crate::piece::cipher::Cipher;
use crate::piece::read::{Blocks, read_blocks, read_whole};
use crate::piece::{AuthorizedCopy, authorize};

/// All that a scan has waited for.
pub struct AdmittedScan {
    pub copy: AuthorizedCopy,
    rows: Range<u32>,
    plan: ByteVec,
    credit: DiskCredit,
    /// Its permit to run on the functions' threads, and its part of their memory. A light scan has
    /// neither, and runs on the request's own thread.
    permit: Option<(RunPermit, Charge)>,
}

fn parse(claims: &Claims, plan: &[u8], rows: &Range<u32>) -> Result<Scan> {
    let shape = claims.shape.as_ref();
    let shape = shape.ok_or_else(|| ErrorKind::Invalid.because("the piece is no row group"))?;
    Scan::new(shape, plan, rows.clone()).map_err(table_error)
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

/// Admits a scan by the steps in `admit`, for the bytes of just the blocks that it needs.
pub async fn admit(node: &Node, osd::Scan { at, rows, plan }: osd::Scan) -> Result<AdmittedScan> {
    let mut copy = authorize(node, at, Access::Read)?;
    if copy.claims.data_key.is_some() {
        copy.claims.shape = Cipher::shape_of(node, &copy).await?;
    }
    let claims = &copy.claims;
    // A parsed scan takes many times the memory of its plan, so only the plan is kept while it
    // waits.
    let (len, memory_bytes) = {
        let scan = parse(claims, &plan, &rows)?;
        let len = scan.spans().iter().map(Range::len).sum::<usize>();
        (len, (!scan.is_light()).then(|| scan.memory_bytes()))
    };
    node.pay(claims, len as u64).await?;
    let mut permit = None;
    if let Some(memory_bytes) = memory_bytes {
        let admitted = node.runtime.admit(RunKind::Piece, chain::payer(claims)).await?;
        let charge = admitted.memory.take(memory_bytes as u64).await?;
        permit = Some((admitted, charge));
    }
    let credit = copy.credit(Purpose::Read, len as u32).await?;
    node.gate.check_ahead(claims)?;
    Ok(AdmittedScan { copy, rows, plan, credit, permit })
}

/// Reads the blocks, and computes the answer.
pub async fn scan(
    node: &Node,
    AdmittedScan { copy, rows, plan, mut credit, permit }: AdmittedScan,
) -> Result<Reply> {
    let scan = parse(&copy.claims, &plan, &rows)?;
    let Blocks { parts, device_reads: disk_reads, device_bytes: disk_bytes } =
        read_blocks(node, &copy, scan.spans()).await?;
    credit.delivered = disk_bytes;
    let (outcome, memory): (_, Box<dyn Send + Sync>) = match permit {
        None => (answer(scan, parts).await, Box::new(credit)),
        Some((permit, mut charge)) => {
            drop(credit);
            let outcome = node.runtime.compute(permit.memory.payer(), answer(scan, parts)).await;
            charge.lower_to(outcome.as_ref().map_or(0, |answer| answer.bytes().len() as u64));
            (outcome, Box::new((permit, charge)))
        }
    };
    let bytes = match (outcome, copy.claims.stored) {
        (Err(error @ berth_table::Error::Checksum(_)), Some((piece, _))) => {
            // A client made the blocks' checksums, so only the piece's own can blame the disk.
            drop(memory);
            node.pay(&copy.claims, piece.len.into()).await?;
            let _credit = copy.credit(Purpose::Read, piece.len).await?;
            read_whole(node, &copy, piece).await?;
            return Err(table_error(error));
        }
        (outcome, _) => outcome.map_err(table_error)?,
    };
    let reply = super::reply::<osd::Scan>(Scanned { crc: bytes.crc(), disk_bytes, disk_reads });
    Ok(Reply { payload: bytes.into_bytes(), memory: Some(memory), ..reply })
}
