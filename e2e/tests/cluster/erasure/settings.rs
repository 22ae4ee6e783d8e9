//! Which schemes a locker gets, which are refused, and what a scheme lets it reserve.

use berth_client::{ErrorKind, LockerOptions, Reservation};
use berth_e2e::until;

use super::{
    assert_prints, berth, coded, create_locker, fails_with, fill, three_nodes_of_two_disks,
    until_held, verify,
};
use crate::fixture::{disks, json, refusal};

#[tokio::test]
async fn a_scheme_is_obeyed_or_refused_and_the_clusters_default_fills_in() {
    let cluster = three_nodes_of_two_disks().default_erasure("4+2").start();
    let client = cluster.client().await;
    let nodes = Vec::from_iter(disks(&client).await.into_iter().map(|disk| disk.node));
    assert_eq!(nodes, ["osd-0", "osd-0", "osd-1", "osd-1", "osd-2", "osd-2"]);

    for (flags, words) in [
        ("--erasure 4", "as K+M, such as 4+2"),
        ("--erasure 0+2", "at least one shard of each kind"),
        ("--erasure 4+0", "at least one shard of each kind"),
        ("--erasure 15+2", "at most 16 in all"),
        ("--erasure 8+2", "8+2 needs 10 disks, with at most 2 on one node"),
        ("--erasure 8+2", "2+1 (1.50x, survives 1 disk or 1 node)"),
        ("--erasure 5+1", "4+2 (1.50x, survives 2 disks or 1 node)"),
        ("--erasure 4+2 --tier hdd", "hdd disks"),
        ("--cold-erasure 8+2", "8+2 needs 10"),
        ("--erasure 4+2 --replicas 2", "either replicas or a scheme"),
        ("--erasure 4+2 --stripe-size 128Ki", "raise the stripe size"),
    ] {
        fails_with(&cluster, &format!("locker create refused {flags}"), words);
    }
    assert_eq!(
        refusal(client.create_locker("refused", coded("8+2")).await),
        ErrorKind::TooFewDisks
    );
    assert_eq!(refusal(client.locker("refused").info().await), ErrorKind::NoSuchLocker);
    fails_with(&cluster, "dev --dir small --default-erasure 4+2", "raise --osds or --disks");

    assert_prints(&cluster, "locker create usual", "with 4+2 coding");
    assert_prints(&cluster, "locker create narrow --erasure 2+1", "with 2+1 coding");
    assert_prints(&cluster, "locker create double --replicas 2", "with 2 replicas");
    assert_prints(&cluster, "locker create triple --erasure none", "with 3 replicas");
    for (source, scheme) in [("narrow", Some("2+1")), ("double", None)] {
        berth(&cluster, &format!("locker clone {source} {source}-clone"));
        let shown = json(&cluster, &["locker", "show", &format!("{source}-clone")]);
        assert_eq!(shown["erasure"].as_str(), scheme);
    }

    fails_with(&cluster, "locker update usual --replicas 2", "set erasure to none");
    fails_with(&cluster, "locker update usual --erasure 8+2", "8+2 needs 10 disks");
    fails_with(&cluster, "locker update usual --stripe-size 64Ki", "raise the stripe size");
    assert_eq!(json(&cluster, &["locker", "show", "usual"])["erasure"], "4+2");
    berth(&cluster, "locker update usual --replicas 2 --erasure none");
    let info = client.locker("usual").info().await.unwrap();
    assert_eq!((info.replicas, info.erasure), (2, None));

    let locker = create_locker(&client, "data", LockerOptions::new()).await;
    fill(&locker, 0..2).await;
    until_held(&client, 2 * 6).await;
}

#[tokio::test]
async fn twice_the_bandwidth_of_three_replicas_can_be_reserved() {
    // A hair over 100 MB/s can be reserved on each of the six disks.
    let setup = three_nodes_of_two_disks()
        .env("BERTH_DISK_SPEED", "120.1MB/s")
        .env("BERTH_DISK_IOPS", "1000000");
    let mut cluster = setup.start();
    let client = cluster.client().await;
    let reserving = |options: LockerOptions, megabytes: u64| {
        options.reservation(Some(Reservation::Bandwidth(megabytes * 1_000_000)))
    };
    let replicated = || LockerOptions::new().replicas(3);

    let locker = create_locker(&client, "data", reserving(replicated(), 198)).await;
    let too_much = refusal(client.update_locker("data", reserving(replicated(), 202)).await);
    assert_eq!(refusal(client.update_locker("data", reserving(coded("4+2"), 404)).await), too_much);
    client.update_locker("data", reserving(coded("4+2"), 396)).await.unwrap();
    let back = LockerOptions::new().erasure(None);
    assert_eq!(refusal(client.update_locker("data", back).await), too_much);
    let objects = fill(&locker, 0..4).await;
    until_held(&client, 4 * 6).await;

    let is_whole = async || locker.info().await.unwrap().reserved_bytes_per_s >= 396_000_000;
    assert!(is_whole().await);
    cluster.osds[0].kill();
    until("the reservation is cut", async || !is_whole().await).await;
    verify(&locker, &objects).await;
    verify(&locker, &fill(&locker, 4..6).await).await;
    cluster.osds[0].start();
    until("the reservation is whole again", is_whole).await;
}
