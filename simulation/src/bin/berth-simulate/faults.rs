//! The faults: how each is drawn, how it strikes, and how it ends.

mod member_storage;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use berth_simulation::Workload;
use rand::seq::IndexedRandom;
use rand::{random, random_range};

use self::member_storage::StorageFault;
use crate::Outcome;
use crate::cluster::{
    CLIENTS, Cluster, DISKS, Host, MEMBERS, NODES, TICK, VICTIM, disk_path, zone_of,
};

const FAULTS_LAST: Duration = Duration::from_secs(18);
/// The superblocks lie before this. With both gone, the disk is as good as dead.
const HEAD_BYTES: u64 = 128 << 10;
const VICTIM_NODE: Host = DISKS[VICTIM];

#[derive(Debug)]
enum Fault {
    Crash(Host),
    /// A member is told to stop, and so hands over if it leads.
    Stop(Host),
    PowerCut(Vec<Host>),
    /// Each of `from` loses what it sends to any of `to`. Unless `one_way`, the reverse is lost
    /// too.
    Partition {
        from: Vec<Host>,
        to: Vec<Host>,
        one_way: bool,
    },
    Delay(Host, Host),
    WallClockJumps,
    ClockLeaps(Host),
    CorruptBlocks,
    DiskFails,
    DiskReplaced,
    /// The disk with this index takes up to this long over each request.
    DiskSlows(usize, Duration),
    MemberEmptied(Host),
    MemberStorage(StorageFault),
}

fn any(hosts: &[Host]) -> Host {
    hosts.choose(&mut rand::rng()).expect("there are hosts")
}

fn random_ms(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(random_range(range))
}

impl Fault {
    fn draw(leader: Host, disks: usize) -> Self {
        if rand::random_ratio(1, 10) {
            return Self::DiskSlows(random_range(0..disks), random_ms(100..3000));
        }
        if rand::random_ratio(1, 7) {
            return Self::MemberStorage(StorageFault::draw());
        }
        let servers = [&MEMBERS[..], &NODES].concat();
        let all = [&servers[..], &CLIENTS].concat();
        match random_range(0..37) {
            0..4 => Self::Crash(any(&servers)),
            4..7 => Self::PowerCut(vec![any(&servers)]),
            7..10 => Self::PowerCut(servers),
            10..14 => {
                // The leader keeps the osd-nodes and one host of clients, and loses the other
                // members.
                let client = any(&CLIENTS);
                let is_lost =
                    |host: &Host| ![leader, client].contains(host) && !NODES.contains(host);
                let to = all.into_iter().filter(is_lost).collect();
                Self::Partition { from: vec![leader], to, one_way: false }
            }
            14..19 => {
                let (few, many) = all.into_iter().partition(|_| random_range(0..4) == 0);
                let (from, to) = if random() { (few, many) } else { (many, few) };
                Self::Partition { from, to, one_way: random() }
            }
            19..23 => Self::Delay(any(&all), any(&servers)),
            23 => Self::WallClockJumps,
            24..26 => Self::ClockLeaps(any(&servers)),
            26..29 => Self::CorruptBlocks,
            29 => Self::DiskFails,
            30 => Self::DiskReplaced,
            31..35 => Self::Stop(leader),
            35 => {
                // A whole zone is cut off from all other hosts.
                let zone = zone_of(any(&NODES));
                let in_zone = |host: &Host| NODES.contains(host) && zone_of(host) == zone;
                let (from, to) = all.into_iter().partition(in_zone);
                Self::Partition { from, to, one_way: false }
            }
            _ => Self::MemberEmptied(any(&MEMBERS)),
        }
    }

    fn duration(&self, leader: Host) -> Duration {
        random_ms(match self {
            Self::PowerCut(_) => 50..1000,
            // This is long enough for an election, and for writers to find its winner.
            Self::Partition { from, .. } if from == &[leader] => 5000..10_000,
            _ => 50..6500,
        })
    }
}

/// Advances the simulation, and breaks the cluster.
pub struct Driver {
    pub cluster: Cluster,
    workload: Workload,
    /// The leader, as a client last heard.
    leader: Rc<Cell<Host>>,
    down: BTreeSet<Host>,
    /// The victim disk has failed, and stays so until its node restarts.
    victim_failed: bool,
    /// Only one member is ever emptied, as a second could lose what a majority had promised.
    member_emptied: bool,
}

impl Driver {
    pub fn new(cluster: Cluster, workload: Workload, leader: Rc<Cell<Host>>) -> Self {
        let down = BTreeSet::new();
        Self { cluster, workload, leader, down, victim_failed: false, member_emptied: false }
    }

    /// Advances by one tick, and says whether the clients have ended.
    pub fn step(&mut self) -> Outcome<bool> {
        let ended = self.cluster.sim.step()?;
        self.workload.violation().map_or(Ok(ended), |violation| Err(violation.into()))
    }

    fn step_times(&mut self, ticks: u32) -> Outcome {
        (0..ticks).try_for_each(|_| self.step().map(drop))
    }

    pub fn working_disks(&self) -> usize {
        self.cluster.disks.len() - usize::from(self.victim_failed)
    }

    /// Lets random faults strike for [`FAULTS_LAST`], and then ends those that can be ended.
    pub fn make_faults(&mut self) -> Outcome {
        let began = self.cluster.sim.elapsed();
        let mut next = began + Duration::from_millis(800);
        // The faults that have struck, each with the time at which it ends.
        let mut lasting: Vec<(Duration, Fault)> = Vec::new();
        while self.cluster.sim.elapsed() < began + FAULTS_LAST {
            self.step()?;
            let now = self.cluster.sim.elapsed();
            for (_, fault) in lasting.extract_if(.., |(end, _)| *end <= now) {
                self.undo(fault)?;
            }
            if now >= next {
                let fault = Fault::draw(self.leader.get(), self.cluster.disks.len());
                let lasts = fault.duration(self.leader.get());
                tracing::info!(?now, ?fault, ?lasts);
                self.strike(&fault)?;
                lasting.push((now + lasts, fault));
                next = now + random_ms(if random() { 0..1000 } else { 2000..6000 });
            }
        }
        lasting.into_iter().try_for_each(|(_, fault)| self.undo(fault))?;
        // A disk fails at its next write. If none has come, its node cannot know of the fault.
        if self.victim_failed && self.cluster.victim().probe().is_ok() {
            self.cluster.victim().resume();
            self.victim_failed = false;
        }
        Ok(())
    }

    /// Starts every member again with an empty directory, so that they found a new cluster.
    pub fn empty_members(&mut self) -> Outcome {
        MEMBERS.into_iter().try_for_each(|member| self.cluster.empty(member))?;
        MEMBERS.into_iter().for_each(|member| self.cluster.sim.bounce(member));
        Ok(())
    }

    /// Restarts every osd-node. A disk that has failed stays failed.
    pub fn restart_nodes(&mut self) -> Outcome {
        for node in NODES {
            self.cluster.crash(node)?;
            self.cluster.sim.bounce(node);
        }
        if self.victim_failed {
            self.cluster.victim().stop_after(0);
        }
        Ok(())
    }

    fn note_down(&mut self, host: Host) {
        self.down.insert(host);
        self.victim_failed &= host != VICTIM_NODE;
    }

    fn crash(&mut self, host: Host) -> Outcome {
        self.note_down(host);
        Ok(self.cluster.crash(host)?)
    }

    fn restart(&mut self, host: Host) {
        if self.down.remove(host) {
            self.cluster.sim.bounce(host);
        }
    }

    fn strike(&mut self, fault: &Fault) -> Outcome {
        match fault {
            Fault::MemberStorage(fault) => self.strike_storage(fault)?,
            Fault::Crash(host) => self.crash(host)?,
            Fault::Stop(host) => _ = self.cluster.stops.send(host),
            Fault::PowerCut(hosts) => self.cut_power(hosts)?,
            Fault::Partition { from, to, one_way } => {
                for (from, to) in pairs(from, to) {
                    if *one_way {
                        self.cluster.sim.partition_oneway(from, to);
                    } else {
                        self.cluster.sim.partition(from, to);
                    }
                }
            }
            Fault::Delay(a, b) if a != b => {
                self.cluster.sim.set_link_latency(*a, *b, random_ms(100..2500));
            }
            Fault::WallClockJumps => {
                *self.cluster.world.wall_clock_ms.lock() = random_range(0..4_000_000_000_000);
            }
            Fault::ClockLeaps(host) => _ = self.cluster.leaps.send((host, random_ms(500..90_000))),
            Fault::CorruptBlocks => self.corrupt_blocks(),
            Fault::DiskSlows(disk, time) => {
                self.cluster.world.slow_disks.lock().insert(disk_path(*disk), *time);
            }
            Fault::DiskFails => {
                self.cluster.victim().stop_after(0);
                self.victim_failed = true;
            }
            Fault::DiskReplaced => {
                self.crash(VICTIM_NODE)?;
                self.cluster.replace_victim();
            }
            Fault::MemberEmptied(host) if !self.member_emptied => {
                self.member_emptied = true;
                self.note_down(host);
                self.cluster.empty(host)?;
            }
            Fault::Delay(..) | Fault::MemberEmptied(_) => {}
        }
        Ok(())
    }

    fn cut_power(&mut self, hosts: &[Host]) -> Outcome {
        // Syncs stall for a while first, so that the cut finds the Raft logs with unsynced entries.
        *self.cluster.world.syncs_stall.lock() = true;
        self.step_times(random_range(0..40))?;
        *self.cluster.world.syncs_stall.lock() = false;
        // The devices stop after a few more operations, which may be in the middle of a commit.
        for device in hosts.iter().flat_map(|host| self.cluster.devices_of(host)) {
            device.stop_after(random_range(0..3));
        }
        self.step_times(random_range(0..8))?;
        for host in hosts {
            self.note_down(host);
            self.cluster.cut_power(host)?;
        }
        Ok(())
    }

    /// Flips a bit in a tenth of the victim's pages.
    fn corrupt_blocks(&self) {
        let victim = self.cluster.victim();
        let pages = victim.written();
        // On a disk that is not yet formatted, a flipped bit looks like someone else's data. The
        // node would be right to refuse that disk.
        if !pages.contains(&0) {
            return;
        }
        for page in pages {
            if page >= HEAD_BYTES && random_range(0..10) == 0 {
                let flip = |bytes: &mut [u8]| bytes[0] ^= 1 << random_range(0..8);
                victim.corrupt(page + random_range(0..512), flip);
            }
        }
    }

    fn undo(&mut self, fault: Fault) -> Outcome {
        match fault {
            Fault::Stop(host) if !self.down.contains(host) => {
                self.crash(host)?;
                self.restart(host);
            }
            Fault::Crash(host) | Fault::MemberEmptied(host) => self.restart(host),
            Fault::PowerCut(hosts) => hosts.into_iter().for_each(|host| self.restart(host)),
            Fault::MemberStorage(fault) => self.undo_storage(fault)?,
            Fault::DiskReplaced => self.restart(VICTIM_NODE),
            Fault::DiskSlows(disk, _) => {
                self.cluster.world.slow_disks.lock().remove(&disk_path(disk));
            }
            Fault::Partition { from, to, .. } => {
                pairs(&from, &to).for_each(|(from, to)| self.cluster.sim.repair(from, to));
            }
            Fault::Delay(a, b) if a != b => self.cluster.sim.set_link_latency(a, b, TICK / 2),
            _ => {}
        }
        Ok(())
    }
}

pub fn pairs<'a>(from: &'a [Host], to: &'a [Host]) -> impl Iterator<Item = (Host, Host)> + 'a {
    from.iter().flat_map(move |from| to.iter().map(move |to| (*from, *to)))
}
