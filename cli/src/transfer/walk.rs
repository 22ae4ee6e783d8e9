//! Finds what `put -r` stores, in memory that grows only with the depth of the tree.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use berth_types::limits::NAME_MAX_BYTES;
use rustix::io::Errno;
use tokio::sync::mpsc;

const QUEUED_MAX: usize = 256;

/// What a path turned out to be.
#[derive(Debug)]
pub enum Found {
    File {
        name: String,
        size: u64,
    },
    /// A directory that no other object's name implies. Its name ends with `/`.
    EmptyDirectory {
        name: String,
    },
    /// Something with no bytes of its own to lose.
    Skipped(&'static str),
    /// Something whose bytes cannot be stored.
    Failed(anyhow::Error),
}

/// Walks `root` on a thread, which ends when the receiver is dropped. Names start with `prefix`.
pub fn walk(root: PathBuf, prefix: String, follow_links: bool) -> mpsc::Receiver<(PathBuf, Found)> {
    let (sender, receiver) = mpsc::channel(QUEUED_MAX);
    std::thread::spawn(move || {
        let mut walk = Walk { sender, follow_links, ancestors: Vec::new() };
        match root.metadata() {
            Ok(metadata) => walk.directory(&root, &prefix, &metadata),
            Err(error) => walk.send(&root, Found::Failed(error.into())),
        }
    });
    receiver
}

struct Walk {
    sender: mpsc::Sender<(PathBuf, Found)>,
    follow_links: bool,
    /// The device and inode of each directory that is being read.
    ancestors: Vec<(u64, u64)>,
}

/// Each method returns whether it found anything that it did not skip, which tells a directory
/// whether it is empty.
impl Walk {
    fn send(&self, path: &Path, found: Found) -> bool {
        let counts = !matches!(found, Found::Skipped(_));
        _ = self.sender.blocking_send((path.to_owned(), found));
        counts
    }

    fn directory(&mut self, path: &Path, prefix: &str, metadata: &Metadata) -> bool {
        let identity = (metadata.dev(), metadata.ino());
        if self.ancestors.contains(&identity) {
            return self.send(path, Found::Skipped("it links to a directory that holds it"));
        }
        self.ancestors.push(identity);
        let read = self.entries(path, prefix);
        self.ancestors.pop();
        match read {
            Ok(false) if !prefix.is_empty() => {
                self.send(path, Found::EmptyDirectory { name: prefix.to_owned() })
            }
            Ok(found) => found,
            Err(error) => self.send(path, Found::Failed(anyhow!("cannot list it: {error}"))),
        }
    }

    fn entries(&mut self, path: &Path, prefix: &str) -> io::Result<bool> {
        let mut found = false;
        for entry in fs::read_dir(path)? {
            if self.sender.is_closed() {
                break;
            }
            found |= self.entry(&entry?, prefix);
        }
        Ok(found)
    }

    fn entry(&mut self, entry: &fs::DirEntry, prefix: &str) -> bool {
        let path = entry.path();
        let is_link = entry.file_type().is_ok_and(|kind| kind.is_symlink());
        if is_link && !self.follow_links {
            return self.send(&path, Found::Skipped("it is a symbolic link"));
        }
        let metadata = match path.metadata() {
            Ok(metadata) if metadata.is_file() || metadata.is_dir() => metadata,
            Ok(_) => return self.send(&path, Found::Skipped("it is a FIFO, socket or device")),
            Err(error) if is_link && leads_nowhere(&error) => {
                return self.send(&path, Found::Skipped("it is a symbolic link to nothing"));
            }
            Err(error) => return self.send(&path, Found::Failed(error.into())),
        };
        let end = if metadata.is_dir() { "/" } else { "" };
        let found = match entry.file_name().to_str().map(|name| format!("{prefix}{name}{end}")) {
            None => Found::Failed(anyhow!("its name is not UTF-8, as an object's is: rename it")),
            Some(name) if name.len() > NAME_MAX_BYTES => {
                Found::Failed(anyhow!("its name would pass {NAME_MAX_BYTES} bytes: shorten it"))
            }
            Some(name) if metadata.is_dir() => return self.directory(&path, &name, &metadata),
            Some(name) => Found::File { name, size: metadata.len() },
        };
        self.send(&path, found)
    }
}

fn leads_nowhere(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP))
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;

    use rustix::fs::{CWD, Mode, mkfifoat};

    use super::*;

    fn tree() -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        let at = |name: &str| dir.path().join(name);
        for name in ["d", "e/empty", "odd"] {
            fs::create_dir_all(at(name)).unwrap();
        }
        fs::write(at("d/f"), "abc").unwrap();
        for (link, target) in
            [("to-f", "d/f"), ("to-d", "d"), ("odd/up", ".."), ("odd/gone", "x"), ("odd/me", "me")]
        {
            symlink(target, at(link)).unwrap();
        }
        mkfifoat(CWD, at("odd/fifo"), Mode::RWXU).unwrap();
        dir
    }

    fn describe(root: &Path, prefix: &str, follow_links: bool) -> Vec<String> {
        let mut receiver = walk(root.to_owned(), prefix.to_owned(), follow_links);
        let mut lines = Vec::new();
        while let Some((path, found)) = receiver.blocking_recv() {
            let path = path.strip_prefix(root).unwrap().display();
            lines.push(match found {
                Found::File { name, size } => format!("{name} {size}"),
                Found::EmptyDirectory { name } => name,
                Found::Skipped(_) => format!("skipped {path}"),
                Found::Failed(_) => format!("failed {path}"),
            });
        }
        lines.sort();
        lines
    }

    #[test]
    fn links_are_followed_and_all_that_is_left_out_is_named() {
        let stored = ["p/d/f 3", "p/e/empty/", "p/odd/", "p/to-d/f 3", "p/to-f 3"];
        let skipped = ["skipped odd/fifo", "skipped odd/gone", "skipped odd/me", "skipped odd/up"];
        assert_eq!(describe(tree().path(), "p/", true), [&stored[..], &skipped].concat());
    }

    #[test]
    fn links_can_be_left_out() {
        let mut stored = describe(tree().path(), "", false);
        stored.retain(|line| !line.starts_with("skipped"));
        assert_eq!(stored, ["d/f 3", "e/empty/", "odd/"]);
    }

    #[test]
    fn a_name_that_no_object_can_have_is_a_failure() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(OsStr::from_bytes(b"\xff")), "").unwrap();
        fs::write(dir.path().join("long"), "").unwrap();
        let prefix = "p".repeat(NAME_MAX_BYTES - 3);
        assert_eq!(describe(dir.path(), &prefix, true), ["failed long", "failed \u{fffd}"]);
    }
}
