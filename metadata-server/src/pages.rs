//! Adds what only the leader's memory knows to what the state says of a thing.

use berth_metadata_state::{Caller, Locker, State, with_pages};
use berth_types::Result;
use berth_types::attribute::{AttributeKey as Key, Attributes, Target};
use berth_types::id::DiskId;
use berth_types::locker::LockerInfo;

use crate::member::Member;

impl Member {
    pub fn locker_info(&self, locker: Locker) -> LockerInfo {
        let mut info = locker.info;
        (info.delivered_bytes_per_s, info.missed_seconds) =
            self.delivery.of(locker.id, self.uptime());
        info
    }

    fn add_monitored(
        &self,
        state: &State,
        disk: DiskId,
        attributes: &mut Attributes,
    ) -> Result<()> {
        for monitor in state.monitors()? {
            let (name, last) =
                (format!("monitor/{}", monitor.name()), state.monitored(disk, monitor.name())?);
            match self.monitor(state, &monitor).and(last.transpose()) {
                Ok(None) => {}
                Ok(Some(output)) => attributes.insert(&*name, output),
                Err(error) => attributes.insert(&*format!("{name}/error"), error.to_string()),
            }
        }
        Ok(())
    }

    pub fn attributes(&self, state: &State, caller: &Caller, target: Target) -> Result<Attributes> {
        let mut stored = state.attributes(caller, target.clone())?;
        // Maps and disks have none.
        for (number, attached) in
            (1..).zip(state.attachments(caller, target.clone()).unwrap_or_default())
        {
            let words = [vec![attached.call.function], attached.call.args].concat().join(" ");
            stored.insert((Key::FUNCTIONS_PAGE, number), format!("{}: {words}", attached.trigger));
        }
        let pages = match target {
            Target::Object(locker, name) => {
                let (load, window_ms) = self.accesses.of(&locker, &name, self.uptime());
                let window = (Key::ACCESS_WINDOW, window_ms as f64);
                vec![
                    (Key::ACCESS_RATE, load.rate * 1e6),
                    (Key::ACCESS_BYTES, load.mean_size()),
                    window,
                ]
            }
            Target::Disk(id) => {
                let disk = state.disk_named(caller, &id)?;
                self.add_monitored(state, disk.entry.id, &mut stored)?;
                let bandwidth = disk.speed.unwrap_or_default().write_bytes_per_s as f64;
                let seen = self.sightings.last(disk.entry.id);
                let (load, used) =
                    seen.map(|seen| (seen.load, seen.used_bytes)).unwrap_or_default();
                vec![
                    (Key::USED_BYTES, used as f64),
                    (Key::ACCESS_RATE, load.rate * 1e6),
                    (Key::ACCESS_BYTES, load.mean_size() * bandwidth),
                    (Key::DISK_BANDWIDTH, bandwidth),
                    (Key::DISK_Q, load.sizes * bandwidth),
                    (Key::DISK_P, load.squares * bandwidth * bandwidth),
                    (Key::DISK_RESPONSE_TIME, load.response_seconds() * 1e6),
                ]
            }
            _ => Vec::new(),
        };
        Ok(with_pages(stored, pages.into_iter().map(|(key, value)| (key, value.round() as u64))))
    }
}
