//! The settings of a disk.

use std::fmt;

/// How a file or block device is reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoBackend {
    /// io_uring where the host allows it, and threads elsewhere.
    #[default]
    Auto,
    /// io_uring, or an error.
    IoUring,
    /// Blocking calls on a pool of threads.
    Threads,
}

impl fmt::Display for IoBackend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Auto => "auto",
            Self::IoUring => "io_uring",
            Self::Threads => "threads",
        })
    }
}

/// The settings of a disk. Opening uses only `io`: the rest is fixed when the disk is formatted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// How much to use. Required for a new file; otherwise the whole file or device by default.
    pub size_bytes: Option<u64>,
    /// One to three powers of two from 4 KiB to 16 MiB, in rising order.
    pub block_sizes: Vec<u32>,
    /// A multiple of the largest block size. A disk of fewer than 16 regions gets smaller ones.
    pub region_bytes: u64,
    /// How the disk is reached.
    pub io: IoBackend,
    /// Whether formatting may destroy what the disk holds.
    pub overwrite: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            size_bytes: None,
            block_sizes: vec![4 << 10, 64 << 10, 1 << 20],
            region_bytes: 256 << 20,
            io: IoBackend::Auto,
            overwrite: false,
        }
    }
}
