//! The disks, and the steps that change the cluster around the objects: time, leases, sessions,
//! heartbeats, zones and reservations.

use super::*;
use crate::tests::reservations::measure;

pub const DISKS: [DiskId; 5] = [DiskId(0), DiskId(1), DiskId(2), DiskId(3), DISK];
const ZONES: [&str; 3] = ["east", "north", "west"];
const REPLICAS: u8 = 3;
/// A second locker, which competes for slots.
const RIVAL: &str = "rival";

/// Each disk has a node of its own, but for the last two, which share one.
fn node_of(disk: DiskId) -> usize {
    disk.0.min(3) as usize
}

pub struct Disks {
    /// Which disk holds which piece. The pieces' bytes are in `World::disk`.
    pub copies: BTreeSet<(DiskId, PieceId)>,
    /// The zone of each node.
    zones: [&'static str; 4],
    /// Where the open lease's pieces go.
    placement: Vec<DiskId>,
}

impl Default for Disks {
    fn default() -> Self {
        let zones = [ZONES[0], ZONES[0], ZONES[1], ZONES[2]];
        Self { copies: BTreeSet::new(), zones, placement: Vec::new() }
    }
}

impl Disks {
    /// What a working disk reports.
    fn update(&self, disk: DiskId) -> DiskUpdate {
        let node = node_of(disk);
        let mut report = update(disk.0, &node.to_string());
        report.entry.zone = Some(self.zones[node].into());
        report
    }
}

impl Run {
    pub fn set_up_cluster(&mut self) {
        for disk in DISKS {
            self.world.report(DiskUpdate { measure: measure(100), ..self.disks.update(disk) });
        }
        let options = LockerOptions::new().replicas(REPLICAS);
        let replicate = change::UpdateLocker { name: "l".into(), options };
        self.world.change::<LockerInfo>(replicate.into()).unwrap();
        self.world.reserve(RIVAL, 10).unwrap();
        self.replace_lease();
    }

    pub fn any_placement(&mut self) -> Vec<DiskId> {
        let first = self.rng.random_range(0..DISKS.len());
        DISKS.iter().cycle().skip(first).take(REPLICAS.into()).copied().collect()
    }

    /// Writes pieces under the open lease. At times one disk gives no receipt, and then it may or
    /// may not hold the piece.
    pub fn store(&mut self, bytes: &[u8]) -> Vec<Written> {
        let mut pieces = self.world.store(bytes);
        for written in &mut pieces {
            let silent = self.rng.random_range(0..4 * usize::from(REPLICAS));
            written.receipts.clear();
            for (index, disk) in self.disks.placement.iter().copied().enumerate() {
                if index != silent {
                    written.receipts.push(Receipt { disk, mac: vec![] });
                }
                if index != silent || self.rng.random::<bool>() {
                    self.disks.copies.insert((disk, written.piece.id));
                }
            }
        }
        pieces
    }

    fn open_lease(&mut self) {
        self.disks.placement = self.any_placement();
        self.world.open_lease_on(&self.disks.placement);
    }

    pub fn replace_lease(&mut self) -> bool {
        self.world.change::<()>(change::CloseLease { lease: self.world.lease }.into()).unwrap();
        self.open_lease();
        true
    }

    /// The client vanishes and another starts. The first one's session is left to expire.
    pub fn replace_session(&mut self) -> bool {
        self.draft = None;
        self.world.open_session();
        self.open_lease();
        true
    }

    pub fn pass_time(&mut self) -> bool {
        let renew = Action::RenewSession(Principal::Admin, self.world.ticket.session);
        self.world.act::<()>(renew).unwrap();
        self.world.act::<()>(Action::Tick(self.rng.random_range(1..2 * READ_MS))).unwrap();
        true
    }

    pub fn run_due_jobs(&mut self) -> bool {
        let any_due = jobs::any_due(self.world.state().cluster()).unwrap();
        self.world.act::<()>(Action::Collect).unwrap();
        any_due
    }

    /// The disk carries out its free orders and reports them, which also puts it back in service.
    /// Says whether it had any.
    fn obey_orders(&mut self, disk: DiskId) -> bool {
        let orders = free_orders::pending(self.world.state().cluster(), disk).unwrap();
        for pieces in orders.iter().flat_map(|order| &order.pieces) {
            let doomed = (disk, PieceId(pieces.start))..(disk, PieceId(pieces.end));
            for copy in Vec::from_iter(self.disks.copies.range(doomed).copied()) {
                self.disks.copies.remove(&copy);
            }
        }
        let freed = orders.iter().map(|order| order.serial).collect();
        self.world.report(DiskUpdate { freed, ..self.disks.update(disk) });
        !orders.is_empty()
    }

    pub fn send_heartbeat(&mut self) -> bool {
        let disk = self.any(&DISKS);
        self.obey_orders(disk)
    }

    pub fn take_disk_out_of_service(&mut self) -> bool {
        let disk = self.any(&DISKS);
        self.world.act::<()>(Action::OutOfService(vec![disk])).unwrap();
        true
    }

    /// Moves one of the nodes that have one disk.
    pub fn move_disk_to_another_zone(&mut self) -> bool {
        let disk = self.any(&DISKS[..3]);
        let zone = self.any(&ZONES);
        let before = std::mem::replace(&mut self.disks.zones[node_of(disk)], zone);
        self.world.report(self.disks.update(disk));
        before != zone
    }

    /// Starts or cancels a drain. A start is refused if a locker needs the disk's node.
    pub fn drain_disk(&mut self) -> bool {
        let disk = format!("{:x}", self.any(&DISKS).0);
        let drain: bool = self.rng.random();
        let result = self.world.change::<()>(change::DrainDisk { disk, drain }.into());
        result.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Invalid)).is_ok() && drain
    }

    pub fn change_reservation(&mut self) -> bool {
        let locker = self.any(&["l", RIVAL]);
        let result = self.world.reserve(locker, self.rng.random_range(1..90));
        result.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::NoFreeSlots)).is_ok()
    }

    /// Lets every job run and every disk obey, until no capability or session can be left.
    fn settle(&mut self, when: &str) {
        for _ in 0..3 {
            self.world.act::<()>(Action::Tick(5 * READ_MS)).unwrap();
            while self.run_due_jobs() {
                invariants::assert_hold(&self.world.records, when);
            }
            for disk in DISKS {
                while self.obey_orders(disk) {}
            }
        }
    }

    /// Deletes everything, and checks that nothing is left on the disks or in the state.
    pub fn assert_nothing_leaks(mut self, when: &str) {
        for name in ["l", RIVAL] {
            let delete = change::DeleteLocker { name: name.into(), force: true };
            self.world.change::<()>(delete.into()).unwrap();
        }
        self.settle(when);
        if self.has_restored {
            self.clean_up_after_restore();
            self.settle(when);
        }
        assert!(self.disks.copies.is_empty(), "{when}: leaked {:?}", self.disks.copies);
        // The latest scrub's report is kept for good.
        self.world.records.remove(&vec![crate::keyspace::SCRUB.tag]);
        self.world.assert_no_record_is_left();
    }
}
