//! Every kind of principal against every native call, with the side doors.

use berth_client::Permission::{GetAttr, Read, Remove, Write};
use berth_client::{
    AccessKey, Attributes, Call, Client, Criterion, ErrorKind, Filter, Grant, KeyOptions, Locker,
    LockerAllowance, LockerOptions, Object, Permissions, ReadOptions, Result, Trigger, VersionId,
    Versioning,
};
use berth_e2e::Setup;
use berth_protocol::metadata::{Message, Query, query};
use berth_protocol::read::{Located, Reading};
use futures_util::future::LocalBoxFuture;

use crate::fixture::{STRIPE, connect_as, noise, refusal, start};
use crate::wire::{Wire, admin_key};

/// The prefix that the key of the same name has, and one that it lacks.
const INSIDE: &str = "team/";
const OUTSIDE: &str = "team-b/";

/// What one call works on. `old` is in a list, has an older version, and is in the snapshot.
struct Things {
    client: Client,
    locker: Locker,
    /// The start of the names below, and of no others.
    prefix: String,
    old: Object,
    new: Object,
    first_version: Object,
    /// An object and a free name under [`INSIDE`], whatever the prefix of the others.
    own_old: Object,
    own_new: Object,
    /// The name of the list, the map and the snapshot.
    label: String,
}

/// The grant that a call needs.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Prefix,
    Locker,
    Admin,
}

struct Operation {
    call: &'static str,
    needs: Needs,
    run: for<'a> fn(&'a Things) -> LocalBoxFuture<'a, Result<()>>,
}

macro_rules! operations {
    ($things:ident; $($needs:ident => $call:expr;)+) => {
        [$(Operation {
            call: stringify!($call),
            needs: Needs::$needs,
            run: |$things| Box::pin(async move { $call.await.map(drop) }),
        }),+]
    };
}

fn tag() -> Attributes {
    Attributes::new().with("tag", "x")
}

const OPERATIONS: &[Operation] = &operations! { t;
    Prefix => t.old.get();
    Prefix => t.old.stat();
    Prefix => t.old.open_with(.., ReadOptions::new().raw());
    Prefix => t.old.open_with(.., ReadOptions::new().function(Call::new("sha256")));
    Prefix => t.old.put("x");
    Prefix => t.old.put(vec![1; 17 * STRIPE]);
    Prefix => t.old.write_at(0, "x");
    Prefix => t.old.append("x");
    Prefix => t.old.truncate(1);
    Prefix => t.old.delete();
    Prefix => t.new.put_with("x", tag());
    Prefix => t.new.get_or_create();
    Prefix => t.old.attributes().get();
    Prefix => t.old.attributes().set(tag());
    Prefix => t.old.attachments().get();
    Locker => t.old.attachments().attach(Call::new("sha256"), Trigger::Read);
    Prefix => t.locker.objects(&t.prefix).next();
    Prefix => t.locker.versions(&t.prefix).next();
    Prefix => t.first_version.get();
    Prefix => t.first_version.delete();
    Prefix => t.first_version.copy_to(&t.own_new);
    Prefix => t.old.copy_to(&t.own_new);
    Prefix => t.own_old.copy_to(&t.new);
    Prefix => t.old.move_to(&t.own_new);
    Prefix => t.own_old.move_to(&t.new);
    Prefix => t.locker.undelete(&t.prefix).run();
    Prefix => t.locker.snapshot(&t.label).object(t.old.name()).get();
    Prefix => t.locker.snapshot(&t.label).objects(&t.prefix).next();
    Prefix => t.locker.snapshot(&t.label).object(t.old.name()).copy_to(&t.own_new);
    Locker => t.locker.objects("").next();
    Locker => t.locker.objects("team").next();
    Locker => t.locker.versions("").next();
    Locker => t.locker.snapshot(&t.label).objects("").next();
    Locker => t.locker.snapshot(&t.label).diff(&t.locker).next();
    Locker => t.locker.snapshots().next();
    Locker => t.locker.create_snapshot(&format!("{}-more", t.label));
    Locker => t.locker.delete_snapshot(&t.label);
    Locker => t.locker.restore_snapshot(&t.label);
    Locker => t.locker.attributes().get();
    Locker => t.locker.attributes().set(tag());
    Locker => t.locker.attachments().get();
    Locker => t.locker.lifecycle();
    Locker => t.locker.clear_lifecycle();
    Locker => t.locker.lists().next();
    Locker => t.locker.maps().next();
    Locker => t.locker.list(&t.prefix).get_or_create();
    Locker => t.locker.list(&t.label).members().next();
    Locker => t.locker.list(&t.label).query(Filter::All(vec![Criterion::has("tag")])).next();
    Locker => t.locker.list(&t.label).insert([t.own_old.name()]);
    Locker => t.locker.list(&t.label).edit_members([], tag());
    Locker => t.locker.list(&t.label).delete_members();
    Locker => t.locker.list(&t.label).attachments().attach(Call::new("sha256"), Trigger::Read);
    Locker => t.locker.map(&t.label).entries().next();
    Locker => t.locker.map(&t.label).insert("key", &t.label);
    Locker => t.client.update_locker(t.locker.name(), LockerOptions::new().versioning(Versioning::On));
    Admin  => t.client.update_locker(t.locker.name(), LockerOptions::new().replicas(3));
    Admin  => t.client.clone_locker(t.locker.name(), &t.label, LockerOptions::new());
    Admin  => t.client.update_key("owner", KeyOptions::new().expires_unix_ms(None));
    Admin  => t.client.key("owner");
};

impl Things {
    fn named(client: &Client, start: &str, number: usize, first: VersionId) -> Self {
        let locker = client.locker("own");
        let prefix = format!("{start}{number}/");
        Self {
            old: locker.object(format!("{prefix}old")),
            new: locker.object(format!("{prefix}new")),
            first_version: locker.object(format!("{prefix}old")).at_version(first),
            own_old: locker.object(format!("{INSIDE}own-{number}")),
            own_new: locker.object(format!("{INSIDE}own-{number}-new")),
            label: format!("thing-{number}"),
            client: client.clone(),
            locker,
            prefix,
        }
    }

    /// Makes them, and gives the id of the first version.
    async fn create(admin: &Client, start: &str, number: usize) -> Result<VersionId> {
        let things = Self::named(admin, start, number, VersionId::NULL);
        let first = things.old.put("first").await?.version_id.expect("the locker has versioning");
        things.old.put("second").await?;
        things.own_old.put("own").await?;
        let list = things.locker.list(&things.label);
        list.get_or_create().await?;
        list.insert([things.old.name()]).await?;
        things.locker.map(&things.label).get_or_create().await?;
        things.locker.create_snapshot(&things.label).await?;
        Ok(first)
    }
}

#[tokio::test]
async fn each_principal_can_make_its_calls_and_no_others() {
    use ErrorKind::{Denied, NoSuchLocker, Unauthenticated};

    let (cluster, admin, _) = start(Setup::new()).await;
    let connect = async |name: &str, options: KeyOptions| {
        connect_as(&cluster, admin.create_key_with(name, options).await.unwrap()).await
    };
    let granting = |grant: Grant| KeyOptions::new().grants([grant]);
    let all = Permissions::all();
    let owner =
        connect("owner", KeyOptions::new().create_lockers(LockerAllowance::new(1, None))).await;
    owner.create_locker("own", LockerOptions::new().versioning(Versioning::On)).await.unwrap();
    // A prefix in another locker must not count in this one.
    let prefixes = [Grant::under("own", INSIDE, all), Grant::under("data", OUTSIDE, all)];
    let team = connect("team", KeyOptions::new().grants(prefixes)).await;
    let other = connect("other", granting(Grant::locker("data", all))).await;
    let expired = connect("expired", granting(Grant::locker("own", all))).await;
    admin.update_key("expired", KeyOptions::new().expires_unix_ms(Some(1))).await.unwrap();
    let revoked = connect("revoked", granting(Grant::locker("own", all))).await;
    admin.revoke_key("revoked").await.unwrap();

    let mut number = 0;
    for Operation { call, needs, run } in OPERATIONS {
        let refused_unless = |is_allowed: bool| if is_allowed { Ok(()) } else { Err(Denied) };
        let as_a_stranger = if *needs == Needs::Admin { Denied } else { NoSuchLocker };
        for (start, attempts) in [
            (
                OUTSIDE,
                vec![
                    ("a key of another prefix", &team, Err(Denied)),
                    ("another tenant", &other, Err(as_a_stranger)),
                    ("an expired key", &expired, Err(Unauthenticated)),
                    ("a revoked key", &revoked, Err(Unauthenticated)),
                    ("the owner", &owner, refused_unless(*needs != Needs::Admin)),
                ],
            ),
            (INSIDE, vec![("a key of the prefix", &team, refused_unless(*needs == Needs::Prefix))]),
        ] {
            number += 1;
            let first = Things::create(&admin, start, number).await.unwrap();
            let versions = async || admin.locker("own").versions("").collect().await.unwrap();
            let before = versions().await;
            for (who, client, wanted) in attempts {
                let outcome = run(&Things::named(client, start, number, first)).await;
                assert_eq!(outcome.map_err(|error| error.kind()), wanted, "{call} by {who}");
                assert!(
                    wanted.is_ok() || versions().await == before,
                    "{call} by {who} changed something"
                );
            }
        }
    }
}

/// A client of the key's own making can name any extent map as the one that it was reading.
#[tokio::test]
async fn a_read_cannot_go_on_in_the_replaced_bytes_of_another_name() {
    let (cluster, admin, locker) = start(Setup::new()).await;
    let key = admin
        .create_key("team", [Grant::under("data", INSIDE, Permissions::read_only())])
        .await
        .unwrap();
    let locate = async |key: &AccessKey, name: &str, resume| {
        let (locker, name) = ("data".into(), name.into());
        let locate = query::Locate { locker, name, range: 0..1, resume, reading: Reading::Decoded };
        Wire::open(&cluster, key).await.call::<Located>(Message::Query(Query::Locate(locate))).await
    };
    for name in ["secret", "team/own"] {
        locker.object(name).put(noise(1, 8 * STRIPE)).await.unwrap();
        let point = locate(&admin_key(&cluster), name, None).await.unwrap().point;
        locker.object(name).put("replaced").await.unwrap();
        let resumed = locate(&key, "team/own", Some(point)).await.map(|found| found.extents.len());
        let wanted = if name == "secret" { Err(ErrorKind::Changed) } else { Ok(1) };
        assert_eq!(resumed.map_err(|error| error.kind()), wanted, "{name}");
    }
}

#[tokio::test]
async fn a_rename_between_prefixes_shows_no_attributes_that_a_copy_would_not() {
    let (cluster, admin, locker) = start(Setup::new()).await;
    let grants = [
        Grant::under("data", "in/", [Read, Remove]),
        Grant::under("data", "out/", [Write, GetAttr]),
    ];
    let user =
        connect_as(&cluster, admin.create_key("user", grants).await.unwrap()).await.locker("data");
    locker.object("in/plain").put("x").await.unwrap();
    locker.object("in/tagged").put_with("x", tag()).await.unwrap();
    user.object("in/plain").move_to(&user.object("out/plain")).await.unwrap();
    assert_eq!(
        refusal(user.object("in/tagged").move_to(&user.object("out/tagged")).await),
        ErrorKind::Denied
    );
    assert_eq!(refusal(user.object("in/tagged").put("x").await), ErrorKind::Denied);
    assert_eq!(refusal(user.object("out/plain").get().await), ErrorKind::Denied);
}

#[tokio::test]
async fn a_key_of_a_prefix_writes_and_reads_through_the_lockers_codec() {
    let (cluster, admin, locker) = start(Setup::new()).await;
    locker.attachments().attach(Call::new("zstd"), Trigger::Write).await.unwrap();
    let key = admin
        .create_key("team", [Grant::under("data", INSIDE, Permissions::read_write())])
        .await
        .unwrap();
    let object = connect_as(&cluster, key).await.locker("data").object("team/a");
    object.put(vec![7; 3 * STRIPE]).await.unwrap();
    assert_eq!(object.get().await.unwrap(), vec![7; 3 * STRIPE]);

    // Without `fun-exe` there, a key cannot have the bytes decoded under another name either.
    let grants = [
        Grant::under("data", INSIDE, [Read, Remove]),
        Grant::under("data", OUTSIDE, Permissions::all()),
    ];
    let user =
        connect_as(&cluster, admin.create_key("user", grants).await.unwrap()).await.locker("data");
    assert_eq!(
        refusal(user.object("team/a").move_to(&user.object("team-b/a")).await),
        ErrorKind::Denied
    );
}
