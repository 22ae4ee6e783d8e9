//! A file that is written under a temporary name, and gets its own only when it is whole.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use berth_client::Part;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::{Content, Progress};
use crate::process::threads::unblock;

/// Removes its temporary file if it is dropped before [`commit`](Self::commit).
pub struct PartialFile {
    directory: OwnedFd,
    name: OsString,
    temporary: String,
    file: Arc<File>,
    committed: bool,
}

impl PartialFile {
    /// Starts the file `name` in `directory`. Only a regular file of that name is ever replaced,
    /// and its permissions are kept.
    pub fn create(directory: OwnedFd, name: &OsStr) -> Result<Self> {
        let old_mode = match fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => None,
            Err(error) => return Err(error).context("cannot create the file"),
            Ok(stat) => match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => Some(Mode::from_raw_mode(stat.st_mode & 0o777)),
                FileType::Directory => bail!("a directory has its name: move that away"),
                FileType::Symlink => bail!("a symbolic link has its name: move that away"),
                _ => bail!("a special file has its name: move that away"),
            },
        };
        let temporary = format!(".berth-{:016x}.part", rand::random::<u64>());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = old_mode.unwrap_or(Mode::from_raw_mode(0o666));
        let file = fs::openat(&directory, &temporary, flags, mode);
        let file = File::from(file.context("cannot create a file in its directory")?);
        if let Some(mode) = old_mode {
            // This undoes the umask, where the file system has permissions at all.
            _ = fs::fchmod(&file, mode);
        }
        Ok(Self { directory, name: name.into(), temporary, file: file.into(), committed: false })
    }

    /// Writes all of `content`, with its holes left as holes, and commits. Returns the length.
    pub async fn fill(self, mut content: Content, progress: &Progress) -> Result<u64> {
        let mut position = 0;
        while let Some(part) = content.next_part().await? {
            let len = match part {
                Part::Hole(len) => len,
                Part::Data(bytes) => {
                    let file = self.file.clone();
                    let len = bytes.len() as u64;
                    let written = unblock(move || file.write_all_at(&bytes, position)).await;
                    written.context("cannot write the file")?;
                    len
                }
            };
            position += len;
            progress.advance(len);
        }
        // `self` stays here through the long wait, so that Ctrl-C removes the file at once.
        let file = self.file.clone();
        let synced = unblock(move || file.set_len(position).and_then(|()| file.sync_data())).await;
        synced.context("cannot write the file")?;
        unblock(move || self.commit()).await?;
        Ok(position)
    }

    fn commit(mut self) -> Result<()> {
        let Self { directory, name, temporary, .. } = &self;
        if fs::renameat_with(directory, temporary, directory, name, RenameFlags::NOREPLACE).is_err()
        {
            ensure!(
                !self.would_replace_another_name()?,
                "this file system takes its name for that of another file, which differs in case: \
                 get it under another name"
            );
            fs::renameat(directory, temporary, directory, name).context("cannot name the file")?;
        }
        self.committed = true;
        Ok(())
    }

    /// Whether the file system ignores case, and has this file's name in another spelling. `README`
    /// would then silently take the place of `readme`.
    fn would_replace_another_name(&self) -> Result<bool> {
        let exists =
            |name: &OsStr| fs::statat(&self.directory, name, AtFlags::SYMLINK_NOFOLLOW).is_ok();
        let ignores_case = exists(self.temporary.to_uppercase().as_ref());
        if !ignores_case || !exists(&self.name) {
            return Ok(false);
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let entries = fs::Dir::new(fs::openat(&self.directory, ".", flags, Mode::empty())?)?;
        Ok(!entries.flatten().any(|entry| entry.file_name().to_bytes() == self.name.as_bytes()))
    }
}

impl Drop for PartialFile {
    fn drop(&mut self) {
        if !self.committed {
            _ = fs::unlinkat(&self.directory, &self.temporary, AtFlags::empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn over_old_file() -> (tempfile::TempDir, PartialFile) {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("f"), "old").unwrap();
        std::fs::set_permissions(dir.path().join("f"), PermissionsExt::from_mode(0o600)).unwrap();
        let partial = PartialFile::create(File::open(&dir).unwrap().into(), "f".as_ref()).unwrap();
        partial.file.write_all_at(b"new", 0).unwrap();
        (dir, partial)
    }

    #[test]
    fn an_abandoned_file_leaves_the_old_one_and_nothing_else() {
        let (dir, partial) = over_old_file();
        drop(partial);
        assert_eq!(std::fs::read(dir.path().join("f")).unwrap(), b"old");
        assert_eq!(std::fs::read_dir(&dir).unwrap().count(), 1);
    }

    #[test]
    fn a_committed_file_replaces_the_old_one_and_stays_as_private() {
        let (dir, partial) = over_old_file();
        partial.commit().unwrap();
        let path = dir.path().join("f");
        assert_eq!(std::fs::read(&path).unwrap(), b"new");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(std::fs::read_dir(&dir).unwrap().count(), 1);
    }
}
