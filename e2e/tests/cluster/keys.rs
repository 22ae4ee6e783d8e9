//! Access keys: what they can learn, their revocation, and the rotation of the cluster's own key.

use std::time::{Duration, Instant};

use berth_client::{Client, ErrorKind, Grant, LockerOptions, Permissions, Result};
use berth_e2e::{Setup, until};

use crate::fixture::{connect_as, create_locker, refusal, short_lived, start};
use crate::load::Load;
use crate::wire::Wire;

async fn probe(client: &Client, name: &str) -> [Result<()>; 12] {
    let locker = client.locker(name);
    let options = LockerOptions::new;
    [
        locker.info().await.map(drop),
        locker.attributes().get().await.map(drop),
        locker.objects("").next().await.map(drop),
        locker.object("a").stat().await.map(drop),
        locker.object("a").get().await.map(drop),
        locker.object("a").put("x").await.map(drop),
        locker.object("a").delete().await,
        locker.list("a").get_or_create().await.map(drop),
        locker.map("a").get("a").await.map(drop),
        client.create_locker(name, options()).await.map(drop),
        client.update_locker(name, options()).await.map(drop),
        client.delete_locker(name).await,
    ]
}

#[tokio::test]
async fn a_key_cannot_tell_whether_another_locker_exists() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let key =
        admin.create_key("tenant", [Grant::locker("data", Permissions::all())]).await.unwrap();
    let tenant = connect_as(&cluster, key).await;
    let while_absent = probe(&tenant, "other").await;
    assert!(while_absent.iter().all(Result::is_err), "{while_absent:?}");

    let other = create_locker(&admin, "other", LockerOptions::new()).await;
    other.object("a").put("private").await.unwrap();
    assert_eq!(probe(&tenant, "other").await, while_absent);
    let listed = tenant.lockers().page_size(1).collect().await.unwrap();
    assert_eq!(listed.iter().map(|info| &info.name).collect::<Vec<_>>(), ["data"]);

    admin.delete_locker("data").await.unwrap();
    let namesake = create_locker(&admin, "data", LockerOptions::new()).await;
    namesake.info().await.unwrap();
    assert_eq!(refusal(tenant.locker("data").info().await), ErrorKind::NoSuchLocker);
}

#[tokio::test]
async fn revoking_a_key_ends_its_capabilities_within_ten_seconds_and_disturbs_no_other() {
    let (cluster, admin, locker) = start(Setup::new().env("BERTH_CAPABILITY_TTL", "10m")).await;
    locker.object("a").put("bytes").await.unwrap();
    let load = Load::start(&locker);
    let all = Permissions::all();
    for (name, grant) in [("one", Grant::locker("data", all)), ("all", Grant::every_locker(all))] {
        let key = admin.create_key(name, [grant]).await.unwrap();
        let mut wire = Wire::open(&cluster, &key).await;
        let holder = connect_as(&cluster, key).await;
        let read = wire.locate("data", "a").await;
        let (_, writes) = wire.lease("data").await;
        assert_eq!(wire.read(&read, 5).await.unwrap(), "bytes");
        wire.write(&writes[0], b"x").await.unwrap();
        load.advance(10).await;

        admin.revoke_key(name).await.unwrap();
        let revoked = Instant::now();
        let next_call = holder.locker("data").object("a").get().await;
        assert_eq!(refusal(next_call), ErrorKind::Unauthenticated);
        let ended = |error: berth_client::Error| error.kind() == ErrorKind::Expired;
        let both_end = async || {
            let asked = revoked.elapsed();
            let read = wire.read(&read, 5).await;
            let write = wire.write(&writes[0], b"x").await;
            assert!(asked < Duration::from_secs(10) || (read.is_err() && write.is_err()));
            read.is_err_and(ended) && write.is_err_and(ended)
        };
        until("the capabilities end", both_end).await;
        load.advance(10).await;
    }
    load.finish().await.verify(&locker).await;
    assert_eq!(admin.keys().collect().await.unwrap(), []);
}

#[tokio::test]
async fn the_capability_key_rotates_under_load_without_a_failed_request() {
    let (_cluster, client, locker) = start(short_lived()).await;
    let first = client.status().await.unwrap().capability_key_epoch;
    let load = Load::start(&locker);
    for rotation in 1..=10 {
        load.advance(30).await;
        assert_eq!(client.rotate_capability_key().await.unwrap(), first + rotation);
    }
    load.advance(30).await;
    load.finish().await.verify(&locker).await;
}
