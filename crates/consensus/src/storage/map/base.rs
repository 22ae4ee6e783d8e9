//! sled, under the overlays, and the rules for when it may be trusted.
//!
//! sled's own atomic batches lock out every reader while they are written. So an overlay goes in
//! key by key, behind a journal that lets the next start finish the job. The journal holds the
//! applied position, the totals before the overlay, the overlay in slices, and then, written
//! just before each slice goes in, the totals after it.

use std::fs::{self, File};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use minicbor::{Decode, Encode};

use super::overlay::Overlay;
use super::slice::{Change, Frame, Totals, slices};
use super::snapshot;
use super::store::Store;
use crate::error::{Fault, invalid};
use crate::storage::frames::{self, Format, Reader, Writer};
use crate::storage::record::Applied;

const JOURNAL: Format = Format { name: "sled journal", magic: b"BERTHJNL" };
const TRUST: Format = Format { name: "sled trust file", magic: b"BERTHTRS" };

/// sled queues writes without limit, so a rebuild waits for the disk after this much.
const LOAD_FLUSH_BYTES: usize = 16 << 20;
/// sled cannot evict the long values that a program of version 1 has stored whole. With more of
/// them than this, it is rebuilt.
pub(super) const UNCUT_BYTES_MAX: usize = 16 << 20;

#[derive(Clone)]
pub(crate) struct Settings {
    /// Holds one numbered directory for each sled; there are two while a snapshot is installed.
    pub sled_root: PathBuf,
    pub snapshot_path: PathBuf,
    pub cache_bytes: u64,
    /// None where the host has none, and then only a clean stop is trusted.
    pub boot_id: Option<String>,
}

#[derive(Encode, Decode)]
enum Trust {
    /// Writes may be in the page cache only, which lasts as long as this boot.
    #[n(0)]
    Running(#[n(0)] Option<String>),
    #[n(1)]
    Synced,
}

pub(super) struct Base {
    dir: PathBuf,
    pub sled: Arc<Store>,
    pub applied: Applied,
    pub totals: Totals,
}

impl Base {
    /// The sled on disk if it is sound and `usable` accepts its position, or else a new one built
    /// from the snapshot.
    pub fn open(
        settings: &Settings,
        fault: &Fault,
        usable: impl Fn(&Applied) -> bool,
    ) -> io::Result<Self> {
        fs::create_dir_all(&settings.sled_root)?;
        if let Some(generation) = newest_generation(&settings.sled_root)? {
            let dir = settings.sled_root.join(generation.to_string());
            let reopen = || Self::reopen(dir, settings, fault, usable);
            let reopened = catch_unwind(AssertUnwindSafe(reopen));
            match reopened.unwrap_or_else(|_| Err(invalid("sled panicked"))) {
                Ok(base) => return base.remove_others().map(|()| base),
                Err(reason) => tracing::warn!(%reason, "rebuilding sled from snapshot and log"),
            }
        }
        // The old files go first, as on a full volume their room is all there is.
        let dir = next_dir(&settings.sled_root)?;
        remove_siblings(&dir)?;
        Self::open_sled(dir, settings, fault)?.load(settings)
    }

    /// A new sled, beside the present one, with the snapshot in it.
    pub fn rebuild(settings: &Settings, fault: &Fault) -> io::Result<Self> {
        Self::open_sled(next_dir(&settings.sled_root)?, settings, fault)?.load(settings)
    }

    fn open_sled(dir: PathBuf, settings: &Settings, fault: &Fault) -> io::Result<Self> {
        let sled = Arc::new(Store::open(&dir, settings.cache_bytes, fault)?);
        Ok(Self { dir, sled, applied: Applied::default(), totals: Totals::default() })
    }

    fn load(mut self, settings: &Settings) -> io::Result<Self> {
        if let Some(file) = frames::open_if_present(&settings.snapshot_path)? {
            let mut unflushed_bytes = 0;
            let insert = |key: Vec<u8>, value: Vec<u8>| {
                unflushed_bytes += key.len() + value.len();
                if unflushed_bytes >= LOAD_FLUSH_BYTES {
                    unflushed_bytes = 0;
                    self.sled.flush()?;
                }
                self.sled.set(&key, Some(&value))
            };
            (self.applied, self.totals) = snapshot::read(&file, insert)?;
        }
        self.start_running(settings)
    }

    fn reopen(
        dir: PathBuf,
        settings: &Settings,
        fault: &Fault,
        usable: impl Fn(&Applied) -> bool,
    ) -> io::Result<Self> {
        let trust_path = dir.join("trust");
        match frames::load(&trust_path, TRUST)? {
            Some(Trust::Synced) => {}
            Some(Trust::Running(boot_id)) if boot_id.is_some() && boot_id == settings.boot_id => {}
            Some(Trust::Running(_)) => return Err(invalid("the host went down while it ran")),
            None => return Err(invalid("it was never finished, or never opened")),
        }
        // If damage makes sled abort the process, the next start must not try it again.
        fs::remove_file(&trust_path)?;
        frames::sync_parent(&trust_path)?;

        let journal = File::open(dir.join("journal"))?;
        let mut journal = Reader::open(&journal, JOURNAL)?;
        let applied = journal.frame()?;
        if !usable(&applied) {
            return Err(invalid("it is ahead of the log or behind the snapshot"));
        }
        let mut base = Self { applied, ..Self::open_sled(dir, settings, fault)? };
        base.redo(journal)?;
        base.verify()?;
        base.start_running(settings)
    }

    /// Reads all of sled against the totals, as it skips some kinds of damage in silence.
    fn verify(&self) -> io::Result<()> {
        let mut found = Totals::default();
        let mut uncut_bytes = 0;
        for head in self.sled.heads(..) {
            let head = head?;
            uncut_bytes += head.uncut_bytes();
            if uncut_bytes > UNCUT_BYTES_MAX {
                return Err(invalid("an earlier release has stored long records in it whole"));
            }
            found.add(&head.key, &self.sled.value(&head)?);
        }
        if found != self.totals {
            return Err(invalid("it does not hold what was written to it"));
        }
        Ok(())
    }

    /// Writes the journal's slices to sled again. A slice whose totals are in the journal may be in
    /// sled in part, so it is not counted twice. sled holds nothing of the others.
    fn redo(&mut self, mut journal: Reader) -> io::Result<()> {
        self.totals = journal.frame()?;
        let mut slices = Vec::new();
        let mut counted = 0;
        while !journal.at_end()? {
            match journal.frame()? {
                Frame::Slice(slice) => slices.push(slice),
                Frame::Totals(totals) => (self.totals, counted) = (totals, counted + 1),
            }
        }
        for (number, slice) in slices.into_iter().enumerate() {
            let slice = if number < counted { slice } else { self.count(slice)? };
            self.write(slice)?;
        }
        Ok(())
    }

    fn start_running(mut self, settings: &Settings) -> io::Result<Self> {
        self.sled.flush()?;
        self.absorb(&Overlay::default(), self.applied.clone(), |_| {})?;
        frames::save(&self.dir.join("trust"), TRUST, &Trust::Running(settings.boot_id.clone()))?;
        Ok(self)
    }

    /// Writes `overlay` to sled, and tells `progress` the number of changes in each slice.
    pub fn absorb(
        &mut self,
        overlay: &Overlay,
        applied: Applied,
        mut progress: impl FnMut(usize),
    ) -> io::Result<()> {
        let sliced = || {
            slices(overlay.changes.iter().map(|(key, value)| {
                Ok(Change { key: key.to_vec(), value: value.as_deref().map(Vec::from) })
            }))
        };
        let mut journal = Writer::create(&self.dir.join("journal"), JOURNAL)?;
        journal.append(&applied)?;
        journal.append(&self.totals)?;
        for slice in sliced() {
            journal.append(&Frame::Slice(slice?))?;
        }
        journal.publish()?;
        for slice in sliced() {
            let slice = slice?;
            let changes = slice.len();
            let slice = self.count(slice)?;
            journal.append(&Frame::Totals(self.totals))?;
            self.write(slice)?;
            progress(changes);
        }
        // The next journal replaces this one, so none of this may stay in sled's buffers.
        self.sled.flush()?;
        self.applied = applied;
        Ok(())
    }

    /// Moves the totals past `slice`, and returns those of its changes that change anything.
    fn count(&mut self, slice: Vec<Change>) -> io::Result<Vec<Change>> {
        let mut effective = Vec::with_capacity(slice.len());
        for change in slice {
            let old = self.sled.get(&change.key)?;
            if old.as_deref() == change.value.as_deref() {
                continue;
            }
            if let Some(old) = old {
                self.totals.remove(&change.key, &old);
            }
            if let Some(new) = &change.value {
                self.totals.add(&change.key, new);
            }
            effective.push(change);
        }
        Ok(effective)
    }

    fn write(&self, slice: Vec<Change>) -> io::Result<()> {
        slice.iter().try_for_each(|change| self.sled.set(&change.key, change.value.as_deref()))
    }

    pub fn pairs(&self) -> impl Iterator<Item = io::Result<Change>> {
        self.sled.heads(..).map(|head| {
            let head = head?;
            Ok(Change { key: head.key.to_vec(), value: Some(self.sled.value(&head)?) })
        })
    }

    pub fn remove_others(&self) -> io::Result<()> {
        remove_siblings(&self.dir)
    }

    /// Makes sled durable, so that it is trusted after the host restarts.
    pub fn close(self) -> io::Result<()> {
        self.sled.flush()?;
        drop(self.sled);
        sync_tree(&self.dir)?;
        frames::save(&self.dir.join("trust"), TRUST, &Trust::Synced)
    }
}

fn next_dir(root: &Path) -> io::Result<PathBuf> {
    let generation = newest_generation(root)?.map_or(0, |newest| newest + 1);
    Ok(root.join(generation.to_string()))
}

fn remove_siblings(dir: &Path) -> io::Result<()> {
    for entry in dir.parent().map(fs::read_dir).transpose()?.into_iter().flatten() {
        let path = entry?.path();
        if path != dir && path.is_dir() {
            fs::remove_dir_all(path)?;
        }
    }
    Ok(())
}

fn newest_generation(root: &Path) -> io::Result<Option<u64>> {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse::<u32>().ok();
    Ok(fs::read_dir(root)?.flatten().filter_map(number).max().map(u64::from))
}

fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    // sled's threads may still be removing files that it no longer needs.
    frames::open_if_present(path)?.map_or(Ok(()), |file| berth_world::sync_file(&file))
}
