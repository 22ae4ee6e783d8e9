//! What must be done to raft-log's files before it opens them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};

/// A write reaches the disk in whole sectors.
const SECTOR_BYTES: usize = 512;

/// The chunks' files in the order of the log, as their names are offsets of one width.
fn paths(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(dir)?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "wal"));
    paths.sort();
    Ok(paths)
}

/// Whether a log exists here. raft-log cannot tell: it takes a chunk that is empty, or all zeros,
/// for a torn write, and starts a new log.
pub fn any_has_records(dir: &Path) -> bool {
    let has_records = |path: &PathBuf| {
        let mut start = [0; 8];
        File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start != [0; 8]
    };
    paths(dir).is_ok_and(|paths| paths.iter().any(has_records))
}

/// Drops the chunks from the page cache. After a failed sync it may hold records that the disk
/// lacks, and count them clean.
pub fn drop_cached(dir: &Path) -> io::Result<()> {
    for path in paths(dir)? {
        let file = File::open(path)?;
        file.sync_data()?;
        // Only advice: a file system may have no cache to drop.
        _ = fadvise(&file, 0, None, Advice::DontNeed);
    }
    Ok(())
}

/// Cuts the sectors of zeros off the end of the last chunk, and says whether there were any.
///
/// A power cut can leave a record's first sectors, and zeros for the rest. raft-log takes that for
/// damage, but drops a record that the file ends in.
pub fn cut_zeros(dir: &Path) -> io::Result<bool> {
    let Some(path) = paths(dir)?.pop() else { return Ok(false) };
    let bytes = fs::read(&path)?;
    let written = bytes.iter().rposition(|byte| *byte != 0).map(|last| last + 1);
    let end = written.map(|len| len.next_multiple_of(SECTOR_BYTES));
    let Some(end) = end.filter(|end| *end < bytes.len()) else { return Ok(false) };
    let file = File::options().write(true).open(path)?;
    file.set_len(end as u64)?;
    file.sync_all().map(|()| true)
}
