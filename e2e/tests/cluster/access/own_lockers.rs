//! A key that creates its own lockers.

use berth_client::{
    Client, ErrorKind, Grant, KeyOptions, LockerAllowance, LockerInfo, LockerOptions, Permissions,
    Tier,
};
use berth_e2e::{Cluster, Setup, until};
use berth_protocol::metadata::change;
use berth_types::function::FUNCTIONS_LOCKER;

use crate::fixture::{connect_as, refusal, start};
use crate::wire::Wire;

fn allowing(lockers: u32, quota_bytes: Option<u64>) -> KeyOptions {
    KeyOptions::new().create_lockers(LockerAllowance::new(lockers, quota_bytes))
}

fn quota(bytes: u64) -> LockerOptions {
    LockerOptions::new().quota_bytes(Some(bytes))
}

async fn team(cluster: &Cluster, admin: &Client, options: KeyOptions) -> Client {
    connect_as(cluster, admin.create_key_with("team", options).await.unwrap()).await
}

#[tokio::test]
async fn a_key_owns_as_many_lockers_as_it_is_allowed() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let team = team(
        &cluster,
        &admin,
        allowing(2, None).grants([Grant::locker("data", Permissions::all())]),
    )
    .await;
    let first = team.create_locker("a", LockerOptions::new()).await.unwrap();
    assert_eq!((first.tenant(), first.quota_bytes), (Some("key:team"), None));
    team.locker("a").object("x").put("mine").await.unwrap();
    team.create_locker("b", LockerOptions::new()).await.unwrap();
    assert_eq!(
        refusal(team.create_locker("c", LockerOptions::new()).await),
        ErrorKind::QuotaExceeded
    );

    // A locker that it was only granted is not its own.
    assert_eq!(refusal(team.force_delete_locker("data").await), ErrorKind::Denied);
    assert_eq!(refusal(team.update_locker("data", quota(1)).await), ErrorKind::Denied);
    team.delete_locker("b").await.unwrap();
    assert_eq!(
        refusal(team.create_locker("data", LockerOptions::new()).await),
        ErrorKind::AlreadyExists
    );
    assert_eq!(
        refusal(team.create_locker(FUNCTIONS_LOCKER, LockerOptions::new()).await),
        ErrorKind::Invalid
    );
    team.create_locker("c", LockerOptions::new()).await.unwrap();

    admin.update_key("team", allowing(0, None).grants([])).await.unwrap();
    assert_eq!(admin.key("team").await.unwrap().0.own_lockers, ["a", "c"]);
    let listed = team.lockers().collect().await.unwrap();
    assert_eq!(listed.iter().map(|info| &info.name).collect::<Vec<_>>(), ["a", "c"]);
    admin.revoke_key("team").await.unwrap();
    assert_eq!(admin.locker("a").object("x").get().await.unwrap(), "mine");
}

#[tokio::test]
async fn a_keys_lockers_never_hold_more_than_its_quota() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let team = team(&cluster, &admin, allowing(4, Some(1000))).await;
    let create =
        async |name, options| team.create_locker(name, options).await.map(|info| info.quota_bytes);
    let unlimited = LockerOptions::new().quota_bytes(None);
    assert_eq!(refusal(create("a", unlimited.clone()).await), ErrorKind::QuotaExceeded);
    assert_eq!(create("a", LockerOptions::new()).await.unwrap(), Some(250));
    assert_eq!(refusal(create("b", quota(751)).await), ErrorKind::QuotaExceeded);
    assert_eq!(create("b", quota(650)).await.unwrap(), Some(650));
    assert_eq!(create("c", LockerOptions::new()).await.unwrap(), Some(100));
    assert_eq!(refusal(create("d", LockerOptions::new()).await), ErrorKind::QuotaExceeded);

    team.locker("b").object("x").put(vec![0; 600]).await.unwrap();
    for (name, options) in [("a", quota(251)), ("a", unlimited), ("b", quota(599))] {
        assert_eq!(refusal(team.update_locker(name, options).await), ErrorKind::QuotaExceeded);
    }
    team.update_locker("b", quota(600)).await.unwrap();
    team.update_locker("a", quota(300)).await.unwrap();
    assert_eq!(
        refusal(team.locker("a").object("x").put(vec![0; 301]).await),
        ErrorKind::QuotaExceeded
    );
    assert_eq!(refusal(admin.update_key("team", allowing(4, Some(999))).await), ErrorKind::Invalid);
}

#[tokio::test]
async fn a_quota_is_not_given_back_while_deleted_or_uncommitted_bytes_need_it() {
    const BYTES: usize = 36 << 20;
    let (cluster, admin, _) =
        start(Setup::new().disk_size("192Mi").env("BERTH_CAPABILITY_TTL", "10m")).await;
    let key = admin.create_key_with("team", allowing(2, Some(4 * BYTES as u64))).await.unwrap();
    let team = connect_as(&cluster, key.clone()).await;
    let mut wire = Wire::open(&cluster, &key).await;
    for name in ["deleted", "uncommitted"] {
        team.create_locker(name, LockerOptions::new()).await.unwrap();
    }
    let object = team.locker("deleted").object("x");
    object.put(vec![1; BYTES]).await.unwrap();
    object.delete().await.unwrap();
    for _ in 0..9 {
        let (_, capabilities) = wire.lease("uncommitted").await;
        wire.write(&capabilities[0], &vec![1; BYTES / 9]).await.unwrap();
    }

    for name in ["deleted", "uncommitted"] {
        let mut set_quota = async |bytes| {
            let update = change::UpdateLocker { name: name.into(), options: quota(bytes) };
            wire.change::<LockerInfo>(update.into()).await
        };
        // The leader learns of uncommitted bytes with the next heartbeat.
        until("a low quota has to wait", async || {
            set_quota(BYTES as u64).await.unwrap();
            set_quota(1)
                .await
                .is_err_and(|error| error.to_string().contains("deleted or unfinished"))
        })
        .await;
    }
}

#[tokio::test]
async fn a_key_cannot_take_more_of_the_cluster_by_its_lockers_settings() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let team = team(&cluster, &admin, allowing(2, None)).await;
    team.create_locker("a", LockerOptions::new()).await.unwrap();
    let new = LockerOptions::new;
    for options in [
        new().replicas(1),
        new().tier(Some(Tier::Nvme)),
        new().iops(Some(10)),
        new().max_overhead_bytes(Some(1 << 40)),
        new().owner(Some("namespace/name".into())),
        new().object_lock(),
    ] {
        assert_eq!(
            refusal(team.create_locker("b", options.clone()).await),
            ErrorKind::Denied,
            "{options:?}"
        );
        assert_eq!(
            refusal(team.update_locker("a", options.clone()).await),
            ErrorKind::Denied,
            "{options:?}"
        );
    }
    assert_eq!(refusal(admin.locker("b").info().await), ErrorKind::NoSuchLocker);

    admin.update_locker("a", new().owner(Some("namespace/name".into()))).await.unwrap();
    assert_eq!(refusal(team.locker("a").info().await), ErrorKind::NoSuchLocker);
}

#[tokio::test]
async fn a_key_that_keeps_deleting_its_lockers_has_to_wait() {
    let (cluster, admin, _) = start(Setup::new().env("BERTH_CAPABILITY_TTL", "10m")).await;
    let key = admin.create_key_with("team", allowing(1, None)).await.unwrap();
    let config = cluster.config().access_key(key).timeout(std::time::Duration::from_secs(3));
    let team = Client::connect(config).await.unwrap();
    for _ in 0..64 {
        team.create_locker("a", LockerOptions::new()).await.unwrap();
        team.delete_locker("a").await.unwrap();
    }
    let refusal = team.create_locker("a", LockerOptions::new()).await.unwrap_err();
    assert!(refusal.to_string().contains("has deleted many lockers"), "{refusal}");
}
