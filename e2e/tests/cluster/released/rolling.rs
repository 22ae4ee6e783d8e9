//! A released cluster is upgraded under load, goes back, goes forward again, and is finished.

use std::path::Path;

use berth_client::{Client, Safety};
use berth_e2e::{Cluster, Server, built, until};

use super::old_berth;
use super::traffic::Traffic;
use crate::fixture::{
    fails_with, json, leader, start, succeeds, three_members, until_disks_up, until_safety,
    until_three_vote,
};
use crate::stored::{self, LOCKERS};

struct Upgrade {
    cluster: Cluster,
    client: Client,
    traffic: Traffic,
}

fn replace(server: &mut Server, program: &Path) {
    server.stop();
    server.set_program(program);
    server.start();
}

impl Upgrade {
    async fn replace_member(&mut self, index: usize, program: &Path) {
        self.traffic.advance().await;
        replace(&mut self.cluster.metadata[index], program);
        until_three_vote(&self.client).await;
    }

    async fn replace_node(&mut self, index: usize, program: &Path) {
        self.traffic.advance().await;
        replace(&mut self.cluster.osds[index], program);
        until_disks_up(&self.client, 3).await;
        until_safety(&self.client, Safety::Safe).await;
    }

    async fn replace_gateway(&mut self, index: usize, program: &Path) {
        self.traffic.use_gateway(&self.cluster.gateways[1 - index]);
        replace(&mut self.cluster.gateways[index], program);
        self.traffic.use_gateway(&self.cluster.gateways[index]);
        self.traffic.advance().await;
    }

    /// The third member is kept behind in the log, so that only `wanted` can win the election.
    async fn force_lead(&mut self, wanted: usize) {
        loop {
            let old = leader(&self.cluster, &self.client).await;
            if old == wanted {
                return self.traffic.advance().await;
            }
            let third = 3 - old - wanted;
            self.cluster.metadata[third].stop();
            self.traffic.advance().await;
            self.cluster.metadata[old].stop();
            self.cluster.metadata[third].start();
            self.cluster.metadata[old].start();
            until_three_vote(&self.client).await;
        }
    }

    /// Replaces every server with `program`. While the members are mixed, each build leads in turn,
    /// once among a majority of its own and once among the other's.
    async fn roll(&mut self, program: &Path) {
        self.replace_member(0, program).await;
        self.force_lead(1).await;
        self.replace_node(0, program).await;
        self.replace_gateway(0, program).await;
        self.name_who_is_behind();
        self.force_lead(0).await;
        self.replace_node(1, program).await;
        self.name_who_is_behind();

        self.replace_member(1, program).await;
        self.force_lead(2).await;
        self.replace_gateway(1, program).await;
        self.force_lead(1).await;
        self.replace_node(2, program).await;
        self.replace_member(2, program).await;
        self.traffic.advance().await;
    }

    /// For when member 0 runs one build, and the others the other.
    fn name_who_is_behind(&self) {
        let status = json(&self.cluster, &["upgrade", "status"]);
        let supports = |index: usize| status["servers"][index]["supports"].as_u64().unwrap();
        assert_eq!((status["active"].as_u64(), supports(0) + supports(1)), (Some(1), 3));
        let old = self.cluster.metadata[usize::from(supports(1) == 1)].address();
        fails_with(&self.cluster, &["upgrade", "finish"], &format!("{old} supports version 1"));
    }

    /// Each member's state has been made in part by either build, and at other places in the log.
    async fn until_checksums_agree(&self) {
        for member in &self.cluster.metadata {
            let index = |position| {
                member.metric(&format!(r#"berth_metadata_log_index{{position="{position}"}}"#))
            };
            let applied = index("applied");
            until("the members' states agree", async || index("confirmed") > applied).await;
        }
    }
}

/// Starts the released build in a server's place, which must end with these words.
fn refuses_the_old_build(server: &mut Server, words: &str) {
    server.stop();
    server.set_program(&old_berth());
    server.spawn();
    assert!(!server.wait().unwrap().success());
    assert!(server.log().contains(words), "{}", server.log());
    server.set_program(&built());
    server.start();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released build: run e2e/released/test"]
async fn a_released_cluster_goes_forward_back_and_forward_under_load_and_is_finished() {
    // Snapshots are written and purged by both builds, and read by the other.
    let setup = three_members().disk_size("512Mi").env("BERTH_SNAPSHOT_AFTER", "2000");
    let (mut cluster, client, locker) = start(setup.program(old_berth())).await;
    cluster.add_gateway().start();
    for name in LOCKERS {
        stored::making::fill(&cluster, name).await;
    }
    let traffic = Traffic::start(&cluster, &locker);
    cluster.set_program(&built());
    let mut upgrade = Upgrade { cluster, client, traffic };

    upgrade.roll(&built()).await;
    upgrade.until_checksums_agree().await;
    upgrade.roll(&old_berth()).await;
    upgrade.roll(&built()).await;

    upgrade.replace_node(0, &old_berth()).await;
    let node = upgrade.cluster.osds[0].address();
    fails_with(&upgrade.cluster, &["upgrade", "finish"], &format!("{node} supports version 1"));
    upgrade.replace_node(0, &built()).await;
    // A gateway is a client, so an old one neither holds the upgrade back nor is shut out by it.
    upgrade.replace_gateway(0, &old_berth()).await;
    assert_eq!(succeeds(&upgrade.cluster, &["upgrade", "finish"]), "version 2 is active\n");
    upgrade.traffic.advance().await;

    refuses_the_old_build(&mut upgrade.cluster.osds[0], "the cluster is at version 2");
    upgrade.force_lead(1).await;
    refuses_the_old_build(&mut upgrade.cluster.metadata[0], "has format 2");
    upgrade.until_checksums_agree().await;
    let Upgrade { mut cluster, client, traffic } = upgrade;
    traffic.verify().await;
    until_safety(&client, Safety::Safe).await;

    stored::check(&cluster, &LOCKERS[..1]).await;
    succeeds(&cluster, &["backup", "new.backup"]);
    cluster.set_program(&old_berth());
    stored::check(&cluster, &LOCKERS[1..]).await;
    succeeds(&cluster, &["status"]);
    fails_with(&cluster, &["restore", "new.backup"], "the backup has format 2");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released build: run e2e/released/test"]
async fn a_cluster_that_is_founded_with_an_old_member_starts_at_its_version() {
    let mut cluster = three_members().osds(1).start();
    let (client, backup) = (cluster.client().await, cluster.scratch().join("new.backup"));
    cluster.set_program(&old_berth());
    succeeds(&cluster, &["backup", backup.to_str().unwrap()]);
    client.close().await;
    cluster.kill();
    for (index, member) in cluster.metadata.iter_mut().enumerate() {
        std::fs::remove_dir_all(member.dir().join("data")).unwrap();
        // The first member founds the cluster, and leads it.
        member.set_program(&if index == 2 { old_berth() } else { built() });
        member.spawn();
    }
    cluster.metadata.iter().for_each(Server::wait_until_ready);
    assert_eq!(cluster.client().await.upgrade_status().await.unwrap().active, 1);

    // The released CLI calls every backup version 1, so only the servers can tell.
    fails_with(&cluster, &["restore", backup.to_str().unwrap()], "the backup needs version 2");
    assert!(cluster.metadata.iter().all(|member| !member.process().has_ended()));
}
