//! Loads a backup into an empty cluster.
//!
//! The disks have gone on since the backup, so nothing that it had in hand may free a piece, and
//! nothing that was given out since may be given out again.

use berth_protocol::backup::{Frame, Record};
use berth_types::codec::{decode, encode};
use berth_types::error::require;
use berth_types::id::{ClusterId, ExtentMapId};
use berth_types::{ErrorKind, Result};

use super::garbage::Job;
use super::{Globals, State, table};

const CLEAR_RECORDS: usize = 4096;
/// More serial numbers and versions than a cluster uses between two backups.
const SERIAL_LEAP: u64 = 1 << 40;
const PIECE_LEAP: u64 = 1 << 42;
const KEY_EPOCH_LEAP: u64 = 1 << 24;

impl State<'_> {
    /// Half a backup is shown to nobody.
    pub fn require_whole(&self) -> Result<()> {
        match self.globals.restore.is_some() && self.globals.cluster.is_none() {
            true => {
                Err(ErrorKind::Unavailable
                    .because("a restore is under way, or has to be run again"))
            }
            false => Ok(()),
        }
    }

    /// Says whether the state is empty now.
    pub(super) fn begin_restore(&mut self, id: u64) -> Result<bool> {
        if self.require_whole().is_ok() {
            let unused = self.globals.cluster.is_none()
                && self.disks()?.is_empty()
                && self.all_lockers()?.iter().all(|locker| locker.info.objects == 0);
            require(unused, || {
                "this cluster has disks or objects: restore into metadata servers that have just started, empty".into()
            })?;
        }
        self.globals.restore = Some((id, 0));
        Ok(!self.store.clear(&table::globals(), CLEAR_RECORDS)?)
    }

    pub(super) fn restore(&mut self, id: u64, frame: Frame, leap: u16) -> Result<()> {
        match self.globals.restore {
            Some((ours, next)) if ours == id && frame.number < next => return Ok(()),
            Some((ours, next))
                if ours == id && frame.number == next && self.globals.cluster.is_none() => {}
            _ => return Err(ErrorKind::Invalid.because("another restore has begun")),
        }
        self.globals.restore = Some((id, frame.number + 1));
        frame.records.into_iter().try_for_each(|record| self.load(record))?;
        frame.last_of.map_or(Ok(()), |cluster| self.end_restore(cluster, leap))
    }

    fn load(&mut self, (key, value): Record) -> Result<()> {
        let (key, value) = (Vec::from(key), value.map(Vec::from));
        match (key.first(), value) {
            (Some(b'G'), Some(globals)) => {
                self.store.put(table::restored_globals(), &globals.into())
            }
            // Sessions and their leases, orders, and notes of work that would free pieces.
            (Some(b'S' | b's' | b'n' | b'W' | b'F' | b'R' | b'm' | b'V' | b'G') | None, _) => {}
            (Some(b'D'), draft) => {
                let layout = key.last_chunk().copied().map_or(0, u64::from_be_bytes);
                let job = table::jobs().number(0).number(layout);
                match draft {
                    Some(_) => self.store.put(job, &Job::ForgetLayout(ExtentMapId(layout))),
                    None => self.store.delete(job),
                }
            }
            (Some(b'J'), Some(job)) => match decode(&job)? {
                Job::Free(_) => {}
                Job::DropLayout(layout) => {
                    self.store.write_raw(key, Some(encode(&Job::ForgetLayout(layout))))
                }
                _ => self.store.write_raw(key, Some(job)),
            },
            (_, value) => self.store.write_raw(key, value),
        }
        Ok(())
    }

    fn end_restore(&mut self, cluster: ClusterId, leap: u16) -> Result<()> {
        let stored = self.store.get(&table::restored_globals())?;
        let old: Globals =
            decode(&stored.ok_or_else(|| ErrorKind::Invalid.because("the backup is empty"))?)?;
        self.globals.version.require(old.version, "the backup")?;
        self.store.delete(table::restored_globals());
        let next_piece = old
            .next_piece
            .checked_add(PIECE_LEAP * (1 + u64::from(leap)))
            .filter(|next| *next < u64::MAX - PIECE_LEAP);
        self.globals = Globals {
            // The log holds commands of this version already, so an older backup does not lower it.
            version: self.globals.version,
            cluster: Some(cluster),
            restore: self.globals.restore,
            restored_serial: old.last_serial,
            last_serial: old.last_serial + SERIAL_LEAP,
            version_floor: old.version_floor + SERIAL_LEAP,
            next_piece: next_piece.ok_or_else(|| {
                ErrorKind::Invalid.because("too few piece ids are left: restore again")
            })?,
            key_epoch: old.key_epoch + KEY_EPOCH_LEAP,
            min_key_epoch: old.key_epoch + KEY_EPOCH_LEAP,
            wanted_scrub: Some(1),
            ..old
        };
        self.globals.rearrange();
        for mut locker in self.all_lockers()? {
            locker.last_version += SERIAL_LEAP;
            self.save_locker(&locker);
        }
        Ok(())
    }
}
