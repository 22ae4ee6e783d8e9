//! The folder that `get -r` fills, and never leaves.
//!
//! A name is used only if it is already a plain relative path. None is tidied into one, so no two
//! names share a path. Each directory is opened from its parent's descriptor without following
//! links, so a link that is in the folder, or appears there meanwhile, leads nowhere.

use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::partial_file::PartialFile;

const COMPONENT_MAX_BYTES: usize = 255;
const DIRECTORY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Folder(OwnedFd);

impl Folder {
    /// Opens `path`, which is made if it is missing.
    pub fn open(path: &Path) -> Result<Self> {
        let made = std::fs::create_dir_all(path);
        made.with_context(|| format!("cannot make the folder {}", path.display()))?;
        open_directory(path).map(Self)
    }

    /// Starts the file at the relative `path`, and makes the directories above it.
    pub fn file(&self, path: &str) -> Result<PartialFile> {
        let mut components = components(path)?;
        let name = components.pop().unwrap_or_default();
        PartialFile::create(self.descend(&components)?, name.as_ref())
    }

    /// Makes the directory at the relative `path`.
    pub fn directory(&self, path: &str) -> Result<()> {
        self.descend(&components(path)?).map(drop)
    }

    fn descend(&self, components: &[&str]) -> Result<OwnedFd> {
        components.iter().try_fold(self.0.try_clone()?, |parent, name| {
            let open = || fs::openat(&parent, *name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty());
            let opened =
                open().or_else(|_| match fs::mkdirat(&parent, *name, Mode::from_raw_mode(0o777)) {
                    Ok(()) | Err(Errno::EXIST) => open(),
                    Err(error) => Err(error),
                });
            opened.map_err(|error| match error {
                Errno::NOTDIR | Errno::LOOP => {
                    anyhow!("{name:?} is a file or a symbolic link, not a directory: move it away")
                }
                _ => anyhow!("cannot make the directory {name:?}: {error}"),
            })
        })
    }
}

pub(super) fn open_directory(path: &Path) -> Result<OwnedFd> {
    let opened = fs::open(path, DIRECTORY, Mode::empty());
    opened.with_context(|| format!("cannot open the directory {}", path.display()))
}

fn components(path: &str) -> Result<Vec<&str>> {
    path.split('/').map(check_component).collect()
}

/// Checks that a part of an object's name can name a file.
pub fn check_component(part: &str) -> Result<&str> {
    let fault = match part {
        "" => "a leading, doubled or trailing /",
        "." | ".." => "a part that is . or ..",
        _ if part.contains('\0') => "a NUL",
        _ if part.len() > COMPONENT_MAX_BYTES => "a part of more than 255 bytes",
        _ => return Ok(part),
    };
    Err(anyhow!("its name has {fault}, so it is no file's path: use `berth get LOCKER/NAME FILE`"))
}

/// The paths that files have taken. The objects `a` and `a/b` cannot both become files, and this
/// makes `a` win on each run, whichever transfer is faster.
///
/// Names come in byte order, so only those that start the latest one need be remembered.
#[derive(Default)]
pub struct PathClaims(Vec<String>);

impl PathClaims {
    pub fn claim(&mut self, name: &str) -> Result<()> {
        self.0.retain(|file| name.starts_with(file.as_str()));
        for file in &self.0 {
            ensure!(
                !name[file.len()..].starts_with('/'),
                "the object {file:?} is a file where it needs a directory: get the two separately"
            );
        }
        if !name.is_empty() && !name.ends_with('/') {
            self.0.push(name.to_owned());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn entries(path: &Path) -> usize {
        std::fs::read_dir(path).unwrap().count()
    }

    #[test]
    fn a_name_that_is_no_plain_path_makes_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::open(&dir.path().join("out")).unwrap();
        let absolute = format!("{}/x", dir.path().display());
        let long = "é".repeat(128);
        for name in ["", "..", "../x", "a/../../x", "./a", "a//b", "a/", "a/\0", &absolute, &long] {
            assert!(folder.file(name).is_err(), "{name:?}");
            assert!(folder.directory(name).is_err(), "{name:?}");
        }
        assert_eq!((entries(dir.path()), entries(&dir.path().join("out"))), (1, 0));
    }

    #[test]
    fn odd_but_plain_names_are_allowed() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::open(dir.path()).unwrap();
        for name in ["a b/é", "...", "..a/-", "a\\b\n", &"x".repeat(255)] {
            assert!(folder.file(name).is_ok(), "{name:?}");
        }
    }

    #[test]
    fn links_in_the_folder_are_neither_followed_nor_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        symlink(outside.path(), dir.path().join("to-dir")).unwrap();
        symlink(outside.path().join("new"), dir.path().join("dangling")).unwrap();
        let folder = Folder::open(dir.path()).unwrap();
        for name in ["to-dir", "to-dir/x", "to-dir/x/y", "dangling", "dangling/x"] {
            assert!(folder.file(name).is_err(), "{name}");
            assert!(folder.directory(name).is_err(), "{name}");
        }
        assert_eq!(entries(outside.path()), 0);
    }

    #[test]
    fn a_file_wins_over_a_directory_of_its_name() {
        let mut claims = PathClaims::default();
        let names = ["", "a", "a.txt", "a/", "a/b", "ab/c", "b/", "b/c"];
        let refused: Vec<_> =
            names.into_iter().filter(|name| claims.claim(name).is_err()).collect();
        assert_eq!(refused, ["a/", "a/b"]);
    }
}
