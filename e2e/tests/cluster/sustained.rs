//! A disk that is fast only at first, and what a locker with a deadline is told of its bursts.

use std::net::TcpListener;
use std::time::Duration;

use berth_client::{Bursts, ErrorKind, Locker, LockerOptions, MissCause, Reservation};
use berth_e2e::{Setup, Throttle, until};
use futures_util::future::join_all;

use crate::fixture::{disks, json, loop_device, noise, refusal, start, succeeds, until_disks_up};

const DEADLINE: Duration = Duration::from_secs(2);

fn reserving(reservation: Reservation) -> LockerOptions {
    LockerOptions::new().reservation(Some(reservation))
}

async fn bursts(locker: &Locker) -> Bursts {
    locker.info().await.unwrap().bursts.unwrap()
}

#[tokio::test]
async fn admission_follows_the_rate_that_a_disk_sustains_and_remembers_it() {
    let Some(device) = loop_device() else { return };
    let setup = Setup::new().measuring().osds(1).disk_size("512Mi").devices(&device.paths);
    let (mut cluster, client, _) = start(setup).await;
    let fresh = disks(&client).await.remove(0);
    let guess = fresh.sustained_bytes_per_s.unwrap();
    assert!(fresh.sustained_is_guess);
    assert!(succeeds(&cluster, &["disk", "list"]).contains("? is a guess"));
    let reservable = client.status().await.unwrap().reservable_bytes_per_s;
    assert!(reservable < guess);
    let all = reserving(Reservation::Bandwidth(reservable));
    client.create_locker("video", all.clone()).await.unwrap();

    // Its cache is full.
    device.hold(cluster.osds[0].process().id());
    device.throttle(0, Throttle { bytes_per_s: (guess / 4).min(5_000_000), requests_per_s: 0 });
    let video = client.locker("video");
    let bytes = noise(1, 4 << 20);
    let write = async |number: u32| loop {
        video.object(number.to_string()).put(bytes.clone()).await.unwrap();
    };
    let is_learned = async || !disks(&client).await[0].sustained_is_guess;
    tokio::select! {
        _ = join_all((0..4).map(write)) => {}
        () = until("the rate is learned", is_learned) => {}
    }
    device.throttle(0, Throttle::default());
    assert!(video.info().await.unwrap().degraded.is_some());

    cluster.restart();
    until_disks_up(&client, 1).await;
    let restarted = disks(&client).await.remove(0);
    assert!(!restarted.sustained_is_guess && restarted.sustained_bytes_per_s.unwrap() < guess);
    client.update_locker("video", LockerOptions::new().reservation(None)).await.unwrap();
    assert_eq!(refusal(client.update_locker("video", all).await), ErrorKind::NoFreeSlots);

    client.measure_disk(&restarted.id).await.unwrap();
    until("the rate is a guess again", async || !is_learned().await).await;
}

#[tokio::test]
async fn a_burst_in_time_is_reported_as_met() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let ample = Reservation::Burst(1 << 20, Duration::from_secs(3600));
    client.update_locker("data", reserving(ample)).await.unwrap();
    locker.object("checkpoint").put(noise(1, 1 << 20)).await.unwrap();
    until("the burst is judged", async || bursts(&locker).await.met == 1).await;
    let shown = &json(&cluster, &["locker", "show", "data"])["bursts"];
    assert_eq!([&shown["met"], &shown["missed"], &shown["latest"][0]["bytes"]], [1, 0, 1 << 20]);
    let series = "berth_locker_bursts_total{locker=\"data\",outcome=\"met\"}";
    until("the metric shows it", async || cluster.metadata[0].metric(series) == Some(1.0)).await;
}

#[tokio::test]
async fn a_late_burst_is_reported_as_missed_with_the_cause() {
    const SIZE: usize = 16 << 20;
    let Some(device) = loop_device() else { return };
    let (cluster, client, _) = start(Setup::new().osds(1).devices(&device.paths)).await;
    client
        .create_locker("saves", reserving(Reservation::Burst(SIZE as u64, DEADLINE)))
        .await
        .unwrap();
    let locker = client.locker("saves");
    device.hold(cluster.osds[0].process().id());
    device.throttle(0, Throttle { bytes_per_s: 2_000_000, requests_per_s: 0 });
    locker.object("checkpoint").put(noise(1, SIZE)).await.unwrap();

    let is_whole = async || bursts(&locker).await.latest.iter().any(|it| it.bytes == SIZE as u64);
    until("the burst is judged", is_whole).await;
    let Bursts { met, missed, latest, .. } = bursts(&locker).await;
    assert_eq!((met, missed, latest[0].cause), (0, 1, Some(MissCause::Overbooked)));
    let said = succeeds(&cluster, &["locker", "show", "saves"]);
    assert!(said.contains("0 met, 1 missed") && said.contains("the disks gave less"), "{said}");
    let series = "berth_locker_bursts_total{locker=\"saves\",outcome=\"overbooked\"}";
    assert_eq!(cluster.metadata[0].metric(series), Some(1.0));
}

#[tokio::test]
async fn a_node_that_cannot_reach_its_own_address_says_so_when_it_measures() {
    let (mut cluster, client, _) = start(Setup::new().measuring().osds(1)).await;
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = mute.local_addr().unwrap().to_string();
    cluster.add_osd(&["--advertise", &address]).spawn();
    until_disks_up(&client, 2).await;
    client.measure_disk(&disks(&client).await[1].id).await.unwrap();
    let log = || cluster.osds[1].log();
    until("the measurement fails", async || log().contains("cannot measure")).await;
    assert!(log().contains(&format!("cannot reach its own advertised address {address}")));
    assert!(!log().contains("--disk-speed"));
}
