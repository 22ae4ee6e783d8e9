//! The calls that a disk answers.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use berth_buffer::Checked;

use crate::device::{Device, DiskFile};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::id::{Identity, OnodeId, PIECE_MAX_BYTES, PieceId};
use crate::index::Piece;
use crate::ondisk::contents::{self, Contents};
use crate::ondisk::geometry::Geometry;
use crate::options::{IoBackend, Options};
use crate::requests::pending::{self, Pending};
use crate::requests::queue::{Delete, Put, Read, Request, Wanted};
use crate::requests::workers::Workers;
use crate::store::Stats;
use crate::store::blocks::Unverified;
use crate::store::format::{format, require_blank};
use crate::store::recovery::{Recovered, recover};

/// One disk's store of immutable pieces.
///
/// A call queues its request and returns. Requests on one piece take effect in call order.
/// Dropping the engine closes it.
pub struct Engine {
    identity: Identity,
    backend: IoBackend,
    discarded_cells: u64,
    workers: Workers,
}

impl Engine {
    /// Makes an empty store on a block device or in a file, which is created if it is missing.
    /// Refuses to destroy anything unless [`Options::overwrite`] is set.
    pub fn format(path: &Path, identity: Identity, options: &Options) -> Result<Self> {
        let mut file = match (DiskFile::lock(path)?, options.size_bytes) {
            (Some(file), _) => file,
            (None, Some(size_bytes)) => {
                Geometry::choose(size_bytes, options)?;
                DiskFile::create(path)?
            }
            (None, None) => return Err(size_required(path)),
        };
        if !options.overwrite {
            require_blank(path.display().to_string(), contents::of_file(&file)?)?;
        }
        let size_bytes = match options.size_bytes {
            None if file.size_bytes() == 0 => return Err(size_required(path)),
            size_bytes => size_bytes.unwrap_or(file.size_bytes()),
        };
        // Whatever can be refused is refused before the file is changed.
        Geometry::choose(size_bytes, options)?;
        let backend = file.backend(options.io)?;
        file.preallocate(size_bytes)?;
        let disk = Disk::new(file.into_device(backend));
        format(&disk, identity, options)?;
        Self::start(disk)
    }

    /// Opens the store in a file or on a block device, and recovers it from any crash.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let missing = || Error::NotFormatted { disk: path.display().to_string() };
        let file = DiskFile::lock(path)?.ok_or_else(missing)?;
        match contents::of_file(&file)? {
            Contents::Berth(_) => {}
            Contents::Foreign => return Err(Error::Foreign { disk: path.display().to_string() }),
            Contents::Blank | Contents::Missing => return Err(missing()),
        }
        let backend = file.backend(options.io)?;
        Self::open_on(file.into_device(backend), options)
    }

    /// As [`Self::format`], on any device.
    pub fn format_on(device: impl Device, identity: Identity, options: &Options) -> Result<Self> {
        let disk = Disk::new(device);
        if !options.overwrite {
            require_blank(disk.name(), contents::of_disk(&disk)?)?;
        }
        format(&disk, identity, options)?;
        Self::start(disk)
    }

    /// As [`Self::open`], on any device. No option applies: the device does its own I/O.
    pub fn open_on(device: impl Device, _options: &Options) -> Result<Self> {
        Self::start(Disk::new(device))
    }

    fn start(disk: Disk) -> Result<Self> {
        let backend = disk.profile.backend;
        let Recovered { store, index, discarded_cells } = recover(Arc::new(disk))?;
        let identity = store.superblock().identity;
        Ok(Self { identity, backend, discarded_cells, workers: Workers::start(store, index)? })
    }

    /// Whose disk this is.
    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// The backend in use.
    pub fn backend(&self) -> IoBackend {
        self.backend
    }

    /// How many onode cells were cleared on opening, as torn or damaged. After a clean close,
    /// any at all suggest that the device is corrupting data.
    pub fn discarded_cells(&self) -> u64 {
        self.discarded_cells
    }

    /// The disk's state as of the last group commit.
    pub fn stats(&self) -> Stats {
        let queue = self.workers.queue();
        Stats { pieces: queue.index.len() as u64, failed: queue.failure.is_some(), ..queue.stats }
    }

    /// What is known of a durable piece, without I/O.
    pub fn piece(&self, piece: PieceId) -> Option<Piece> {
        self.workers.queue().index.get(piece.0)
    }

    /// Up to `limit` durable pieces with ids of `first` or more, in order, without I/O.
    pub fn list(&self, first: PieceId, limit: usize) -> Vec<Piece> {
        self.workers.queue().index.iter_from(first.0).take(limit).collect()
    }

    /// The ids in `ranges` that a delete would act on: those of durable pieces, and of pieces that
    /// are being changed. It does no I/O, and costs nothing for the other ids.
    pub fn held_among(&self, ranges: &[Range<u64>]) -> Vec<PieceId> {
        self.workers.queue().held_among(ranges)
    }

    /// Stores a piece of 1 byte to 16 MiB, and answers once it is durable.
    ///
    /// Repeating a put succeeds, and mends the piece if it was damaged. Other bytes under the
    /// same id are an [`Error::Conflict`]. Bytes that start on a 4 KiB boundary are not copied.
    pub fn put(&self, piece: PieceId, data: Checked) -> Pending<OnodeId> {
        let (reply, pending) = pending::channel(self.workers.driver());
        let len_bytes = data.bytes().len();
        if (1..=PIECE_MAX_BYTES as usize).contains(&len_bytes) {
            self.workers.submit(Request::Put(Put { piece, data, reply }));
        } else {
            reply.send(Err(Error::invalid(format!(
                "a piece of {len_bytes} bytes is not allowed; give from 1 byte to 16 MiB"
            ))));
        }
        pending
    }

    /// Reads and verifies a range, which must lie within the piece.
    pub fn read(&self, piece: PieceId, range: Range<u32>) -> Pending<Checked> {
        let (reply, pending) = pending::channel(self.workers.driver());
        self.workers.submit(Request::Read(Read { piece, wanted: Wanted::Verified(range, reply) }));
        pending
    }

    /// Reads only these ranges, which are whole pages of 4 KiB, in order. The engine's checksums
    /// cover larger chunks, so the caller must verify the pages itself.
    pub fn read_pages(&self, piece: PieceId, ranges: Vec<Range<u32>>) -> Pending<Unverified> {
        let (reply, pending) = pending::channel(self.workers.driver());
        self.workers.submit(Request::Read(Read { piece, wanted: Wanted::Pages(ranges, reply) }));
        pending
    }

    /// Removes pieces, and answers how many existed once that is durable. An absent id costs a
    /// look in memory. After a crash before the answer, any of the pieces may remain.
    pub fn delete(&self, mut pieces: Vec<PieceId>) -> Pending<u64> {
        let (reply, pending) = pending::channel(self.workers.driver());
        pieces.sort_unstable();
        pieces.dedup();
        self.workers.submit(Request::Delete(Delete { pieces, reply }));
        pending
    }

    /// Answers the requests already queued, then lets go of the disk. Blocks until that is done.
    pub fn close(&self) {
        self.workers.close();
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Engine").field("identity", &self.identity).finish_non_exhaustive()
    }
}

fn size_required(path: &Path) -> Error {
    Error::invalid(format!("{} is a new file; give its size", path.display()))
}
