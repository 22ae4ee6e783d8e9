//! A locker's settings are kept to, and its usage is shown.

use berth_client::{Attributes, ErrorKind, LockerOptions};
use berth_e2e::Setup;
use futures_util::future::join_all;

use crate::fixture::{STRIPE, create_locker, names, noise, refusal, start, until_copies};

#[tokio::test]
async fn an_object_takes_a_copy_for_each_replica_of_each_stripe() {
    let (_cluster, client, _) = start(Setup::new()).await;
    let mut copies = 0;
    for (replicas, stripes) in [(1, 8), (2, 4), (3, 1)] {
        let stripe_bytes = (8 * STRIPE / stripes) as u64;
        let options = LockerOptions::new().replicas(replicas).stripe_bytes(stripe_bytes);
        let locker = create_locker(&client, &format!("of-{replicas}"), LockerOptions::new()).await;
        client.update_locker(&format!("of-{replicas}"), options).await.unwrap();
        locker.object("a").put(noise(1, 8 * STRIPE)).await.unwrap();
        let info = locker.info().await.unwrap();
        assert_eq!((info.objects, info.used_bytes), (1, 8 * STRIPE as u64));
        copies += u64::from(replicas) * stripes as u64;
        until_copies(&client, copies).await;
    }
}

#[tokio::test]
async fn a_quota_holds_against_racing_writers_and_every_way_to_write() {
    let (_cluster, client, _) = start(Setup::new()).await;
    let locker =
        create_locker(&client, "small", LockerOptions::new().quota_bytes(Some(5000))).await;
    let put = async |n: u64| locker.object(n.to_string()).put(noise(n, 1000)).await;
    let failures = join_all((0..12).map(put)).await.into_iter().filter_map(Result::err);
    assert_eq!(failures.map(|e| e.kind()).collect::<Vec<_>>(), [ErrorKind::QuotaExceeded; 7]);
    assert_eq!(locker.info().await.unwrap().used_bytes, 5000);

    let object = locker.object(names(locker.objects("")).await.remove(0));
    assert_eq!(refusal(object.append("x").await), ErrorKind::QuotaExceeded);
    assert_eq!(refusal(object.write_at(999, "xx").await), ErrorKind::QuotaExceeded);
    let endless = object.put_from(tokio::io::repeat(1), Attributes::new());
    assert_eq!(refusal(endless.await), ErrorKind::QuotaExceeded);
    // Overwrites and holes take no more.
    object.write_at(0, "xx").await.unwrap();
    object.truncate(1 << 30).await.unwrap();

    object.delete().await.unwrap();
    put(20).await.unwrap();
    client.update_locker("small", LockerOptions::new().quota_bytes(None)).await.unwrap();
    put(21).await.unwrap();
}

#[tokio::test]
async fn a_locker_that_holds_anything_is_deleted_only_by_force() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    let again = client.create_locker("data", LockerOptions::new());
    assert_eq!(refusal(again.await), ErrorKind::AlreadyExists);
    locker.list("list").get_or_create().await.unwrap();
    assert_eq!(refusal(client.delete_locker("data").await), ErrorKind::NotEmpty);
    locker.list("list").destroy().await.unwrap();
    locker.object("a").put("a").await.unwrap();
    assert_eq!(refusal(client.delete_locker("data").await), ErrorKind::NotEmpty);
    client.force_delete_locker("data").await.unwrap();
    assert_eq!(refusal(locker.object("a").get().await), ErrorKind::NoSuchLocker);

    let namesake = create_locker(&client, "data", LockerOptions::new()).await;
    assert_eq!(refusal(namesake.object("a").get().await), ErrorKind::NotFound);
    client.delete_locker("data").await.unwrap();
}
