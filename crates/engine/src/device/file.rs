//! A regular file or a block device: opened, locked, sized, then used with direct I/O.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustix::fs::{Advice, FallocateFlags, OFlags, SeekFrom};
use rustix::io::Errno;

use super::pool::Pool;
use super::uring::Rings;
use super::{Device, Profile, Scheduling, Span, Write, blocking};
use crate::disk::{Disk, is_zero};
use crate::error::{Error, Result};
use crate::options::IoBackend;

/// A process that was killed keeps its lock until the kernel has finished its I/O.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// An open disk that is not yet in use.
pub struct DiskFile {
    file: File,
    path: PathBuf,
    is_block_device: bool,
    size_bytes: u64,
}

pub enum Backend {
    Uring(Rings),
    Pool(Pool),
    /// One call after another, which is enough for a look at the disk.
    Serial,
}

impl DiskFile {
    /// Opens a disk to look at it; `None` if there is no such path.
    pub fn inspect(path: &Path) -> Result<Option<Self>> {
        Self::open(path, false)
    }

    /// Opens a disk for this process alone; `None` if there is no such path.
    pub fn lock(path: &Path) -> Result<Option<Self>> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            match Self::open(path, true) {
                Err(Error::Locked { .. }) if Instant::now() < deadline => {
                    std::thread::sleep(LOCK_RETRY);
                }
                result => return result,
            }
        }
    }

    /// Creates an empty file, and locks it.
    pub fn create(path: &Path) -> Result<Self> {
        let refused = |cause| Error::io(&path.display().to_string(), "create", cause);
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(false).mode(0o600).open(path).map_err(refused)?;
        Self::lock(path)?.ok_or_else(|| refused(io::ErrorKind::NotFound.into()))
    }

    fn open(path: &Path, exclusive: bool) -> Result<Option<Self>> {
        let name = path.display().to_string();
        let refused = |cause: io::Error| match cause.kind() {
            io::ErrorKind::ResourceBusy => Error::Locked { disk: name.clone() },
            _ => Error::io(&name, "open", cause),
        };
        let kind = match path.metadata() {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            metadata => metadata.map_err(refused)?.file_type(),
        };
        let is_block_device = kind.is_block_device();
        if !is_block_device && !kind.is_file() {
            return Err(Error::invalid(format!(
                "{name} cannot be a disk; give the path of a regular file or a block device"
            )));
        }
        // On a block device this flag also keeps out, and is kept out by, a mounted file system.
        let flags = if exclusive && is_block_device { OFlags::EXCL } else { OFlags::empty() };
        let mut options = OpenOptions::new();
        options.read(true).write(exclusive).custom_flags(flags.bits().cast_signed());
        let mut file = options.open(path).map_err(refused)?;
        if exclusive {
            file.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => Error::Locked { disk: name.clone() },
                TryLockError::Error(cause) => Error::io(&name, "lock", cause),
            })?;
        }
        let size_bytes = file.seek(io::SeekFrom::End(0)).map_err(refused)?;
        Ok(Some(Self { file, path: path.to_owned(), is_block_device, size_bytes }))
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// The disk as a device, for a look at it through the page cache.
    pub fn view(&self) -> Result<Disk> {
        let file = self.file.try_clone().map_err(|cause| self.error("open", cause))?;
        // The cache may be older than direct writes, or newer than a flush that failed.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::DontNeed);
        let profile = self.profile(&Backend::Serial);
        Ok(Disk::new(FileDevice { file: Arc::new(file), backend: Backend::Serial, profile }))
    }

    /// Whether a regular file has a byte other than zero outside `ignored`. Skips its holes.
    pub fn holds_data_outside(&self, ignored: Range<u64>) -> Result<bool> {
        if self.is_block_device {
            return Ok(false);
        }
        // Pages that are read ahead would count as data, and lead the scan through every hole.
        let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::Random);
        let mut buffer = vec![0; 1 << 20];
        for Range { mut start, end } in [0..ignored.start, ignored.end..self.size_bytes] {
            while start < end {
                let data = match rustix::fs::seek(&self.file, SeekFrom::Data(start)) {
                    Err(Errno::NXIO) => break,
                    found => found.unwrap_or(start).min(end),
                };
                let hole = rustix::fs::seek(&self.file, SeekFrom::Hole(data)).unwrap_or(end);
                start = hole.max(data + 1).min(data + buffer.len() as u64).min(end);
                let bytes = &mut buffer[..(start - data) as usize];
                self.file.read_exact_at(bytes, data).map_err(|cause| self.error("read", cause))?;
                if !is_zero(bytes) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Empties a regular file, and durably gives it `size_bytes` of the file system's space.
    pub fn preallocate(&mut self, size_bytes: u64) -> Result<()> {
        if self.is_block_device {
            return Ok(());
        }
        let allocate = || {
            self.file.set_len(0)?;
            match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, size_bytes) {
                Err(Errno::OPNOTSUPP) => self.file.set_len(size_bytes)?,
                // A call that ran out of space keeps what it got, which would fill the host.
                Err(errno) => return self.file.set_len(0).and(Err(errno.into())),
                Ok(()) => {}
            }
            self.file.sync_all()?;
            File::open(self.path.canonicalize()?.parent().unwrap_or(Path::new("/")))?.sync_all()
        };
        allocate().map_err(|cause| self.error("reserve space for", cause))?;
        self.size_bytes = size_bytes;
        Ok(())
    }

    pub fn backend(&self, wanted: IoBackend) -> Result<Backend> {
        let uring = || Rings::new().map(Backend::Uring);
        let pool =
            || Pool::new().map(Backend::Pool).map_err(|e| self.error("start threads for", e));
        match wanted {
            IoBackend::Auto => uring().or_else(|_| pool()),
            IoBackend::Threads => pool(),
            IoBackend::IoUring => uring().map_err(|cause| {
                Error::invalid(format!(
                    "this host does not allow io_uring ({cause}); choose the backend \"auto\" or \
                     \"threads\""
                ))
            }),
        }
    }

    pub fn into_device(self, backend: Backend) -> impl Device {
        // A file system without direct I/O refuses the flag. The page cache is then in the way,
        // which costs speed and memory, but a flush means the same.
        let _ = rustix::fs::fcntl_setfl(&self.file, OFlags::DIRECT | OFlags::NOATIME)
            .or_else(|_| rustix::fs::fcntl_setfl(&self.file, OFlags::DIRECT));
        let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed);
        let profile = self.profile(&backend);
        FileDevice { file: Arc::new(self.file), backend, profile }
    }

    fn profile(&self, backend: &Backend) -> Profile {
        let (backend, readers, depth) = match backend {
            Backend::Uring(_) => (IoBackend::IoUring, 4, 32),
            Backend::Pool(_) | Backend::Serial => (IoBackend::Threads, 16, 1),
        };
        Profile {
            name: self.path.display().to_string(),
            size_bytes: self.size_bytes,
            backend,
            scheduling: Scheduling::Threads { readers, depth },
            slow_first_write: !self.is_block_device,
        }
    }

    fn error(&self, action: &'static str, cause: io::Error) -> Error {
        Error::io(&self.path.display().to_string(), action, cause)
    }
}

struct FileDevice {
    file: Arc<File>,
    backend: Backend,
    profile: Profile,
}

impl Device for FileDevice {
    fn profile(&self) -> Profile {
        self.profile.clone()
    }

    fn read(&self, spans: &[Span]) -> Vec<io::Result<Bytes>> {
        match &self.backend {
            Backend::Uring(rings) => rings.read(&self.file, spans),
            Backend::Pool(pool) => pool.read(&self.file, spans),
            Backend::Serial => spans.iter().map(|&span| blocking::read(&self.file, span)).collect(),
        }
    }

    fn write(&self, writes: Vec<Write>) -> io::Result<()> {
        match &self.backend {
            Backend::Uring(rings) => rings.write(&self.file, writes),
            Backend::Pool(pool) => pool.write(&self.file, writes),
            Backend::Serial => writes.iter().try_for_each(|one| blocking::write(&self.file, one)),
        }
    }

    fn flush(&self) -> io::Result<()> {
        // Not through the ring, which would hand the call to a kernel thread.
        self.file.sync_data()
    }
}
