//! Telling a Berth store from a blank disk and from someone else's data.

use std::path::Path;

use crate::device::{DiskFile, Span};
use crate::disk::{Disk, is_zero};
use crate::error::{Error, Result};
use crate::id::Identity;
use crate::ondisk::geometry::{HEAD_BYTES, PAGE_BYTES};
use crate::ondisk::superblock::{
    BACKUP_OFFSET, MAGIC, PRIMARY_OFFSET, SUPERBLOCK_BYTES, Superblock, VERSION, checksum_holds,
    claimed_version,
};

/// File systems, partition arrays and RAID members sign a device this near one of its ends.
const SIGNED_BYTES: u64 = 1 << 20;
/// The cluster and disk ids within a superblock.
const IDENTITY: std::ops::Range<usize> = 16..40;

/// What a path holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// There is no such file or device.
    Missing,
    /// Nothing but zeros: all of a file, or the first and last MiB of a block device.
    Blank,
    /// Data that is not a Berth store.
    Foreign,
    /// A Berth store.
    Berth(Identity),
}

/// Looks at a file or block device without changing or locking it.
///
/// A Berth store that this build cannot open, being newer or damaged, is an error.
pub fn probe(path: &Path) -> Result<Contents> {
    match DiskFile::inspect(path)? {
        Some(file) => of_file(&file),
        None => Ok(Contents::Missing),
    }
}

pub fn of_file(file: &DiskFile) -> Result<Contents> {
    // Direct I/O needs whole pages, and so short a file is no store.
    let contents =
        if file.size_bytes() < HEAD_BYTES { Contents::Blank } else { of_disk(&file.view()?)? };
    let unfinished = BACKUP_OFFSET as u64..(BACKUP_OFFSET + SUPERBLOCK_BYTES) as u64;
    let ignored = if file.size_bytes() < HEAD_BYTES { 0..0 } else { unfinished };
    Ok(match contents {
        Contents::Blank if file.holds_data_outside(ignored)? => Contents::Foreign,
        contents => contents,
    })
}

pub fn of_disk(disk: &Disk) -> Result<Contents> {
    let head = Head::read(disk)?;
    if let Some(superblock) = head.superblock(disk)? {
        return Ok(Contents::Berth(superblock.identity));
    }
    let mut blank = head.is_blank();
    for bytes in disk.read(&signed_spans(disk.profile.size_bytes)) {
        blank &= is_zero(&bytes?);
    }
    Ok(if blank { Contents::Blank } else { Contents::Foreign })
}

/// The places past the head where other formats leave their signatures.
pub fn signed_spans(size_bytes: u64) -> Vec<Span> {
    let end = size_bytes / PAGE_BYTES * PAGE_BYTES;
    [HEAD_BYTES..SIGNED_BYTES.min(end), end.saturating_sub(SIGNED_BYTES).max(SIGNED_BYTES)..end]
        .into_iter()
        .filter(|range| !range.is_empty())
        .map(|range| Span { offset: range.start, len: (range.end - range.start) as usize })
        .collect()
}

/// The start of a disk.
pub struct Head {
    bytes: Vec<u8>,
    /// Why one half, which then counts as zeros, could not be read.
    unreadable: Option<Error>,
}

impl Head {
    pub fn read(disk: &Disk) -> Result<Self> {
        let mut head = Self { bytes: vec![0; HEAD_BYTES as usize], unreadable: None };
        if disk.profile.size_bytes < HEAD_BYTES {
            return Err(Error::invalid(format!("{} is too small to be a disk", disk.name())));
        }
        for offset in [PRIMARY_OFFSET, BACKUP_OFFSET] {
            match disk.read_one(Span { offset: offset as u64, len: BACKUP_OFFSET }) {
                Ok(half) => head.bytes[offset..][..half.len()].copy_from_slice(&half),
                Err(error) => head.unreadable = Some(error),
            }
        }
        Ok(head)
    }

    pub fn sector(&self, offset: usize) -> &[u8] {
        &self.bytes[offset..][..SUPERBLOCK_BYTES]
    }

    /// The later of the sound copies, or `None` if this is not a Berth store.
    pub fn superblock(&self, disk: &Disk) -> Result<Option<Superblock>> {
        let primary = self.sector(PRIMARY_OFFSET);
        let backup = self.sector(BACKUP_OFFSET);
        let copies = if self.was_overwritten() { vec![primary] } else { vec![primary, backup] };
        let newer = |sector: &&[u8]| {
            let found = claimed_version(sector).filter(|&found| found > VERSION)?;
            Some(Error::NewerFormat { disk: disk.name(), found, supported: VERSION })
        };
        if let Some(error) = copies.iter().filter(|copy| checksum_holds(copy)).find_map(newer) {
            return Err(error);
        }
        let sound = copies.iter().filter_map(|copy| Superblock::decode(copy));
        if let Some(latest) = sound.max_by_key(|copy| (copy.array_pages, copy.settled_commit)) {
            return Ok(Some(latest));
        }
        if let Some(error) = self.unreadable.clone().or_else(|| newer(&primary)) {
            return Err(error);
        }
        if primary.starts_with(MAGIC) {
            let reason = "neither copy of its superblock is sound".to_owned();
            return Err(Error::Damaged { disk: disk.name(), reason });
        }
        Ok(None)
    }

    /// Whether another format has replaced the primary copy. The backup may have survived that,
    /// and to trust it would be to write over the new owner's data.
    fn was_overwritten(&self) -> bool {
        let primary = self.sector(PRIMARY_OFFSET);
        let backup = self.sector(BACKUP_OFFSET);
        let recognisable = primary.starts_with(MAGIC)
            || (primary[IDENTITY] == backup[IDENTITY] && !is_zero(&backup[IDENTITY]));
        !(recognisable || (is_part_of(primary, backup) && self.is_zero_around_copies()))
    }

    /// A format that was cut short leaves at most a part of the backup copy.
    fn is_blank(&self) -> bool {
        is_zero(self.sector(PRIMARY_OFFSET))
            && is_part_of(self.sector(BACKUP_OFFSET), MAGIC)
            && self.is_zero_around_copies()
    }

    fn is_zero_around_copies(&self) -> bool {
        self.bytes.chunks(BACKUP_OFFSET).all(|half| is_zero(&half[SUPERBLOCK_BYTES..]))
    }
}

/// Whether a torn write of `whole` over zeros could have left `found`.
fn is_part_of(found: &[u8], whole: &[u8]) -> bool {
    found.iter().zip(whole).all(|(found, whole)| *found == 0 || found == whole)
}
