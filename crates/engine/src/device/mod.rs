//! What the engine asks of a device, and the devices that there are.

mod blocking;
mod file;
mod pool;
mod simulated;
mod uring;

use std::io;

use bytes::Bytes;

pub(crate) use self::file::DiskFile;
pub use self::simulated::{SimulatedDevice, Traffic};
use crate::options::IoBackend;

/// The most parts in one [`Write`].
pub const WRITE_PARTS_MAX: usize = 256;

/// A run of bytes on a device. Both fields are multiples of 4 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Its first byte.
    pub offset: u64,
    /// Its length in bytes.
    pub len: usize,
}

/// Buffers to write one after another. The offset, and each part's address and length, are
/// multiples of 4 KiB.
#[derive(Clone, Debug)]
pub struct Write {
    /// Where the first part goes.
    pub offset: u64,
    /// The bytes.
    pub parts: Vec<Bytes>,
}

impl Write {
    /// The length of all parts.
    pub fn len_bytes(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }
}

/// Which threads call a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheduling {
    /// The engine starts one thread that writes, and others that read.
    Threads {
        /// How many threads read.
        readers: usize,
        /// How many requests each of them serves at once.
        depth: usize,
    },
    /// The engine starts no thread, and works when an answer is polled or waited for. The same
    /// calls then always make the same I/O, as a simulation needs.
    Inline,
}

/// What does not change about a device.
#[derive(Clone, Debug)]
pub struct Profile {
    /// What errors call it.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// What [`Engine::backend`](crate::Engine::backend) reports.
    pub backend: IoBackend,
    /// Which threads call it.
    pub scheduling: Scheduling,
    /// Whether the first write to a block costs more to flush, as in a preallocated file.
    pub slow_first_write: bool,
}

/// Storage with a volatile write cache.
///
/// A power cut may leave each byte that was written since the last flush with any of the values
/// that it has had since then. It must leave all other bytes alone.
pub trait Device: Send + Sync + 'static {
    /// Describes the device.
    fn profile(&self) -> Profile;

    /// Reads spans, side by side if it can, and returns a result for each, in order.
    fn read(&self, spans: &[Span]) -> Vec<io::Result<Bytes>>;

    /// Does writes, which do not overlap, in any order. Later reads see them.
    fn write(&self, writes: Vec<Write>) -> io::Result<()>;

    /// Makes all finished writes durable.
    fn flush(&self) -> io::Result<()>;
}
