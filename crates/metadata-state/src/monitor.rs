//! What monitor functions last made of each disk's statistics.

use berth_protocol::heartbeat::Monitored;
use berth_types::Result;
use berth_types::function::Trigger;
use berth_types::id::DiskId;
use minicbor::bytes::ByteVec;

use super::{Attached, State, table};

impl State<'_> {
    pub fn monitors(&self) -> Result<Vec<Attached>> {
        let mut attached = self.attached_to_root()?;
        attached.retain(|attached| matches!(attached.trigger, Trigger::Every(_)));
        Ok(attached)
    }

    pub fn monitored(&self, disk: DiskId, name: &str) -> Result<Option<Result<ByteVec>>> {
        self.store.get(&table::monitored(disk).bytes(name))
    }

    pub(super) fn note_monitored(&mut self, results: Vec<(DiskId, Monitored)>) -> Result<()> {
        let monitors = self.monitors()?;
        for (disk, (name, result)) in results {
            if monitors.iter().any(|monitor| monitor.name() == name) {
                self.store.put(table::monitored(disk).bytes(name), &result);
            }
        }
        Ok(())
    }

    pub(super) fn forget_monitor(&mut self, name: &str) -> Result<()> {
        for disk in self.disks()? {
            self.store.delete(table::monitored(disk.entry.id).bytes(name));
        }
        Ok(())
    }
}
