//! The bytes that `put` sends.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use berth_client::{Attributes, Object, ObjectInfo};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::Progress;
use crate::process::threads::unblock;

/// A file this small is read whole as it is opened, and needs no buffer of a stripe's size.
const SMALL_BYTES: u64 = 1 << 20;

/// An open input. A small file is in memory already, and anything else is read as it is sent.
pub struct Source {
    /// The bytes that were read when it was opened.
    head: Vec<u8>,
    /// The file with the bytes after `head`, or `None` if `head` is all of them.
    rest: Option<File>,
    /// The size of a large regular file, for the progress bar.
    size: Option<u64>,
}

/// Opens `path`, or stdin for `-`.
pub fn open_input(path: &Path) -> io::Result<File> {
    if path == Path::new("-") {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    }
}

impl Source {
    /// Opens a file, a FIFO or a device, or stdin for `-`.
    pub async fn open(path: PathBuf) -> Result<Self> {
        unblock(move || {
            let source = open_input(&path).map_err(Into::into).and_then(Self::new);
            source.with_context(|| format!("cannot read {}", path.display()))
        })
        .await
    }

    fn new(mut file: File) -> Result<Self> {
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "it is a directory: add -r to store the files in it");
        if !metadata.is_file() {
            super::widen_pipe(&file);
            return Ok(Self { head: Vec::new(), rest: Some(file), size: None });
        }
        let size = metadata.len().saturating_sub(file.stream_position().unwrap_or(0));
        if size >= SMALL_BYTES {
            return Ok(Self { head: Vec::new(), rest: Some(file), size: Some(size) });
        }
        // The size is only a hint: a log grows, and a file in /proc claims to be empty.
        let mut head = Vec::with_capacity(size as usize);
        (&mut file).take(SMALL_BYTES).read_to_end(&mut head)?;
        let rest = (head.len() as u64 == SMALL_BYTES).then_some(file);
        Ok(Self { head, rest, size: None })
    }

    /// A progress bar for this input. It is hidden if the input is being typed at the terminal.
    pub fn progress(&self) -> Progress {
        if self.rest.as_ref().is_some_and(File::is_terminal) {
            Progress::hidden()
        } else {
            Progress::new(self.size)
        }
    }

    /// Makes these bytes the whole of `object`.
    pub async fn put(
        self,
        object: &Object,
        attributes: Attributes,
        progress: &Progress,
    ) -> Result<ObjectInfo> {
        if self.rest.is_none() {
            progress.advance(self.head.len() as u64);
            return Ok(object.put_with(self.head, attributes).await?);
        }
        Ok(object.put_from(self.into_reader(progress), attributes).await?)
    }

    /// All its bytes as a stream, which advances `progress` as it is read.
    pub fn into_reader(self, progress: &Progress) -> impl AsyncRead + Unpin + use<> {
        let rest: Box<dyn AsyncRead + Unpin> = match self.rest {
            Some(file) => Box::new(tokio::fs::File::from_std(file)),
            None => Box::new(tokio::io::empty()),
        };
        progress.watch(AsyncReadExt::chain(io::Cursor::new(self.head), rest))
    }
}
