//! Every process is killed in the middle of writes.

use berth_e2e::{Cluster, Setup};

use crate::fixture::start;
use crate::load::{Ledger, Load};

/// Kills and restarts the cluster under load, once for each of `rounds`, when `is_ripe`.
async fn survive_kills(setup: Setup, rounds: &[usize], is_ripe: impl Fn(&Cluster) -> bool) {
    let (mut cluster, _, mut locker) = start(setup.disk_size("128Mi")).await;
    let mut ledger = Ledger::default();
    for steps in rounds {
        let load = Load::resume(&locker, ledger);
        load.advance(*steps).await;
        while !is_ripe(&cluster) {
            load.advance(20).await;
        }
        cluster.kill();
        ledger = load.abort().await;
        cluster.restart();
        locker = cluster.client().await.locker("data");
        ledger.verify(&locker).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_answered_write_survives_and_none_is_half_there() {
    survive_kills(Setup::new(), &[5, 90, 33], |_| true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn answered_writes_survive_on_three_members_whose_logs_were_purged() {
    let setup = Setup::new().metadata(3).env("BERTH_SNAPSHOT_AFTER", "200");
    survive_kills(setup, &[150, 110], |cluster| cluster.metadata.iter().all(has_purged)).await;
}

pub fn has_purged(member: &berth_e2e::Server) -> bool {
    member.metric(r#"berth_metadata_log_index{position="purged"}"#) > Some(0.0)
}
