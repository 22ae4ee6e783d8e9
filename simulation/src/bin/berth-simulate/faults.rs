//! One run: the cluster starts, faults strike while clients work, and then all is put right.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::error::Error;
use std::rc::Rc;
use std::time::Duration;

use berth_client::{Client, LockerOptions};
use berth_simulation::{LOCKER, Workload, check_healed, create_locker};
use berth_world::Sabotage;
use rand::seq::IndexedRandom;
use rand::{random, random_range};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::cluster::{CLIENTS, Cluster, DISKS, MEMBERS, NODES, client_config, new_device};
use crate::world::World;

const TICK: Duration = Duration::from_millis(10);
const FAULTS_LAST: Duration = Duration::from_secs(18);
/// The superblocks lie before this. With both gone, the disk is as good as dead.
const HEAD_BYTES: u64 = 128 << 10;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;
type Host = &'static str;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Starting,
    Faults,
    Healing,
}

#[derive(Debug)]
enum Fault {
    Crash(Host),
    /// A member is told to stop, and so hands over if it leads.
    Stop(Host),
    PowerCut(Vec<Host>),
    /// Each loses what it sends to any of the others; and unless `one_way`, the reverse.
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
    MemberEmptied(Host),
}

fn any(hosts: &[Host]) -> Host {
    hosts.choose(&mut rand::rng()).expect("there are hosts")
}

fn draw(leader: Host) -> Fault {
    let (servers, all) =
        ([&MEMBERS[..], &NODES].concat(), [&MEMBERS[..], &NODES, &CLIENTS].concat());
    match random_range(0..36) {
        0..4 => Fault::Crash(any(&servers)),
        4..7 => Fault::PowerCut(vec![any(&servers)]),
        7..10 => Fault::PowerCut(servers),
        10..14 => {
            // The leader keeps one host of clients, and loses the other members.
            let (member, client) = (leader, any(&CLIENTS));
            let to = all
                .into_iter()
                .filter(|host| ![member, client].contains(host) && !NODES.contains(host))
                .collect();
            Fault::Partition { from: vec![member], to, one_way: false }
        }
        14..19 => {
            let (from, to) = all.into_iter().partition(|_| random_range(0..4) == 0);
            let (from, to) = if random() { (from, to) } else { (to, from) };
            Fault::Partition { from, to, one_way: random() }
        }
        19..23 => Fault::Delay(any(&all), any(&servers)),
        23 => Fault::WallClockJumps,
        24..26 => Fault::ClockLeaps(any(&servers)),
        26..29 => Fault::CorruptBlocks,
        29 => Fault::DiskFails,
        30 => Fault::DiskReplaced,
        31..35 => Fault::Stop(leader),
        _ => Fault::MemberEmptied(any(&MEMBERS)),
    }
}

struct Run {
    cluster: Cluster,
    workload: Workload,
    /// The faults that last, and when each ends.
    lasting: Vec<(Duration, Fault)>,
    down: BTreeSet<Host>,
    /// Until its node restarts.
    victim_failed: bool,
    emptied: bool,
    /// As a client last heard.
    leader: Rc<Cell<Host>>,
}

impl Run {
    fn step(&mut self) -> Outcome<bool> {
        let ended = self.cluster.sim.step()?;
        self.workload.violation().map_or(Ok(ended), |violation| Err(violation.into()))
    }

    fn kill(&mut self, host: Host, power_cut: bool) -> Outcome {
        self.down.insert(host);
        self.victim_failed &= host != DISKS[0];
        Ok(self.cluster.kill(host, power_cut)?)
    }

    fn strike(&mut self, fault: &Fault) -> Outcome {
        let victim = self.cluster.devices.borrow()[0].clone();
        match fault {
            Fault::Crash(host) => self.kill(host, false)?,
            Fault::Stop(host) => _ = self.cluster.stops.send(host),
            Fault::PowerCut(hosts) => {
                // Logs have writes in hand.
                *self.cluster.world.syncs_stall.lock() = true;
                (0..random_range(0..40)).try_for_each(|_| self.step().map(drop))?;
                *self.cluster.world.syncs_stall.lock() = false;
                // Devices stop in the middle of a commit.
                let devices = hosts.iter().flat_map(|host| self.cluster.devices_of(host));
                devices.for_each(|device| device.stop_after(random_range(0..3)));
                (0..random_range(0..8)).try_for_each(|_| self.step().map(drop))?;
                hosts.iter().try_for_each(|host| self.kill(host, true))?;
            }
            Fault::Partition { from, to, one_way } => {
                for (from, to) in from.iter().flat_map(|from| to.iter().map(move |to| (*from, *to)))
                {
                    if *one_way {
                        self.cluster.sim.partition_oneway(from, to)
                    } else {
                        self.cluster.sim.partition(from, to)
                    }
                }
            }
            Fault::Delay(a, b) if a != b => self.cluster.sim.set_link_latency(
                *a,
                *b,
                Duration::from_millis(random_range(100..2500)),
            ),
            Fault::WallClockJumps => {
                *self.cluster.world.wall_clock_ms.lock() = random_range(0..4_000_000_000_000)
            }
            Fault::ClockLeaps(host) => {
                _ = self
                    .cluster
                    .leaps
                    .send((host, Duration::from_millis(random_range(500..90_000))))
            }
            // A flipped bit on a disk with no superblock is another's data, and is rightly refused.
            Fault::CorruptBlocks if !victim.written().contains(&0) => {}
            Fault::CorruptBlocks => {
                for page in victim
                    .written()
                    .into_iter()
                    .filter(|page| *page >= HEAD_BYTES && random_range(0..10) == 0)
                {
                    victim.corrupt(page + random_range(0..512), |bytes| {
                        bytes[0] ^= 1 << random_range(0..8)
                    });
                }
            }
            Fault::DiskFails => {
                victim.stop_after(0);
                self.victim_failed = true;
            }
            Fault::DiskReplaced => {
                self.kill(DISKS[0], false)?;
                self.cluster.devices.borrow_mut()[0] = new_device();
            }
            Fault::MemberEmptied(host) if !std::mem::replace(&mut self.emptied, true) => {
                self.down.insert(host);
                self.cluster.empty(host)?;
            }
            Fault::Delay(..) | Fault::MemberEmptied(_) => {}
        }
        Ok(())
    }

    fn undo(&mut self, fault: Fault) -> Outcome {
        let fault = match fault {
            Fault::Stop(host) if !self.down.contains(host) => {
                self.kill(host, false)?;
                Fault::Crash(host)
            }
            other => other,
        };
        let sim = &mut self.cluster.sim;
        let hosts = match fault {
            Fault::Crash(host) | Fault::MemberEmptied(host) => vec![host],
            Fault::PowerCut(hosts) => hosts,
            Fault::DiskReplaced => vec![DISKS[0]],
            Fault::Partition { from, to, .. } => {
                from.iter().for_each(|from| to.iter().for_each(|to| sim.repair(*from, *to)));
                Vec::new()
            }
            Fault::Delay(a, b) if a != b => {
                sim.set_link_latency(a, b, TICK / 2);
                Vec::new()
            }
            _ => Vec::new(),
        };
        hosts.into_iter().filter(|host| self.down.remove(host)).for_each(|host| sim.bounce(host));
        Ok(())
    }

    fn make_faults(&mut self) -> Outcome {
        let began = self.cluster.sim.elapsed();
        let mut next = began + Duration::from_millis(800);
        while self.cluster.sim.elapsed() < began + FAULTS_LAST {
            self.step()?;
            let now = self.cluster.sim.elapsed();
            let ended: Vec<_> = self.lasting.extract_if(.., |(end, _)| *end <= now).collect();
            ended.into_iter().try_for_each(|(_, fault)| self.undo(fault))?;
            if now >= next {
                let fault = draw(self.leader.get());
                let lasts = Duration::from_millis(random_range(match &fault {
                    Fault::PowerCut(_) => 50..1000,
                    // Long enough for an election, and for writers to find its winner.
                    Fault::Partition { from, .. } if from == &[self.leader.get()] => 5000..10_000,
                    _ => 50..6500,
                }));
                tracing::info!(?now, ?fault, ?lasts);
                self.strike(&fault)?;
                self.lasting.push((now + lasts, fault));
                next = now
                    + Duration::from_millis(if random() {
                        random_range(0..1000)
                    } else {
                        random_range(2000..6000)
                    });
            }
        }
        std::mem::take(&mut self.lasting).into_iter().try_for_each(|(_, fault)| self.undo(fault))
    }
}

/// An admin who keeps changing their mind, so that repair drops copies and makes them again.
async fn meddle(client: &Client, phase: &watch::Receiver<Phase>) {
    while *phase.borrow() == Phase::Faults {
        let disks = client.status().await.map(|status| status.disks).unwrap_or_default();
        let disk = disks.choose(&mut rand::rng()).map(|disk| disk.id.clone()).unwrap_or_default();
        _ = match random_range(0..6) {
            0 => client.drain_disk(&disk).await,
            1 | 2 => client.undrain_disk(&disk).await,
            _ => client
                .update_locker(LOCKER, LockerOptions::new().replicas(random_range(2..=4)))
                .await
                .map(drop),
        };
        sleep(Duration::from_millis(random_range(500..4000))).await;
    }
}

async fn watch_leader(client: Client, leader: Rc<Cell<Host>>) {
    loop {
        let members = client.status().await.map(|status| status.members).unwrap_or_default();
        let leads = |host: &Host| {
            members.iter().any(|member| member.leader && member.address.starts_with(host))
        };
        leader.set(MEMBERS.into_iter().find(leads).unwrap_or(leader.get()));
        sleep(Duration::from_millis(700)).await;
    }
}

async fn put_right(client: &Client) -> berth_client::Result<()> {
    client.update_locker(LOCKER, LockerOptions::new().replicas(3)).await?;
    for disk in client.status().await?.disks.iter().filter(|disk| disk.draining) {
        client.undrain_disk(&disk.id).await?;
    }
    Ok(())
}

pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Outcome<String> {
    let mut builder = turmoil::Builder::new();
    builder
        .rng_seed(seed)
        .tick_duration(TICK)
        .max_message_latency(TICK * 2)
        .tcp_capacity(4096)
        .simulation_duration(Duration::from_secs(900));
    let (mut cluster, workload) =
        (Cluster::start(builder.build(), World::enter(sabotage))?, Workload::default());
    let (phase, working_disks) =
        (watch::Sender::new(Phase::Starting), Rc::new(Cell::new(DISKS.len())));
    let leader = Rc::new(Cell::new(MEMBERS[0]));
    for host in CLIENTS {
        let leader = leader.clone();
        let (workload, announcer, mut phase, disks) =
            (workload.clone(), phase.clone(), phase.subscribe(), working_disks.clone());
        cluster.sim.client(host, async move {
            let client = match host == CLIENTS[0] {
                true => create_locker(client_config(), DISKS.len())
                    .await
                    .inspect(|_| _ = announcer.send(Phase::Faults))?,
                false => {
                    phase.wait_for(|phase| *phase >= Phase::Faults).await?;
                    Client::connect(client_config()).await?
                }
            };
            // The reader has its own connection, which no writer's timeout moves off a stale leader.
            let reader = Client::connect(client_config()).await?;
            for (client, writes) in [(&client, true), (&client, true), (&reader, false)] {
                tokio::spawn(workload.clone().work(client.locker(LOCKER), random(), writes));
            }
            if host != CLIENTS[0] {
                // The host's tasks end with this one.
                phase.wait_for(|phase| *phase == Phase::Healing).await?;
                workload.stop().await;
                return Ok(());
            }
            tokio::task::spawn_local(watch_leader(client.clone(), leader));
            if random() {
                meddle(&client, &phase).await;
            }
            phase.wait_for(|phase| *phase == Phase::Healing).await?;
            workload.stop().await;
            while put_right(&client).await.is_err() {}
            Ok(check_healed(&client, &workload, disks.get()).await?)
        });
    }
    let mut run = Run {
        cluster,
        workload,
        lasting: Vec::new(),
        down: BTreeSet::new(),
        victim_failed: false,
        emptied: false,
        leader,
    };
    while *phase.borrow() == Phase::Starting {
        run.step()?;
    }
    run.make_faults()?;
    working_disks.set(DISKS.len() - usize::from(run.victim_failed));
    phase.send_replace(Phase::Healing);
    while !run.step()? {}
    Ok(format!("{} in {:.0?}", run.workload.summary(), run.cluster.sim.elapsed()))
}
