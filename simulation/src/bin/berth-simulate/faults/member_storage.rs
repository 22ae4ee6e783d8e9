//! The faults of a metadata server's storage.

use std::fs::{self, File};

use rand::seq::IndexedRandom;
use rand::{random, random_range, random_ratio};

use super::{Driver, any};
use crate::Outcome;
use crate::cluster::{Host, MEMBERS};
use crate::volumes::Room;

/// How long a fault waits for the write that it is aimed at, or for a member to refuse to start.
const WAIT_TICKS: u32 = 200;

#[derive(Debug)]
pub(super) enum StorageFault {
    /// The volumes fill while their members run.
    VolumesFill(Vec<Host>, Room),
    /// A member starts with little room, after a crash or, so that it rebuilds sled, a power cut.
    StartsOnFullVolume { host: Host, room: Room, rebuilds: bool },
    /// The power fails in the middle of writing a snapshot or sled.
    PowerCutInWrite(Host, Room),
    /// A disk loses the end of a snapshot that it had synced, and sled too. The member must refuse
    /// to start, and is then emptied as the runbook says.
    SnapshotDamaged(Host),
}

fn little_room(among: &[&'static str]) -> Room {
    let counted = among.choose(&mut rand::rng()).copied().unwrap_or_default();
    let most_bytes = if random() { 200 } else { 8000 };
    Room { counted, size_bytes: random_range(0..most_bytes) }
}

impl StorageFault {
    pub fn draw() -> Self {
        let host = any(&MEMBERS);
        match random_range(0..10) {
            0..4 => {
                // All members hold the same, so their volumes may well fill together.
                let hosts = if random_ratio(1, 4) { MEMBERS.to_vec() } else { vec![host] };
                Self::VolumesFill(hosts, little_room(&["", "log", "sled", "snapshot"]))
            }
            4..6 => {
                let room = little_room(&["", "snapshot"]);
                Self::StartsOnFullVolume { host, room, rebuilds: random() }
            }
            6..9 => Self::PowerCutInWrite(host, little_room(&["sled", "snapshot", "snapshot"])),
            _ => Self::SnapshotDamaged(host),
        }
    }
}

impl Driver {
    pub(super) fn strike_storage(&mut self, fault: &StorageFault) -> Outcome {
        match *fault {
            StorageFault::VolumesFill(ref hosts, room) => {
                hosts.iter().for_each(|host| self.set_room(host, Some(room)));
            }
            StorageFault::StartsOnFullVolume { host, room, rebuilds } => {
                self.crash(host)?;
                if rebuilds {
                    self.cluster.cut_power(host)?;
                }
                self.set_room(host, Some(room));
                self.restart(host);
            }
            StorageFault::PowerCutInWrite(host, room) => {
                // The writes stop as they would on a full volume, and the power goes in that tick.
                self.set_room(host, Some(room));
                self.step_until(|driver| driver.has_refused(host))?;
                self.note_down(host);
                self.cluster.cut_power(host)?;
                self.set_room(host, None);
            }
            StorageFault::SnapshotDamaged(host) => self.damage_snapshot(host)?,
        }
        Ok(())
    }

    pub(super) fn undo_storage(&mut self, fault: StorageFault) -> Outcome {
        match fault {
            StorageFault::VolumesFill(hosts, _) => {
                hosts.into_iter().try_for_each(|host| self.make_room(host))?;
            }
            StorageFault::StartsOnFullVolume { host, .. } => self.make_room(host)?,
            StorageFault::PowerCutInWrite(host, _) | StorageFault::SnapshotDamaged(host) => {
                self.restart(host);
            }
        }
        Ok(())
    }

    fn set_room(&self, host: Host, room: Option<Room>) {
        self.cluster.world.volumes.set_room(&self.cluster.dir(host), room);
    }

    fn has_refused(&self, host: Host) -> bool {
        self.cluster.world.volumes.has_refused(&self.cluster.dir(host))
    }

    /// Says whether the condition came to hold within [`WAIT_TICKS`].
    fn step_until(&mut self, holds: impl Fn(&Self) -> bool) -> Outcome<bool> {
        for _ in 0..WAIT_TICKS {
            self.step()?;
            if holds(self) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Enlarges the volume, and restarts a member that had run out of room. The write that failed
    /// may have left any part of itself in the log.
    fn make_room(&mut self, host: Host) -> Outcome {
        self.set_room(host, None);
        if self.has_refused(host) && !self.down.contains(host) {
            self.crash(host)?;
            self.cluster.world.cut_log(&self.cluster.dir(host))?;
            self.restart(host);
        }
        Ok(())
    }

    fn damage_snapshot(&mut self, host: Host) -> Outcome {
        let dir = self.cluster.dir(host);
        if self.member_emptied || !dir.join("snapshot").exists() {
            return Ok(());
        }
        self.member_emptied = true;
        self.crash(host)?;
        let snapshot = File::options().write(true).open(dir.join("snapshot"))?;
        snapshot.set_len(snapshot.metadata()?.len() * random_range(0..100) / 100)?;
        fs::remove_dir_all(dir.join("sled"))?;

        let world = self.cluster.world;
        world.volumes.set_damaged_snapshot(&dir, true);
        self.restart(host);
        if !self.step_until(|_| world.volumes.has_ended(&dir))? {
            return Err(format!("{host} has started from a damaged snapshot").into());
        }
        self.note_down(host);
        self.cluster.empty(host)?;
        world.volumes.set_damaged_snapshot(&dir, false);
        Ok(())
    }
}
