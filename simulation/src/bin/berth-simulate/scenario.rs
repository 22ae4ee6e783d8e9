//! One run: the cluster starts, faults strike while clients work, the cluster heals, and in some
//! runs its metadata is then lost and restored.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use berth_client::Client;
use berth_simulation::checks::{
    Backup, check_archive, check_clones_outlive_source, check_cold_pieces_are_coded,
    check_due_objects_expire, check_healed, check_nothing_leaks, check_pieces_follow_locker,
    check_repair_adds_copies, check_replicas_become_shards, check_transitions_end_on_hdd,
    check_write_survives_node, check_zones_share_copies, create_locker, write_split_objects,
    write_without_zone,
};
use berth_simulation::{Aging, Archive, Coding, Counts, Inspector, LOCKER, Role, Workload};
use berth_world::Sabotage;
use rand::{random, random_range};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::Outcome;
use crate::cluster::{
    CLIENTS, Cluster, Host, MEMBERS, NODES, TICK, Tiers, Zones, client_config, disks_for,
    inspector, zone_of,
};
use crate::faults::{Driver, pairs};
use crate::meddling::{Meddling, any_scheme, undrain_all};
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
    coding: Coding,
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
    let coding = if seed % 8 < 4 { Coding::On } else { Coding::Off };
    let disks = disks_for(coding);
    let scenario = Scenario {
        coding,
        zones: if seed.is_multiple_of(2) { Zones::Three } else { Zones::None },
        restores: seed % 3 == 1,
        shares: seed % 4 >= 2,
        encrypts: seed % 7 >= 4,
        tiers: if seed % 5 == 3 { Tiers::Two } else { Tiers::One },
        shared: Rc::default(),
        phase: watch::Sender::new(Phase::Starting),
        workload: Workload::new(coding),
        leader: Rc::new(Cell::new(MEMBERS[0])),
        working_disks: Rc::new(Cell::new(disks.len())),
    };
    let sim = turmoil::Builder::new()
        .rng_seed(seed)
        .tick_duration(TICK)
        .max_message_latency(TICK * 2)
        .tcp_capacity(4096)
        .simulation_duration(Duration::from_secs(900))
        .build();
    let mut cluster =
        Cluster::start(sim, World::enter(sabotage), disks, scenario.zones, scenario.tiers)?;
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

    /// Makes the locker, and checks what can be predicted only before the faults.
    async fn set_up(&self, inspector: &Inspector) -> Outcome<Client> {
        let disks = disks_for(self.coding).len();
        let admin = create_locker(client_config(), disks, self.encrypts, self.coding).await?;
        let mut pieces = write_split_objects(&admin, &self.workload).await?;
        if self.zones == Zones::Three {
            check_zones_share_copies(&admin).await?;
            pieces += self.write_during_outage(pieces).await?;
            check_zones_share_copies(&admin).await?;
        }
        check_repair_adds_copies(&admin, &self.workload, pieces).await?;
        if self.coding == Coding::On {
            check_replicas_become_shards(&admin, &self.workload, inspector, any_scheme()).await?;
            self.lose_node_after_write().await?;
        }
        Ok(admin)
    }

    /// The first host of clients, which also has the admin who makes every check.
    async fn admin_host(self) -> Outcome {
        let inspector = inspector()?;
        let mut admin = self.set_up(&inspector).await?;
        let is_coded = self.coding == Coding::On;
        let has_rules = self.tiers == Tiers::Two;
        if has_rules {
            Aging::prepare(&admin).await?;
        }
        if has_rules && is_coded {
            Aging::set_cold_scheme(&admin, Some(Aging::last_cold_scheme())).await?;
        }
        let before_faults = inspector.counts();

        self.enter(Phase::Faults);
        self.start_workers(&admin).await?;
        let watcher = tokio::task::spawn_local(watch_leader(admin.clone(), self.leader.clone()));
        let gather = || Archive::gather(admin.clone(), self.workload.clone());
        let archivist = self.shares.then(|| tokio::task::spawn_local(gather()));
        let age = || Aging::gather(admin.clone(), self.workload.clone());
        let ager = has_rules.then(|| tokio::task::spawn_local(age()));
        let inspect = || inspector.clone().watch(admin.locker(LOCKER));
        let inspection = is_coded.then(|| tokio::task::spawn_local(inspect()));
        let meddling = Meddling::draw(self.coding, self.tiers);
        meddling.run(&admin, || self.phase() == Phase::Faults).await;

        self.reached(Phase::Healing).await?;
        watcher.abort();
        inspection.inspect(|task| task.abort());
        let amid_faults = inspector.counts().conversions - before_faults.conversions;
        self.workload.stop().await;
        let archive = match archivist {
            Some(archivist) => Some(archivist.await??),
            None => None,
        };
        let aging = match ager {
            Some(ager) => Some(ager.await??),
            None => None,
        };
        while undrain_all(&admin).await.is_err() {}
        // A piece that a clone shares may keep the clone's form, until the two agree.
        if is_coded && !self.shares {
            check_pieces_follow_locker(&admin, &inspector).await?;
        }
        while meddling.set_last_forms(&admin).await.is_err() {}
        if has_rules {
            check_due_objects_expire(&admin).await?;
        }
        let disks = self.working_disks.get();
        check_healed(&admin, &self.workload, disks).await?;
        check_pieces_follow_locker(&admin, &inspector).await?;
        if is_coded {
            self.note_coding(inspector.counts(), amid_faults)?;
        }
        if self.zones == Zones::Three {
            check_zones_share_copies(&admin).await?;
        }

        if let Some(archive) = &archive {
            check_archive(&admin, archive).await?;
            self.shared.borrow_mut().push_str(&archive.summary());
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
            if is_coded {
                check_cold_pieces_are_coded(&admin, &inspector).await?;
            }
        }
        Ok(check_nothing_leaks(&admin, disks).await?)
    }

    /// Adds the counts to the summary. A coded run with no shards or conversions has tested neither.
    fn note_coding(&self, Counts { coded, conversions }: Counts, amid_faults: u64) -> Outcome {
        let mut counts = format!(" coded={coded} conversions={conversions}");
        if coded == 0 || conversions == 0 {
            return Err(format!("a coded run has only{counts}").into());
        }
        if amid_faults > 0 {
            counts += &format!(" amid-faults={amid_faults}");
        }
        self.shared.borrow_mut().push_str(&counts);
        Ok(())
    }

    /// Cuts one node off as a large write is answered, until that has been read without it.
    async fn lose_node_after_write(&self) -> Outcome {
        let lost = [NODES[random_range(0..NODES.len())]];
        let mut others = [&NODES[..], &MEMBERS, &CLIENTS].concat();
        others.retain(|host| !lost.contains(host));
        let lose =
            || pairs(&lost, &others).for_each(|(node, other)| turmoil::partition(node, other));
        check_write_survives_node(client_config(), &self.workload, lose).await?;
        pairs(&lost, &others).for_each(|(node, other)| turmoil::repair(node, other));
        Ok(())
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
