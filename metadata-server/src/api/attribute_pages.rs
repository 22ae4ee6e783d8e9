//! A thing's attributes: those that the state holds, and the pages that only the leader's memory
//! can fill.

use berth_metadata_state::State;
use berth_metadata_state::cluster::access::Caller;
use berth_metadata_state::cluster::{disks, monitors};
use berth_metadata_state::function::attachments;
use berth_metadata_state::object::attributes::{self, with_pages};
use berth_metadata_state::record::Disk;
use berth_slots::Speed;
use berth_types::Result;
use berth_types::attribute::{AttributeKey as Key, Attributes, Target};
use berth_types::id::DiskId;

use crate::accounting::Accounts;
use crate::disks::Liveness;
use crate::functions::Trust;

pub struct AttributePages<'a> {
    pub liveness: &'a Liveness,
    pub accounts: &'a Accounts,
    pub trust: Trust,
}

impl AttributePages<'_> {
    pub fn attributes(&self, state: &State, caller: &Caller, target: Target) -> Result<Attributes> {
        let mut stored = attributes::get(state.lockers(), caller, target.clone())?;
        // Nothing can be attached to a map or a disk, so asking about one fails.
        let attachments =
            attachments::of_target(state.lockers(), caller, target.clone()).unwrap_or_default();
        for (number, attached) in (1..).zip(attachments) {
            let words = [vec![attached.call.function], attached.call.args].concat().join(" ");
            stored.insert((Key::FUNCTIONS_PAGE, number), format!("{}: {words}", attached.trigger));
        }
        let measured = match target {
            Target::Object(locker, name) => self.object_load(&locker, &name),
            Target::Disk(id) => {
                let disk = disks::named(state.cluster(), caller, &id)?;
                self.add_monitor_results(state, disk.entry.id, &mut stored)?;
                self.disk_load(&disk)
            }
            _ => Vec::new(),
        };
        Ok(with_pages(stored, measured.into_iter().map(|(key, value)| (key, value.round() as u64))))
    }

    fn object_load(&self, locker: &str, name: &str) -> Vec<(Key, f64)> {
        let (load, window_ms) = self.accounts.accesses.of(locker, name, self.accounts.now());
        vec![
            (Key::ACCESS_RATE, load.rate * 1e6),
            (Key::ACCESS_BYTES, load.mean_size()),
            (Key::ACCESS_WINDOW, window_ms as f64),
        ]
    }

    fn disk_load(&self, disk: &Disk) -> Vec<(Key, f64)> {
        let bandwidth = disk.speed.map_or(0.0, |speed| Speed::from(speed).write_bytes);
        let heard = self.liveness.last(disk.entry.id);
        let (load, used) = heard.map(|heard| (heard.load, heard.used_bytes)).unwrap_or_default();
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

    /// Adds each monitor function's last output on `disk`, or why it has none.
    fn add_monitor_results(
        &self,
        state: &State,
        disk: DiskId,
        attributes: &mut Attributes,
    ) -> Result<()> {
        for monitor in monitors::all(state.cluster())? {
            let name = format!("monitor/{}", monitor.name());
            let last = monitors::last_output(state.cluster(), disk, monitor.name())?;
            match self.trust.resolve(state, &monitor).and(last.transpose()) {
                Ok(None) => {}
                Ok(Some(output)) => attributes.insert(&*name, output),
                Err(error) => attributes.insert(&*format!("{name}/error"), error.to_string()),
            }
        }
        Ok(())
    }
}
