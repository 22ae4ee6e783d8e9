//! The record that says what a disk is, kept in two copies.

use berth_buffer::crc32c;
use bytes::{Buf, BufMut};

use crate::device::Write;
use crate::disk::{Disk, padded};
use crate::error::Result;
use crate::id::Identity;
use crate::ondisk::geometry::{CLASSES_MAX, Geometry};

pub const MAGIC: &[u8; 8] = b"BERTHOSD";
pub const VERSION: u32 = 1;
/// One sector, which ends in its checksum.
pub const SUPERBLOCK_BYTES: usize = 512;
pub const PRIMARY_OFFSET: usize = 0;
pub const BACKUP_OFFSET: usize = 64 << 10;

const CHECKED_BYTES: usize = SUPERBLOCK_BYTES - 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub identity: Identity,
    pub geometry: Geometry,
    /// How much of the onode array has been cleared and put to use. It only rises.
    pub array_pages: u32,
    /// Group commits up to this one are known to be whole. It only rises.
    pub settled_commit: u64,
}

/// The format version that a sector claims, if it starts as a superblock does.
pub fn claimed_version(sector: &[u8]) -> Option<u32> {
    sector.strip_prefix(MAGIC)?.try_get_u32_le().ok()
}

pub fn checksum_holds(sector: &[u8]) -> bool {
    sector[CHECKED_BYTES..] == crc32c(&sector[..CHECKED_BYTES]).to_le_bytes()
}

impl Superblock {
    pub fn encode(&self) -> Vec<u8> {
        let mut sector = MAGIC.to_vec();
        sector.put_u32_le(VERSION);
        sector.put_u32_le(self.array_pages);
        sector.put_u128_le(self.identity.cluster);
        sector.put_u64_le(self.identity.disk);
        sector.put_u64_le(self.settled_commit);
        sector.put_u64_le(self.geometry.size_bytes);
        sector.put_u64_le(self.geometry.region_bytes);
        self.geometry.block_sizes.iter().for_each(|&size| sector.put_u32_le(size));
        sector.resize(CHECKED_BYTES, 0);
        sector.put_u32_le(crc32c(&sector));
        sector
    }

    /// Reads a sector that holds a sound superblock of this version.
    pub fn decode(sector: &[u8]) -> Option<Self> {
        if claimed_version(sector)? != VERSION || !checksum_holds(sector) {
            return None;
        }
        let mut rest = &sector[MAGIC.len() + 4..];
        let array_pages = rest.get_u32_le();
        let identity = Identity { cluster: rest.get_u128_le(), disk: rest.get_u64_le() };
        let settled_commit = rest.get_u64_le();
        let size_bytes = rest.get_u64_le();
        let region_bytes = rest.get_u64_le();
        let sizes = (0..CLASSES_MAX).map(|_| rest.get_u32_le()).filter(|&size| size != 0);
        let geometry = Geometry::new(size_bytes, sizes.collect(), region_bytes).ok()?;
        let sane = (1..=geometry.array_max_pages).contains(&array_pages);
        sane.then_some(Self { identity, geometry, array_pages, settled_commit })
    }

    /// Writes one copy after the other, so that a power cut can tear at most one.
    pub fn store(&self, disk: &Disk) -> Result<()> {
        self.store_copy(disk, BACKUP_OFFSET)?;
        self.store_copy(disk, PRIMARY_OFFSET)
    }

    pub fn store_copy(&self, disk: &Disk, offset: usize) -> Result<()> {
        disk.write_durably(Write { offset: offset as u64, parts: vec![padded(&self.encode())] })
    }
}
