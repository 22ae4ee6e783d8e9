//! The snapshot file: how far the log was applied, every pair in key order, and their totals.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use super::slice::{Change, Frame, Totals, slices};
use crate::error::invalid;
use crate::storage::frames::{self, Format, Reader, Writer};
use crate::storage::record::Applied;

const FORMAT: Format = Format { name: "snapshot", magic: b"BERTHSNP" };
/// One sync of a whole snapshot would hold up the log's syncs for as long as it took.
const SYNC_BYTES: usize = 4 << 20;

/// Durably replaces the snapshot, unless `pairs` fail to add up to `expected`: the log is purged
/// on the strength of this file, so damage to sled must not reach it.
pub(super) fn write(
    path: &Path,
    applied: &Applied,
    pairs: impl Iterator<Item = io::Result<Change>>,
    expected: Totals,
) -> io::Result<()> {
    let mut writer = Writer::create(path, FORMAT)?;
    writer.append(applied)?;
    let mut totals = Totals::default();
    let mut unsynced_bytes = 0;
    for slice in slices(pairs) {
        let slice = slice?;
        for pair in &slice {
            totals.add(&pair.key, pair.value.as_deref().unwrap_or_default());
        }
        unsynced_bytes += writer.append(&Frame::Slice(slice))?;
        if unsynced_bytes >= SYNC_BYTES {
            writer.sync()?;
            unsynced_bytes = 0;
        }
    }
    if totals != expected {
        return Err(invalid("sled does not hold what was written to it; a restart rebuilds it"));
    }
    writer.append(&Frame::Totals(totals))?;
    writer.publish_durably()
}

/// Durably replaces the snapshot with a copy of `source`.
pub(super) fn adopt(path: &Path, mut source: &File) -> io::Result<()> {
    let mut copy = File::create(frames::temporary_path(path))?;
    source.rewind()?;
    while io::copy(&mut source.take(SYNC_BYTES as u64), &mut copy)? > 0 {
        copy.sync_data()?;
    }
    berth_world::claim_space(path, copy.metadata()?.len() as usize)?;
    frames::publish_durably(&copy, path)
}

/// The snapshot at `path`, if there is one. Only its head is checked.
pub(super) fn open(path: &Path) -> io::Result<Option<(Applied, File)>> {
    let Some(file) = frames::open_if_present(path)? else { return Ok(None) };
    let applied = Reader::open(&file, FORMAT)?.frame()?;
    Ok(Some((applied, file)))
}

/// Passes every pair to `each`. The totals are checked last, so the pairs count only on success.
pub(crate) fn read(
    file: &File,
    mut each: impl FnMut(Vec<u8>, Vec<u8>) -> io::Result<()>,
) -> io::Result<(Applied, Totals)> {
    let mut reader = Reader::open(file, FORMAT)?;
    let applied = reader.frame()?;
    let mut totals = Totals::default();
    loop {
        match reader.frame()? {
            Frame::Slice(pairs) => {
                for Change { key, value } in pairs {
                    let value = value.ok_or_else(|| reader.damaged("a key has no value"))?;
                    totals.add(&key, &value);
                    each(key, value)?;
                }
            }
            Frame::Totals(stated) if stated == totals => return Ok((applied, totals)),
            Frame::Totals(_) => return Err(reader.damaged("its totals do not match")),
        }
    }
}

/// Checks all of a snapshot, and returns its head.
pub(crate) fn verify(file: &File) -> io::Result<Applied> {
    read(file, |_, _| Ok(())).map(|(applied, _)| applied)
}
