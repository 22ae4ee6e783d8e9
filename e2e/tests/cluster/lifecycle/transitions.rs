//! A transition moves the bytes to other disks, and repair keeps them there.

use berth_client::s3::Entry;
use berth_client::{
    Client, LifecycleRule, LockerOptions, Noncurrent, Safety, StorageClass, Tier, Transition,
    Versioning, When,
};
use berth_e2e::s3::{Connection, Head};
use berth_e2e::{Cluster, until};

use super::short_days;
use crate::fixture::{
    STRIPE, assert_same, create_locker, disks, noise, scrub, succeeds, until_disks_up, until_safety,
};

/// A cluster with this many nodes of each tier.
async fn start_tiers(ssds: u16, hdds: u16) -> (Cluster, Client) {
    let mut cluster = short_days().osds(ssds).env("BERTH_TIER", "ssd").start();
    (0..hdds).for_each(|_| cluster.add_osd(&["--tier", "hdd"]).spawn());
    let client = cluster.client().await;
    until_disks_up(&client, (ssds + hdds).into()).await;
    (cluster, client)
}

fn on_ssd(replicas: u8) -> LockerOptions {
    LockerOptions::new().replicas(replicas).tier(Some(Tier::Ssd))
}

fn to_hdd(prefix: &str) -> LifecycleRule {
    let mut rule = LifecycleRule::new("to hdd");
    rule.filter.prefix = prefix.into();
    rule.transitions.push(Transition::new(When::Days(0), StorageClass::GlacierIr));
    rule
}

async fn until_copies_on(client: &Client, ssd: u64, hdd: u64) {
    let are_there = async || {
        let disks = disks(client).await;
        let on = |tier| disks.iter().filter(move |disk| disk.up && disk.tier == Some(tier));
        [Tier::Ssd, Tier::Hdd].map(|tier| on(tier).map(|disk| disk.pieces).sum::<u64>())
            == [ssd, hdd]
    };
    until(&format!("{ssd} copies are on ssd and {hdd} on hdd"), are_there).await;
}

#[tokio::test]
async fn moved_pieces_are_mended_on_their_tier_and_come_back_only_if_it_runs_out_of_nodes() {
    let (mut cluster, client) = start_tiers(2, 3).await;
    let locker = create_locker(&client, "data", on_ssd(2).versioning(Versioning::On)).await;
    let old = locker.object("hot").put(noise(1, 3 * STRIPE)).await.unwrap().version_id.unwrap();
    locker.object("hot").put(noise(2, 2 * STRIPE)).await.unwrap();
    locker.object("cold/large").put(noise(3, 10 * STRIPE)).await.unwrap();
    locker.object("cold/small").put("too small to move").await.unwrap();
    locker.object("hot").copy_to(&locker.object("cold/shared")).await.unwrap();
    let mut past = LifecycleRule::new("past");
    past.noncurrent_transitions
        .push(Transition::new(Noncurrent::new(0, None), StorageClass::OnezoneIa));
    locker.set_lifecycle(vec![to_hdd("cold/"), past]).await.unwrap();
    until_copies_on(&client, 2 * 3, 2 * 13).await;
    let described = Entry(&locker.object("cold/large")).describe(0, 0).await.unwrap();
    assert_eq!(described.labels.storage_class().as_deref(), Some("GLACIER_IR"));
    assert_eq!(described.info.tier, Some(Tier::Hdd));

    locker.clear_lifecycle().await.unwrap();
    cluster.osds[2].kill();
    until_disks_up(&client, 4).await;
    succeeds(&cluster, &["disk", "forget", "osd-2"]);
    until_safety(&client, Safety::Safe).await;
    until_copies_on(&client, 2 * 3, 2 * 13).await;
    assert_eq!(client.status().await.unwrap().repair.blocked_pieces, 0);

    succeeds(&cluster, &["disk", "drain", "osd-3"]);
    until_copies_on(&client, 2 * 16, 0).await;
    assert_same(&locker.object("cold/large").get().await.unwrap(), &noise(3, 10 * STRIPE), "large");
    let old = locker.object("hot").at_version(old).get().await.unwrap();
    assert_same(&old, &noise(1, 3 * STRIPE), "the old version");
    assert_eq!(scrub(&client).await.unreadable_objects, 0);
}

#[tokio::test]
async fn s3_lists_the_class_and_a_copy_to_standard_is_on_the_lockers_own_tier() {
    let (cluster, client) = start_tiers(1, 1).await;
    let locker = create_locker(&client, "data", on_ssd(1)).await;
    let bytes = noise(1, 2 * STRIPE);
    locker.object("a").put(bytes.clone()).await.unwrap();
    locker.set_lifecycle(vec![to_hdd("")]).await.unwrap();
    until_copies_on(&client, 0, 2).await;
    locker.clear_lifecycle().await.unwrap();

    let address = cluster.gateways[0].address().parse().unwrap();
    let mut s3 = Connection::open(address, cluster.s3_key()).unwrap();
    let listing = String::from_utf8_lossy(s3.call("GET", "/data", b"").unwrap()).into_owned();
    assert!(listing.contains("<StorageClass>GLACIER_IR<"), "{listing}");
    let headers = [("x-amz-copy-source", "data/a"), ("x-amz-storage-class", "STANDARD")];
    for (path, on_ssd, on_hdd) in [("/data/b", 2, 2), ("/data/a", 4, 0)] {
        s3.send(Head { headers: &headers, ..Head::new("PUT", path) }, b"").unwrap();
        until_copies_on(&client, on_ssd, on_hdd).await;
        assert_same(s3.call("GET", path, b"").unwrap(), &bytes, path);
    }
    assert_eq!(locker.object("a").stat().await.unwrap().tier, None);
}
