//! Admission, the moving of slots, limits, and what people see of them. How fast a reservation is
//! served is measured by `berth-measure`, and simulated in `berth-slots`.

use std::time::{Duration, Instant};

use berth_client::{
    AttributeKey, Client, ErrorKind, LockerInfo, LockerOptions, Reservation, Result, Tier,
};
use berth_e2e::{Setup, until};
use futures_util::future::{join_all, try_join_all};

use crate::fixture::{
    STRIPE, create_locker, disks, noise, refusal, start, until_copies, until_disks_up,
};

const MB: u64 = 1_000_000;

/// Disks on each of which a hair over 100 MB/s can be reserved.
fn known_speed() -> Setup {
    Setup::new().env("BERTH_DISK_SPEED", "120.1MB/s").env("BERTH_DISK_IOPS", "1000000")
}

fn bandwidth(megabytes: u64) -> LockerOptions {
    LockerOptions::new().reservation(Some(Reservation::Bandwidth(megabytes * MB)))
}

async fn free_megabytes(client: &Client) -> u64 {
    client.status().await.unwrap().reservable_bytes_per_s / MB
}

async fn info(client: &Client, name: &str) -> LockerInfo {
    client.locker(name).info().await.unwrap()
}

#[tokio::test]
async fn iops_are_admitted_against_the_disks_and_against_the_leader() {
    let setup = Setup::new()
        .env("BERTH_DISK_SPEED", "1000GB/s")
        .env("BERTH_DISK_IOPS", "1201")
        .env("BERTH_RESERVABLE_IOPS", "1500");
    let (cluster, client, _) = start(setup).await;
    let iops = |iops| LockerOptions::new().iops(Some(iops));
    assert_eq!(client.status().await.unwrap().reservable_iops, 1000);
    let refusal = client.create_locker("a", iops(1001)).await.unwrap_err();
    assert!(refusal.to_string().contains("have 1000 iops free with 3 replicas"), "{refusal}");

    // One copy leaves the disks more room than the leader has.
    let created = client.create_locker("a", iops(1400).replicas(1)).await.unwrap();
    assert_eq!((created.iops, created.reserved_iops), (Some(1400), Some(1400)));
    assert_eq!(client.status().await.unwrap().reservable_iops, 100);
    let refusal = client.update_locker("data", iops(101)).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::NoFreeSlots);
    assert!(refusal.to_string().contains("100 of 1500 free"), "{refusal}");

    // A bandwidth asks the leader for one request a stripe. Only iops are refused for that.
    let small_stripes = bandwidth(10).stripe_bytes(64 << 10).replicas(1);
    let refusal = client.create_locker("b", small_stripes.clone().iops(Some(1))).await.unwrap_err();
    assert!(refusal.to_string().contains("153 for its bandwidth"), "{refusal}");
    client.create_locker("b", small_stripes).await.unwrap();
    assert_eq!(client.status().await.unwrap().reservable_iops, 0);

    let object = client.locker("a").object("small");
    object.put("bytes").await.unwrap();
    assert_eq!(object.get().await.unwrap(), "bytes");
    let shown = crate::fixture::json(&cluster, &["locker", "show", "a"]);
    assert_eq!([&shown["iops"], &shown["reserved_iops"]], [1400, 1400]);
}

#[tokio::test]
async fn of_racing_reservations_only_those_that_fit_are_admitted() {
    let (cluster, client, _) = start(known_speed().metadata(3)).await;
    assert_eq!(free_megabytes(&client).await, 100);
    let race = async |number| {
        cluster.client().await.create_locker(&format!("l{number}"), bandwidth(30)).await
    };
    let outcomes: Vec<Result<_>> = join_all((0..12).map(race)).await;
    let (admitted, refused): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
    assert_eq!(admitted.len(), 3);
    for error in refused.into_iter().filter_map(Result::err) {
        assert_eq!(error.kind(), ErrorKind::NoFreeSlots);
        assert!(error.to_string().contains("10.0MB/s free"), "{error}");
    }
    // One copy takes a third of the time that three do.
    client.update_locker("data", bandwidth(30).replicas(1)).await.unwrap();
    for disk in disks(&client).await {
        let slots: f64 = disk.owners.iter().map(|owner| owner.slots).sum();
        assert!((13.9..=14.0).contains(&slots), "{slots}");
    }
    assert_eq!(
        refusal(client.update_locker("data", LockerOptions::new().replicas(2)).await),
        ErrorKind::NoFreeSlots
    );
    client.update_locker("data", LockerOptions::new().reservation(None)).await.unwrap();
    assert_eq!(free_megabytes(&client).await, 10);
}

#[tokio::test]
async fn a_lost_disks_slots_move_or_the_locker_says_why_not() {
    let (mut cluster, client, locker) = start(known_speed().osds(4)).await;
    client.update_locker("data", bandwidth(90)).await.unwrap();
    let slots = async || {
        let of_disk = |disk: berth_client::DiskStatus| {
            disk.owners.first().map_or(0, |owner| owner.slots.round() as u8)
        };
        disks(&client).await.into_iter().map(of_disk).collect::<Vec<_>>()
    };
    assert_eq!(slots().await, [9; 4]);
    cluster.osds[0].kill();
    until("the slots have moved", async || slots().await == [0, 13, 13, 13]).await;
    assert_eq!(info(&client, "data").await.degraded, None);

    cluster.osds[1].kill();
    until("the locker is degraded", async || info(&client, "data").await.degraded.is_some()).await;
    let why = info(&client, "data").await.degraded.unwrap();
    assert!(why.contains("3 nodes") && why.contains("2 are in service"), "{why}");
    assert_eq!(client.status().await.unwrap().degraded_lockers, ["data"]);
    locker.object("a").put("it still works").await.unwrap();

    cluster.osds[0].start();
    until("the locker is whole", async || info(&client, "data").await.degraded.is_none()).await;
    cluster.restart();
    assert_eq!(info(&client, "data").await.reserved_bytes_per_s, 90 * MB);
}

#[tokio::test]
async fn a_reservation_is_booked_and_written_on_its_own_tier() {
    let (mut cluster, client, _) = start(known_speed().osds(1)).await;
    let on_hdd = bandwidth(10).tier(Some(Tier::Hdd));
    assert_eq!(refusal(client.create_locker("slow", on_hdd.clone()).await), ErrorKind::NoFreeSlots);
    cluster.add_osd(&["--tier", "hdd"]).start();
    until_disks_up(&client, 2).await;
    let locker = create_locker(&client, "slow", on_hdd).await;
    let bytes = noise(1, 20 * STRIPE);
    locker.object("a").put(bytes.clone()).await.unwrap();
    assert!(locker.object("a").get().await.unwrap() == bytes);
    until_copies(&client, 20).await;
    let held: Vec<_> =
        disks(&client).await.iter().map(|disk| (disk.owners.len(), disk.pieces)).collect();
    assert_eq!(held, [(0, 0), (1, 20)]);
}

#[tokio::test]
async fn disks_on_one_device_measure_it_once_and_share_the_result() {
    let (cluster, client, _) = start(Setup::new().measuring()).await;
    let measures =
        || cluster.osds.iter().map(|osd| osd.log().matches("measured").count()).sum::<usize>();
    let all = disks(&client).await;
    assert!(
        all.iter()
            .all(|disk| disk.speed.is_some() && disk.speed == all[0].speed && !disk.speed_is_set)
    );
    assert_eq!(measures(), 1);
    client.measure_disk(&all[1].id).await.unwrap();
    until("the speed is new", async || disks(&client).await[0].speed != all[0].speed).await;
    assert_eq!(measures(), 2);
    until_copies(&client, 0).await;
}

/// A limit only ever makes this slower, so a loaded machine cannot fail it.
#[tokio::test]
async fn a_limit_holds_over_all_clients_and_disks_and_is_lifted_live() {
    let (cluster, client, locker) = start(Setup::new()).await;
    client.update_locker("data", LockerOptions::new().limit_bytes_per_s(Some(MB))).await.unwrap();
    let shown =
        || cluster.metadata[0].metric("berth_locker_limit_bytes_per_second{locker=\"data\"}");
    until("the limit is known", async || shown() == Some(1e6)).await;
    let asked = || {
        cluster.metadata[0].metric("berth_metadata_request_seconds_count{operation=\"internal\"}")
    };
    let before = asked().unwrap();
    until("each node has had heartbeats since", async || asked().unwrap() >= before + 9.0).await;

    let started = Instant::now();
    let round_trip = async |name: u64| {
        let object = cluster.client().await.locker("data").object(name.to_string());
        object.put(noise(name, 400_000)).await?;
        object.get().await
    };
    try_join_all((0..4).map(round_trip)).await.unwrap();
    assert!(started.elapsed() > Duration::from_millis(2700), "3.2 MB took {:?}", started.elapsed());

    // At the old limit this would outlast the test's patience.
    client
        .update_locker("data", LockerOptions::new().limit_bytes_per_s(Some(MB / 10)))
        .await
        .unwrap();
    let put = tokio::spawn(async move { locker.object("large").put(noise(1, 10 << 20)).await });
    client.update_locker("data", LockerOptions::new().limit_bytes_per_s(None)).await.unwrap();
    until("the put ends", async || put.is_finished()).await;
    put.await.unwrap().unwrap();
    let contradiction = bandwidth(2).limit_bytes_per_s(Some(MB));
    assert_eq!(refusal(client.update_locker("data", contradiction).await), ErrorKind::Invalid);
}

#[tokio::test]
async fn use_shows_in_access_pages_disk_pages_and_metrics() {
    let (cluster, client, locker) = start(known_speed()).await;
    // The reads of a locker with a limit are never hedged, so the counts are exact.
    let options = bandwidth(10).limit_bytes_per_s(Some(100 * MB));
    client.update_locker("data", options.window(Duration::from_secs(10_000))).await.unwrap();
    let object = locker.object("a");
    locker.object("other").put("").await.unwrap();
    let window = async || {
        locker
            .object("other")
            .attributes()
            .get()
            .await
            .unwrap()
            .number(&AttributeKey::ACCESS_WINDOW)
    };
    until("the window is known", async || window().await == Some(10_000_000)).await;
    object.put(noise(1, 5000)).await.unwrap();
    for _ in 0..9 {
        object.read(..1000).await.unwrap();
    }
    let page = object.attributes().get().await.unwrap();
    assert!((990..=1000).contains(&page.number(&AttributeKey::ACCESS_RATE).unwrap()), "{page:?}");
    assert!((1390..=1400).contains(&page.number(&AttributeKey::ACCESS_BYTES).unwrap()), "{page:?}");

    let metric =
        |name| cluster.metadata[0].metric(&format!("berth_locker_{name}{{locker=\"data\"}}"));
    until("the bytes are counted", async || metric("delivered_bytes_total") == Some(14_000.0))
        .await;
    until("the requests are counted", async || metric("disk_requests_total") == Some(12.0)).await;
    assert_eq!(metric("reserved_bytes_per_second"), Some(10e6));
    assert_eq!(metric("degraded"), Some(0.0));
    assert!(
        metric("queue_wait_seconds_total").is_some() && metric("missed_seconds_total").is_some()
    );

    let page = client.disk_attributes(&disks(&client).await[0].id).get().await.unwrap();
    assert_eq!(page.number(&AttributeKey::DISK_BANDWIDTH), Some(120_100_000));
    for key in [AttributeKey::ACCESS_RATE, AttributeKey::DISK_P, AttributeKey::DISK_RESPONSE_TIME] {
        assert!(page.number(&key).unwrap() > 0, "{key} in {page:?}");
    }
}

#[tokio::test]
async fn a_locker_that_is_kept_from_its_rate_counts_missed_seconds() {
    // No disk is this fast, so the promise cannot be kept.
    let setup =
        known_speed().env("BERTH_DISK_SPEED", "1000GB/s").env("BERTH_DISK_IOPS", "1000000000");
    let (_cluster, client, locker) = start(setup).await;
    client.update_locker("data", bandwidth(500_000)).await.unwrap();
    locker.object("a").put(noise(1, 64 * STRIPE)).await.unwrap();
    let read = async |_| loop {
        locker.object("a").get().await.unwrap();
    };
    let missed = async || {
        let info = info(&client, "data").await;
        info.missed_seconds > 0 && info.delivered_bytes_per_s > 0
    };
    tokio::select! {
        _ = join_all((0..16).map(read)) => {}
        () = until("a second is missed", missed) => {}
    }
}

#[test]
fn the_command_line_reserves_refuses_and_draws_the_slots() {
    let cluster = known_speed().start();
    let run = |line: &str| {
        let output = cluster.cli(&line.split(' ').collect::<Vec<_>>()).output().unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    for (line, succeeds, says) in [
        ("locker create video --bandwidth 50MB/s", true, "50.0MB/s reserved"),
        ("locker create saves --size 1G --deadline 10.5s", false, "have 50.0MB/s free"),
        ("locker create saves --size 1G --deadline 40.5s", true, "25.0MB/s reserved"),
        ("locker create other --size 1G", false, "--deadline"),
        ("locker create other --bandwidth 1Gbit/s", false, "may mean bits"),
        ("locker show saves", true, "within 40s 500ms"),
        ("disk list", true, "[BBBBBB+AAAa.....]"),
        ("locker update video --bandwidth none --limit 5MB/s", true, "best effort"),
        ("status", true, "75.0MB/s free to reserve"),
        ("locker create index --iops 500 --bandwidth 1MB/s", true, "1.0MB/s and 500 iops reserved"),
        ("locker update index --limit 3MB/s", false, "which moves 3048000 bytes a second"),
        ("locker update index --iops 0", false, "or none, not 0"),
        ("locker update index --iops many", false, "give a whole number"),
        ("locker update index --bandwidth none --max-objects 7", true, "500 iops"),
        ("locker list", true, "500 iops"),
        ("locker update index --iops none", true, "best effort"),
    ] {
        let (succeeded, said) = run(line);
        assert!(succeeded == succeeds && said.contains(says), "{line}: {said}");
    }
}
