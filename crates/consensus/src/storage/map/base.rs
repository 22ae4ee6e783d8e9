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

use minicbor::{Decode, Encode};

use super::overlay::Overlay;
use super::slice::{Change, Frame, Totals, slices};
use super::snapshot;
use crate::error::invalid;
use crate::storage::frames::{self, Format, Reader, Writer};
use crate::storage::record::Applied;

const JOURNAL: Format = Format { name: "sled journal", magic: b"BERTHJNL" };
const TRUST: Format = Format { name: "sled trust file", magic: b"BERTHTRS" };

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
    pub sled: sled::Db,
    pub applied: Applied,
    pub totals: Totals,
}

impl Base {
    /// The sled on disk if it is sound and `usable` accepts its position, or else a new one built
    /// from the snapshot.
    pub fn open(settings: &Settings, usable: impl Fn(&Applied) -> bool) -> io::Result<Self> {
        fs::create_dir_all(&settings.sled_root)?;
        if let Some(generation) = newest_generation(&settings.sled_root)? {
            let dir = settings.sled_root.join(generation.to_string());
            let reopened = catch_unwind(AssertUnwindSafe(|| Self::reopen(dir, settings, usable)));
            match reopened.unwrap_or_else(|_| Err(invalid("sled panicked"))) {
                Ok(base) => return base.remove_others().map(|()| base),
                Err(reason) => tracing::warn!(%reason, "rebuilding sled from snapshot and log"),
            }
        }
        let base = Self::create(settings)?;
        base.remove_others()?;
        base.load(settings)
    }

    /// A new sled, beside the present one, with the snapshot in it.
    pub fn rebuild(settings: &Settings) -> io::Result<Self> {
        Self::create(settings)?.load(settings)
    }

    fn create(settings: &Settings) -> io::Result<Self> {
        let generation = newest_generation(&settings.sled_root)?.map_or(0, |newest| newest + 1);
        Self::open_sled(settings.sled_root.join(generation.to_string()), settings)
    }

    fn open_sled(dir: PathBuf, settings: &Settings) -> io::Result<Self> {
        let config = sled::Config::new().path(&dir).cache_capacity(settings.cache_bytes);
        // The log's own syncs wait behind each flush, so those are kept short.
        let sled = config.flush_every_ms(Some(200)).open()?;
        Ok(Self { dir, sled, applied: Applied::default(), totals: Totals::default() })
    }

    fn load(mut self, settings: &Settings) -> io::Result<Self> {
        if let Some(file) = frames::open_if_present(&settings.snapshot_path)? {
            let insert = |key, value| Ok(self.sled.insert(key, value).map(drop)?);
            (self.applied, self.totals) = snapshot::read(&file, insert)?;
        }
        self.start_running(settings)
    }

    fn reopen(
        dir: PathBuf,
        settings: &Settings,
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
        let mut base = Self { applied, ..Self::open_sled(dir, settings)? };
        base.redo(journal)?;
        // sled skips some kinds of damage in silence.
        let mut found = Totals::default();
        for pair in base.sled.iter() {
            let (key, value) = pair?;
            found.add(&key, &value);
        }
        if found != base.totals {
            return Err(invalid("it does not hold what was written to it"));
        }
        base.start_running(settings)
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
        for Change { key, value } in slice {
            match value {
                Some(value) => self.sled.insert(key, value)?,
                None => self.sled.remove(key)?,
            };
        }
        Ok(())
    }

    pub fn pairs(&self) -> impl Iterator<Item = io::Result<Change>> {
        self.sled.iter().map(|pair| {
            let (key, value) = pair?;
            Ok(Change { key: key.to_vec(), value: Some(value.to_vec()) })
        })
    }

    pub fn remove_others(&self) -> io::Result<()> {
        for entry in self.dir.parent().map(fs::read_dir).transpose()?.into_iter().flatten() {
            let path = entry?.path();
            if path != self.dir && path.is_dir() {
                fs::remove_dir_all(path)?;
            }
        }
        Ok(())
    }

    /// Makes sled durable, so that it is trusted after the host restarts.
    pub fn close(self) -> io::Result<()> {
        self.sled.flush()?;
        drop(self.sled);
        sync_tree(&self.dir)?;
        frames::save(&self.dir.join("trust"), TRUST, &Trust::Synced)
    }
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
    frames::open_if_present(path)?.map_or(Ok(()), |file| file.sync_all())
}
