//! What the kernel has counted for a block device, which does not rest on Berth's own metrics.

use std::fs;
use std::iter::Sum;
use std::ops::Sub;
use std::path::Path;

const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl Traffic {
    pub fn of(device: &Path) -> Self {
        let name = device.file_name().expect("a device has a name");
        let stat = fs::read_to_string(Path::new("/sys/block").join(name).join("stat"));
        let stat = stat.expect("the kernel counts a device's requests");
        let bytes = |field| {
            let sectors = stat.split_whitespace().nth(field).and_then(|word| word.parse().ok());
            sectors.map(|sectors: u64| sectors * SECTOR_BYTES).expect("it is a number")
        };
        Self { read_bytes: bytes(2), written_bytes: bytes(6) }
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            read_bytes: self.read_bytes - earlier.read_bytes,
            written_bytes: self.written_bytes - earlier.written_bytes,
        }
    }
}

impl Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            read_bytes: sum.read_bytes + part.read_bytes,
            written_bytes: sum.written_bytes + part.written_bytes,
        })
    }
}
