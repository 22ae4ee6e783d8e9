//! Making a disk an empty store.

use crate::device::Span;
use crate::disk::{Disk, zeros};
use crate::error::{Error, Result};
use crate::id::Identity;
use crate::ondisk::contents::{Contents, signed_spans};
use crate::ondisk::geometry::{Geometry, HEAD_BYTES};
use crate::ondisk::onode_pages;
use crate::ondisk::superblock::Superblock;
use crate::options::Options;
use crate::store::ARRAY_STEP_MAX_PAGES;

/// Refuses a disk that holds anything.
pub fn require_blank(disk: String, contents: Contents) -> Result<()> {
    match contents {
        Contents::Missing | Contents::Blank => Ok(()),
        Contents::Foreign => Err(Error::Foreign { disk }),
        Contents::Berth(_) => Err(Error::AlreadyFormatted { disk }),
    }
}

/// Writes a few MiB at most, whatever the disk's size.
pub fn format(disk: &Disk, identity: Identity, options: &Options) -> Result<()> {
    let device_bytes = disk.profile.size_bytes;
    let size_bytes = options.size_bytes.unwrap_or(device_bytes);
    if size_bytes > device_bytes {
        return Err(Error::invalid(format!(
            "{} has {device_bytes} bytes, not {size_bytes}; give a smaller size, or none",
            disk.name()
        )));
    }
    let geometry = Geometry::choose(size_bytes, options)?;
    if options.overwrite {
        // An earlier store must be gone before any of its onodes are.
        disk.write_durably(zeros(Span { offset: 0, len: HEAD_BYTES as usize }))?;
        disk.write(signed_spans(device_bytes).into_iter().map(zeros).collect())?;
    }
    let array_pages = (geometry.array_max_pages / 32).clamp(1, ARRAY_STEP_MAX_PAGES);
    disk.write_durably(zeros(onode_pages::span(0..array_pages)))?;
    Superblock { identity, geometry, array_pages, settled_commit: 0 }.store(disk)
}
