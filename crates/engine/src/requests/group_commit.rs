//! What a batch of puts and deletes does to the store.

use berth_buffer::Checked;

use crate::error::{Error, Result};
use crate::index::Piece;
use crate::ondisk::onode_pages::OnodePages;
use crate::requests::queue::Batch;
use crate::store::PieceStore;
use crate::store::read::read_pieces;

/// A group commit that is durable.
pub struct Outcome {
    /// The answer to each put.
    pub puts: Vec<Result<Piece>>,
    pub removed: Vec<Piece>,
}

enum Stage {
    /// To be written with the batch's deletes.
    First,
    /// To be written once those are durable.
    Second,
    Done(Result<Piece>),
}

pub fn run(store: &mut PieceStore, batch: &Batch) -> Result<Outcome> {
    let mut removed: Vec<Piece> =
        batch.deletes.iter().flat_map(|(_, stored)| stored).copied().collect();
    let mut stages = Vec::with_capacity(batch.puts.len());
    for (put, stored) in &batch.puts {
        stages.push(match stored.map(|stored| (stored, compare(store, stored, &put.data))) {
            None => Stage::First,
            // The caller has the bytes that the disk has lost, so the piece is written afresh.
            Some((stored, Err(Error::Corrupt { .. }))) => {
                removed.push(stored);
                Stage::Second
            }
            Some((stored, same)) => Stage::Done(same.map(|()| stored)),
        });
    }

    write_first(store, batch, &mut stages, &removed)?;
    if !removed.is_empty() {
        for stage in &mut stages {
            if matches!(stage, Stage::Second | Stage::Done(Err(Error::NoSpace { .. }))) {
                *stage = Stage::First;
            }
        }
        write_first(store, batch, &mut stages, &[])?;
    }
    let answer = |stage| match stage {
        Stage::Done(answer) => answer,
        Stage::First | Stage::Second => unreachable!("two commits leave no put unwritten"),
    };
    Ok(Outcome { puts: stages.into_iter().map(answer).collect(), removed })
}

/// Commits `deletes` and the puts that are at [`Stage::First`].
fn write_first(
    store: &mut PieceStore,
    batch: &Batch,
    stages: &mut [Stage],
    deletes: &[Piece],
) -> Result<()> {
    let (stages, puts): (Vec<_>, Vec<_>) = (stages.iter_mut().zip(&batch.puts))
        .filter(|(stage, _)| matches!(stage, Stage::First))
        .map(|(stage, (put, _))| (stage, (put.piece, &put.data)))
        .unzip();
    for (stage, answer) in stages.into_iter().zip(store.commit(&puts, deletes)?) {
        *stage = Stage::Done(answer);
    }
    Ok(())
}

/// Succeeds if the disk holds exactly `data` as `stored`, under a sound onode.
fn compare(store: &PieceStore, stored: Piece, data: &Checked) -> Result<()> {
    let conflict = Err(Error::Conflict { piece: stored.id });
    let len_bytes = stored.onode.len_bytes();
    if stored.crc != data.crc() || len_bytes as usize != data.bytes().len() {
        return conflict;
    }
    // Equal checksums are easy to arrange, so they do not prove equal bytes.
    let found = read_pieces(store.disk(), store.geometry(), &[(stored, 0..len_bytes)]).remove(0)?;
    if found != *data {
        return conflict;
    }
    let mut array = OnodePages::new(store.geometry().array_max_pages);
    let linked = array.linked_onodes(store.disk(), &[stored.cell])?.remove(0);
    let sound = linked.is_some_and(|linked| linked.entry() == stored);
    if sound { Ok(()) } else { Err(Error::Corrupt { piece: stored.id }) }
}
