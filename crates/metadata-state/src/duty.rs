//! What each disk is for: taking its share, serving, being emptied, or nothing any more.

use std::collections::HashSet;

use berth_types::Result;
use berth_types::error::require;
use berth_types::id::DiskId;
use berth_types::locker::LockerInfo;
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::garbage::Job;
use super::{Disk, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum Duty {
    #[n(0)] Serving,
    /// It joined a cluster that had data, and repair is moving its share to it.
    #[n(1)] Filling,
    #[n(2)] Draining,
    /// It gets no more orders, and is shown nowhere.
    #[n(3)] Forgotten,
    /// It was forgotten, and came back. What it holds is unknown, so it is only ever read from.
    #[n(4)] Returned,
}

impl Duty {
    pub fn takes_pieces(self) -> bool {
        matches!(self, Self::Serving | Self::Filling)
    }
}

impl State<'_> {
    pub(super) fn drain_disk(&mut self, caller: &Caller, id: &str, drain: bool) -> Result<()> {
        let disk = self.disk_named(caller, id)?;
        let duty = match (disk.duty, drain) {
            (Duty::Serving | Duty::Filling, true) => {
                self.require_spare(&disk).map(|()| Duty::Draining)?
            }
            (Duty::Draining, false) => Duty::Filling,
            (duty, _) => duty,
        };
        require(drain || duty != Duty::Returned, || {
            format!("disk {id} was forgotten: let it drain, and erase it to use it again")
        })?;
        let lone_copies = self.all_lockers()?.iter().any(|locker| locker.info.replicas == 1);
        if duty == Duty::Draining && disk.duty != duty && lone_copies {
            self.globals.drains_settle = self.globals.writes_end();
        }
        self.save_disk(&Disk { duty, ..disk });
        self.globals.rearrange();
        self.rebook()
    }

    /// Checks that no locker needs the disk's node for its replicas.
    fn require_spare(&self, leaving: &Disk) -> Result<()> {
        let mut others = self.disks()?;
        others.retain(|disk| {
            disk.in_service && disk.duty.takes_pieces() && disk.entry.id != leaving.entry.id
        });
        for locker in self.all_lockers()? {
            let LockerInfo { name, replicas, tier, .. } = &locker.info;
            let suits = |disk: &Disk| tier.is_none_or(|tier| tier == disk.entry.tier);
            let nodes: HashSet<_> =
                others.iter().filter(|disk| suits(disk)).map(|disk| &disk.entry.node).collect();
            let needed = suits(leaving)
                && nodes.len() < usize::from(*replicas)
                && !nodes.contains(&leaving.entry.node);
            require(!needed, || {
                format!(
                    "locker {name} has {replicas} replicas, and only {} other nodes could hold them: add a disk first, or lower its replicas",
                    nodes.len()
                )
            })?;
        }
        Ok(())
    }

    pub(super) fn forget_disk(&mut self, caller: &Caller, id: &str) -> Result<()> {
        let disk = self.disk_named(caller, id)?;
        require(!disk.in_service, || {
            format!("disk {id} is up: drain it, take it out of its osd-node, and then forget it")
        })?;
        self.schedule(self.globals.now, &Job::DropOrders(disk.entry.id));
        self.save_disk(&Disk { duty: Duty::Forgotten, ..disk });
        self.globals.rearrange();
        self.share_out_speeds()
    }

    pub(super) fn note_filled(&mut self, disks: &[DiskId]) -> Result<()> {
        for id in disks {
            if let Some(disk) = self.disk(*id)?.filter(|disk| disk.duty == Duty::Filling) {
                self.save_disk(&Disk { duty: Duty::Serving, ..disk });
            }
        }
        Ok(())
    }
}
