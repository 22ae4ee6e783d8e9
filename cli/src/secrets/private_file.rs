//! Files and directories that only their owner may read. Each appears whole or not at all.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};

/// Makes a directory and its parents, unless they exist.
pub fn make_directory(path: impl AsRef<Path>) -> Result<()> {
    let path = path.as_ref();
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make {}", path.display()))
}

/// Creates or replaces a file, durably.
pub fn write(path: impl AsRef<Path>, text: &str) -> Result<()> {
    let path = path.as_ref();
    let temporary = path.with_added_extension("new");
    let attempt = || {
        let mut options = File::options();
        let mut file =
            options.write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        publish(&temporary, path)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Makes a directory of files that belong together, each given as its name and its text. It never
/// replaces a directory that holds anything.
pub fn write_directory(path: impl AsRef<Path>, files: &[(&str, &str)]) -> Result<()> {
    let path = path.as_ref();
    let temporary = path.with_added_extension(format!("{:08x}.new", rand::random::<u32>()));
    make_directory(&temporary)?;
    let attempt = || {
        files.iter().try_for_each(|(name, text)| write(temporary.join(name), text))?;
        publish(&temporary, path).with_context(|| format!("cannot make {}", path.display()))
    };
    attempt().inspect_err(|_| _ = fs::remove_dir_all(&temporary))
}

fn publish(temporary: &Path, path: &Path) -> io::Result<()> {
    fs::rename(temporary, path)?;
    let path = std::path::absolute(path)?;
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}
