//! Where `get` puts one object. The user chose the path, so its symbolic links are followed.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::folder::open_directory;
use super::partial_file::PartialFile;
use super::{Content, Progress};
use crate::output::Stream;
use crate::process::threads::unblock;

/// As many links as Linux follows.
const LINKS_MAX: usize = 40;

pub enum Destination {
    /// A regular file, which appears only when it is whole.
    File(PartialFile),
    /// Stdout, a FIFO or a device, which is written in place.
    Stream(Stream),
}

impl Destination {
    /// Opens `path`, or stdout for `-`.
    pub async fn open(path: PathBuf) -> Result<Self> {
        let open =
            move || Self::at(&path).with_context(|| format!("cannot write {}", path.display()));
        unblock(open).await
    }

    fn at(path: &Path) -> Result<Self> {
        let stdout = Stream::stdout()?;
        if path == Path::new("-") || is_link_to(path, stdout.file()) {
            return Ok(Self::Stream(stdout));
        }
        match fs::metadata(path) {
            Ok(metadata) if !metadata.is_file() => {
                let file = File::options().write(true).open(path)?;
                return Ok(Self::Stream(Stream::new(file, path.display().to_string())));
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        let path = follow_links(path);
        let name = path.file_name().context("the path does not end with a file's name")?;
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let directory = open_directory(parent.unwrap_or(Path::new(".")))?;
        PartialFile::create(directory, name).map(Self::File)
    }

    pub fn is_stdout(&self) -> bool {
        matches!(self, Self::Stream(stream) if stream.is_stdout())
    }

    pub fn is_terminal(&self) -> bool {
        matches!(self, Self::Stream(stream) if stream.is_terminal())
    }

    /// Writes all of `content`, and returns its length.
    pub async fn fill(self, mut content: Content) -> Result<u64> {
        let len = content.known_len();
        let stream = match self {
            Self::File(partial) => return partial.fill(content, &Progress::new(len)).await,
            Self::Stream(stream) => stream,
        };
        super::widen_pipe(stream.file());
        let progress = if stream.is_terminal() { Progress::hidden() } else { Progress::new(len) };
        while let Some(bytes) = content.next_bytes().await? {
            progress.advance(bytes.len() as u64);
            stream.write(bytes).await?;
        }
        Ok(progress.bytes())
    }
}

/// Whether `path` is a symbolic link to `file`. `/dev/stdout` is one, and must be written where the
/// shell opened it, even if that is a regular file.
fn is_link_to(path: &Path, file: &File) -> bool {
    let identity = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|m| (m.dev(), m.ino()));
    path.is_symlink()
        && identity(path.metadata()).is_some_and(|id| Some(id) == identity(file.metadata()))
}

/// Unlike `canonicalize`, this allows the last link to name a file that does not exist yet.
fn follow_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..LINKS_MAX {
        let Ok(target) = path.read_link() else { break };
        path.pop();
        path.push(target);
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_is_written_in_place() {
        assert!(matches!(Destination::at("/dev/null".as_ref()).unwrap(), Destination::Stream(_)));
    }

    #[test]
    fn a_chain_of_links_leads_to_a_file_that_is_yet_to_be_made() {
        let dir = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("second", dir.path().join("first")).unwrap();
        std::os::unix::fs::symlink("new", dir.path().join("second")).unwrap();
        assert_eq!(follow_links(&dir.path().join("first")), dir.path().join("new"));
    }
}
