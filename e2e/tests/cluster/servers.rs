//! What an operator sees of a server: its pages, and how it stops.

use berth_e2e::{Server, Setup, Signal, until, until_blocking};

use crate::fixture::start;
use crate::load::Load;

fn status(server: &Server, path: &str) -> Option<u16> {
    server.page(path).map(|(status, _)| status)
}

#[tokio::test]
async fn each_server_shows_its_health_and_metrics() {
    let (cluster, _, locker) = start(Setup::new()).await;
    for server in cluster.metadata.iter().chain(&cluster.osds) {
        let statuses =
            ["/healthz", "/readyz", "/metrics", "/other"].map(|path| status(server, path));
        assert_eq!(statuses, [200, 200, 200, 404].map(Some));
    }
    locker.object("a").put("12345").await.unwrap();
    let leader = &cluster.metadata[0];
    let osd = &cluster.osds[0];
    for (server, series, wanted) in [
        (leader, "berth_metadata_leader", 1.0),
        (leader, r#"berth_disks{state="up"}"#, 3.0),
        (leader, r#"berth_locker_used_bytes{locker="data"}"#, 5.0),
        (osd, r#"berth_osd_bytes_total{direction="write"}"#, 5.0),
        (osd, "berth_disk_pieces", 1.0),
    ] {
        let shown = async || server.metric(series) == Some(wanted);
        until(&format!("{series} is {wanted}"), shown).await;
    }
}

#[test]
fn without_a_leader_servers_are_healthy_and_not_ready() {
    let mut cluster = Setup::new().metadata(3).osds(1).start();
    cluster.kill();
    cluster.metadata[0].spawn();
    cluster.osds[0].spawn();
    for server in [&cluster.metadata[0], &cluster.osds[0]] {
        until_blocking("it is healthy", || status(server, "/healthz") == Some(200));
        until_blocking("it is not ready", || status(server, "/readyz") == Some(503));
    }
    cluster.metadata[1].start();
    cluster.osds[0].wait_until_ready();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_stops_cleanly_on_sigterm_under_load() {
    let (mut cluster, _, locker) = start(Setup::new()).await;
    let load = Load::start(&locker);
    for server in [&mut cluster.metadata[0], &mut cluster.osds[0]] {
        // Started from here, it has an exit status to see.
        server.start();
        load.advance(20).await;
        assert_eq!(server.stop().unwrap().code(), Some(0));
        server.start();
        load.advance(20).await;
    }
    load.finish().await.verify(&locker).await;
}

#[tokio::test]
async fn dev_stops_its_servers_on_ctrl_c_and_keeps_the_data() {
    let (mut cluster, _, locker) = start(Setup::new()).await;
    locker.object("a").put("kept").await.unwrap();
    for signal in [Signal::INT, Signal::TERM] {
        assert_eq!(cluster.stop(signal).unwrap().code(), Some(0));
        assert!(cluster.metadata.iter().chain(&cluster.osds).all(|s| s.process().has_ended()));
        cluster.restart();
        assert_eq!(locker.object("a").get().await.unwrap(), "kept");
    }
}
