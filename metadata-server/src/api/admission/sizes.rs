//! Keeps changes out of the log that are too large for any state to accept.

use berth_protocol::metadata::Change;
use berth_protocol::metadata::change::{
    ListInsert, ListRemove, Put, PutLocked, PutPart, Splice, SpliceRows, Stage, StagePart,
};
use berth_protocol::write::{Subject, Written};
use berth_types::Result;
use berth_types::lifecycle::check_rules;
use berth_types::limits::{COMMIT_MAX_PIECES, PAGE_MAX_ITEMS, check_count, check_name};
use berth_types::version::FormatVersion;

/// A change up to this long costs the log little, and is left to the state to judge.
const UNCHECKED_BYTES: usize = 4 << 10;
/// No valid change is longer, unless it lists pieces, names or rules. The longest sets a bucket's
/// tags, its CORS rules and its other attributes at once.
const PLAIN_MAX_BYTES: usize = 384 << 10;

/// Checks `change`, which is `bytes` long.
pub fn check(change: &Change, bytes: usize) -> Result<()> {
    if bytes <= UNCHECKED_BYTES {
        return Ok(());
    }
    let may_be_long = match change {
        Change::Put(put) | Change::PutLocked(PutLocked { put, .. }) => {
            let Put { subject, pieces, attributes, s3, schema, .. } = put;
            attributes.check()?;
            if let Some((labels, digest)) = s3 {
                // This member may not yet know of an upgrade, so a lower cap is left to the state.
                labels.check(FormatVersion::NEWEST)?;
                digest.check()?;
            }
            if let Some(schema) = schema {
                schema.check()?;
            }
            check_pieces(subject, pieces)?
        }
        Change::Stage(Stage { subject, pieces, .. })
        | Change::StagePart(StagePart { subject, pieces, .. })
        | Change::PutPart(PutPart { subject, pieces, .. })
        | Change::Splice(Splice { subject, pieces, .. })
        | Change::SpliceRows(SpliceRows { subject, pieces, .. }) => check_pieces(subject, pieces)?,
        Change::ListInsert(ListInsert { list, objects, .. })
        | Change::ListRemove(ListRemove { list, objects, .. }) => {
            check_count("objects in one change to a list", objects.len(), PAGE_MAX_ITEMS)?;
            objects.iter().chain([list]).try_for_each(|name| check_name(name))?;
            true
        }
        Change::SetLifecycle(change) => {
            check_name(&change.locker)?;
            check_rules(&change.rules)?;
            true
        }
        _ => false,
    };
    if may_be_long { Ok(()) } else { check_count("bytes in one change", bytes, PLAIN_MAX_BYTES) }
}

/// Says whether there are any pieces.
fn check_pieces(subject: &Subject, pieces: &[Written]) -> Result<bool> {
    check_name(&subject.name)?;
    check_count("pieces in one commit", pieces.len(), COMMIT_MAX_PIECES)?;
    Ok(!pieces.is_empty())
}
