//! Checks the pieces that a change hands in, and makes them ready for the log.

use berth_auth::encryption::DataKey;
use berth_auth::keyring::Keyring;
use berth_auth::receipt::Receipt;
use berth_protocol::metadata::Change;
use berth_protocol::metadata::change::{
    Put, PutLocked, PutPart, Splice, SpliceRows, Stage, StagePart,
};
use berth_protocol::write::{Subject, Written};
use berth_types::{ErrorKind, Result};

/// The object of `change` and the written pieces that it hands in, if it is such a change.
pub fn pieces_of(change: &mut Change) -> Option<(&Subject, &mut [Written])> {
    match change {
        Change::Stage(Stage { subject, pieces, .. })
        | Change::StagePart(StagePart { subject, pieces, .. })
        | Change::Put(Put { subject, pieces, .. })
        | Change::PutLocked(PutLocked { put: Put { subject, pieces, .. }, .. })
        | Change::PutPart(PutPart { subject, pieces, .. })
        | Change::Splice(Splice { subject, pieces, .. })
        | Change::SpliceRows(SpliceRows { subject, pieces, .. }) => Some((subject, pieces)),
        _ => None,
    }
}

/// Checks that the disks really gave the receipts for a piece. The MACs are then cleared, as the log
/// has no use for them.
pub fn check_receipts(keyring: &Keyring, written: &mut Written) -> Result<()> {
    let piece = written.piece;
    written.encrypted_crc = written.receipts.first().and_then(Receipt::encrypted_crc);
    for receipt in &mut written.receipts {
        if !keyring.vouches(piece, receipt) || receipt.encrypted_crc() != written.encrypted_crc {
            let message = format!("no disk gave this receipt for piece {}", piece.id);
            return Err(ErrorKind::Denied.because(message));
        }
        receipt.mac.clear();
    }
    if let Some(plain) = &mut written.plain {
        if !keyring.vouches_plain(piece, plain) {
            let message = format!("no node encoded piece {} from those bytes", piece.id);
            return Err(ErrorKind::Denied.because(message));
        }
        plain.mac.clear();
    }
    if let Some(sums) = &mut written.shards {
        if !keyring.vouches_shards(piece, sums) {
            let message = format!("no node cut piece {} into those shards", piece.id);
            return Err(ErrorKind::Denied.because(message));
        }
        sums.mac.clear();
    }
    Ok(())
}

/// Whether it is an encrypted row group, some of whose values the log would hold: its bounds are
/// values, and its shape has the least of each column of numbers.
pub fn has_values_to_seal(written: &Written) -> bool {
    written.encrypted_crc.is_some()
        && written.group.as_ref().is_some_and(|group| group.described_bytes() > 0)
}

pub fn seal_values(key: &DataKey, written: &mut Written) {
    let stored_len = written.piece.len;
    if let Some(group) = &mut written.group {
        group.shape = key.seal(&group.shape);
        group.bounds = key.seal(&group.bounds);
        // Bounds only save work, so those that no longer fit are left out.
        if group.check(stored_len).is_err() {
            group.bounds.clear();
        }
    }
}
