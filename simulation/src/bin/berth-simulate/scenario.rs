//! One run: the cluster starts, faults strike while clients work, the cluster heals, and in some
//! runs its metadata is then lost and restored.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use berth_client::Client;
use berth_simulation::checks::{
    Backup, check_archive, check_clones_outlive_source, check_due_objects_expire, check_healed,
    check_nothing_leaks, check_repair_adds_copies, check_transitions_end_on_hdd,
    check_zones_share_copies, create_locker, set_replicas, write_split_objects, write_without_zone,
};
use berth_simulation::{Aging, Archive, LOCKER, Role, Workload};
use berth_world::Sabotage;
use rand::seq::IndexedRandom;
use rand::{random, random_range};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::Outcome;
use crate::cluster::{
    CLIENTS, Cluster, DISKS, Host, MEMBERS, NODES, TICK, Tiers, Zones, client_config, zone_of,
};
use crate::faults::{Driver, pairs};
use crate::world::World;

/// How far a run has come. The clients run inside the simulation and the driver outside it, and
/// each tells the other through this.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Starting,
    /// The admin has made the locker.
    Faults,
    /// The driver has ended the faults.
    Healing,
    /// The admin has made a backup.
    BackedUp,
    /// The driver has emptied every member.
    MetadataLost,
    /// The admin has restored the backup, and the driver is to restart the osd-nodes.
    Restored,
}

/// What the clients and the driver share.
#[derive(Clone)]
struct Scenario {
    zones: Zones,
    restores: bool,
    /// Whether snapshots, clones and copies are made during the faults.
    shares: bool,
    /// Whether the locker is encrypted.
    encrypts: bool,
    /// With two tiers, lifecycle rules act during the faults.
    tiers: Tiers,
    /// What came of those, for the summary.
    shared: Rc<RefCell<String>>,
    phase: watch::Sender<Phase>,
    workload: Workload,
    /// The leader, as the admin last heard.
    leader: Rc<Cell<Host>>,
    /// The disks that work once the faults have ended.
    working_disks: Rc<Cell<usize>>,
}

/// Runs one seed, and gives a summary of what happened.
pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Outcome<String> {
    let scenario = Scenario {
        zones: if seed.is_multiple_of(2) { Zones::Three } else { Zones::None },
        restores: seed % 3 == 1,
        shares: seed % 4 >= 2,
        encrypts: seed % 7 >= 4,
        tiers: if seed % 5 == 3 { Tiers::Two } else { Tiers::One },
        shared: Rc::default(),
        phase: watch::Sender::new(Phase::Starting),
        workload: Workload::default(),
        leader: Rc::new(Cell::new(MEMBERS[0])),
        working_disks: Rc::new(Cell::new(DISKS.len())),
    };
    let sim = turmoil::Builder::new()
        .rng_seed(seed)
        .tick_duration(TICK)
        .max_message_latency(TICK * 2)
        .tcp_capacity(4096)
        .simulation_duration(Duration::from_secs(900))
        .build();
    let mut cluster = Cluster::start(sim, World::enter(sabotage), scenario.zones, scenario.tiers)?;
    cluster.sim.client(CLIENTS[0], scenario.clone().admin_host());
    cluster.sim.client(CLIENTS[1], scenario.clone().second_host());
    let mut driver = Driver::new(cluster, scenario.workload.clone(), scenario.leader.clone());
    scenario.drive(&mut driver)?;
    let restored = if scenario.phase() == Phase::Restored { ", restored" } else { "" };
    let elapsed = driver.cluster.sim.elapsed();
    let shared = scenario.shared.take();
    Ok(format!("{}{shared}{restored}, in {elapsed:.0?}", scenario.workload.summary()))
}

impl Scenario {
    fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    async fn reached(&self, phase: Phase) -> Outcome {
        self.phase.subscribe().wait_for(|now| *now >= phase).await?;
        Ok(())
    }

    fn drive(&self, driver: &mut Driver) -> Outcome {
        let step_until = |driver: &mut Driver, phase| {
            while self.phase() < phase {
                driver.step()?;
            }
            Outcome::Ok(())
        };
        step_until(driver, Phase::Faults)?;
        driver.make_faults()?;
        self.working_disks.set(driver.working_disks());
        self.enter(Phase::Healing);
        if self.restores {
            step_until(driver, Phase::BackedUp)?;
            driver.empty_members()?;
            self.enter(Phase::MetadataLost);
            step_until(driver, Phase::Restored)?;
            driver.restart_nodes()?;
        }
        while !driver.step()? {}
        Ok(())
    }

    /// The first host of clients, which also has the admin who makes every check.
    async fn admin_host(self) -> Outcome {
        let mut admin = create_locker(client_config(), DISKS.len(), self.encrypts).await?;
        let mut pieces = write_split_objects(&admin, &self.workload).await?;
        if self.zones == Zones::Three {
            check_zones_share_copies(&admin).await?;
            pieces += self.write_during_outage(pieces).await?;
            check_zones_share_copies(&admin).await?;
        }
        check_repair_adds_copies(&admin, &self.workload, pieces).await?;

        let has_rules = self.tiers == Tiers::Two;
        if has_rules {
            Aging::prepare(&admin).await?;
        }

        self.enter(Phase::Faults);
        self.start_workers(&admin).await?;
        let watcher = tokio::task::spawn_local(watch_leader(admin.clone(), self.leader.clone()));
        let gather = || Archive::gather(admin.clone(), self.workload.clone());
        let archivist = self.shares.then(|| tokio::task::spawn_local(gather()));
        let age = || Aging::gather(admin.clone(), self.workload.clone());
        let ager = has_rules.then(|| tokio::task::spawn_local(age()));
        if random() {
            self.meddle(&admin).await;
        }

        self.reached(Phase::Healing).await?;
        watcher.abort();
        self.workload.stop().await;
        let archive = match archivist {
            Some(archivist) => Some(archivist.await??),
            None => None,
        };
        let aging = match ager {
            Some(ager) => Some(ager.await??),
            None => None,
        };
        while undo_meddling(&admin).await.is_err() {}
        if has_rules {
            check_due_objects_expire(&admin).await?;
        }
        let disks = self.working_disks.get();
        check_healed(&admin, &self.workload, disks).await?;
        if self.zones == Zones::Three {
            check_zones_share_copies(&admin).await?;
        }

        if let Some(archive) = &archive {
            check_archive(&admin, archive).await?;
            self.shared.replace(archive.summary());
        }
        if self.restores {
            let backup = Backup::take(client_config(), &self.workload).await?;
            self.enter(Phase::BackedUp);
            self.reached(Phase::MetadataLost).await?;
            admin = backup.restore(client_config()).await?;
            self.enter(Phase::Restored);
            backup.check_restored(&admin, &self.workload, disks).await?;
        }
        if let Some(archive) = archive {
            if self.restores {
                check_archive(&admin, &archive).await?;
            }
            check_clones_outlive_source(&admin, archive).await?;
        }
        if let Some(aging) = aging {
            aging.check(&admin).await?;
            self.shared.borrow_mut().push_str(&aging.summary());
            check_transitions_end_on_hdd(&admin, aging).await?;
        }
        Ok(check_nothing_leaks(&admin, disks).await?)
    }

    /// Cuts one zone off, writes, and brings the zone back. Gives how many pieces were written.
    async fn write_during_outage(&self, earlier_pieces: u64) -> Outcome<u64> {
        let zone = zone_of(NODES[random_range(0..NODES.len())]);
        let (inside, outside): (Vec<Host>, Vec<Host>) =
            NODES.into_iter().partition(|node| zone_of(node) == zone);
        let outside = [&outside[..], &MEMBERS, &CLIENTS].concat();
        pairs(&inside, &outside).for_each(|(node, other)| turmoil::partition(node, other));
        let pieces =
            write_without_zone(client_config(), &self.workload, zone, earlier_pieces).await?;
        pairs(&inside, &outside).for_each(|(node, other)| turmoil::repair(node, other));
        Ok(pieces)
    }

    async fn second_host(self) -> Outcome {
        self.reached(Phase::Faults).await?;
        self.start_workers(&Client::connect(client_config()).await?).await?;
        // A host's tasks end with this one, so it waits for its workers' last calls.
        self.reached(Phase::Healing).await?;
        self.workload.stop().await;
        Ok(())
    }

    /// Starts a host's two writers, which share `client`, and its reader.
    async fn start_workers(&self, client: &Client) -> Outcome {
        // The reader has its own connection, so that no writer's timeout moves it off a stale
        // leader.
        let reader = Client::connect(client_config()).await?;
        for (client, role) in
            [(client, Role::Writer), (client, Role::Writer), (&reader, Role::Reader)]
        {
            tokio::spawn(self.workload.clone().work(client.locker(LOCKER), role, random()));
        }
        Ok(())
    }

    /// Keeps draining disks and changing the replicas, so that repair drops copies and makes them
    /// again.
    async fn meddle(&self, admin: &Client) {
        while self.phase() == Phase::Faults {
            let disks = admin.status().await.map(|status| status.disks).unwrap_or_default();
            let disk = disks.choose(&mut rand::rng()).map_or("", |disk| &disk.id);
            _ = match random_range(0..6) {
                0 => admin.drain_disk(disk).await,
                1 | 2 => admin.undrain_disk(disk).await,
                _ => set_replicas(admin, random_range(2..=4)).await,
            };
            sleep(Duration::from_millis(random_range(500..4000))).await;
        }
    }
}

async fn undo_meddling(admin: &Client) -> berth_client::Result<()> {
    set_replicas(admin, 3).await?;
    for disk in admin.status().await?.disks.iter().filter(|disk| disk.draining) {
        admin.undrain_disk(&disk.id).await?;
    }
    Ok(())
}

/// Keeps `leader` up to date, so that faults can be aimed at it.
async fn watch_leader(admin: Client, leader: Rc<Cell<Host>>) {
    loop {
        let members = admin.status().await.map(|status| status.members).unwrap_or_default();
        let leads = |host: &Host| {
            members.iter().any(|member| member.leader && member.address.starts_with(host))
        };
        leader.set(MEMBERS.into_iter().find(leads).unwrap_or(leader.get()));
        sleep(Duration::from_millis(700)).await;
    }
}
