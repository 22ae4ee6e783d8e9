//! Each permission against each operation.

use berth_client::Permission::{
    Append, Create, FunExe, GetAttr, MObject, ObjMgmt, Query, Read, Remove, SetAttr, Write,
};
use berth_client::{
    AttributeKey, AttributePages, Attributes, Call, Client, Criterion, ErrorKind, Filter, Grant,
    List, Locker, LockerOptions, Map, Object, Permission, Permissions, ReadOptions, Result,
    Trigger,
};
use berth_e2e::{Cluster, Setup};
use futures_util::future::{LocalBoxFuture, join_all};

use crate::fixture::{STRIPE, connect_as, create_locker, refusal, start};

/// An object, in a list, in a map, and a name that is free.
struct Things {
    locker: Locker,
    old: Object,
    new: Object,
    list: List,
    map: Map,
}

struct Operation {
    call: &'static str,
    /// One of each of these sets.
    needs: &'static [&'static [Permission]],
    run: for<'a> fn(&'a Things) -> LocalBoxFuture<'a, Result<()>>,
}

macro_rules! operations {
    ($things:ident; $($($($any:ident)|+),* => $call:expr;)+) => {
        [$(Operation {
            call: stringify!($call),
            needs: &[$(&[$($any),+]),*],
            run: |$things| Box::pin(async move { $call.await.map(drop) }),
        }),+]
    };
}

fn tag() -> Attributes {
    Attributes::new().with("tag", "x")
}

/// `|` reads "or", and `,` reads "and".
const OPERATIONS: &[Operation] = &operations! { t;
                            => t.locker.info();
    Read                    => t.old.get();
    Read                    => t.old.open_with(.., ReadOptions::new().raw());
    Read, FunExe            => t.old.open_with(.., ReadOptions::new().function(Call::new("sha256")));
    SetAttr, FunExe         => t.old.attachments().attach(Call::new("sha256"), Trigger::Read);
    SetAttr, FunExe         => t.list.attachments().attach(Call::new("zstd"), Trigger::Write);
    GetAttr                 => t.locker.attachments().get();
    Read | GetAttr          => t.old.stat();
    Read | GetAttr          => t.locker.objects("").next();
    Write                   => t.old.put("x");
    Write                   => t.old.put("");
    Write                   => t.old.put(vec![1; 17 * STRIPE]);
    Write                   => t.old.write_at(0, "x");
    Write                   => t.old.truncate(1);
    Write | Append          => t.old.append("x");
    Write | Create          => t.new.put("x");
    Write | Create          => t.new.write_at(9, "x");
    Write | Create          => t.new.append("x");
    Write | Create          => t.new.get_or_create();
    Write | Create, SetAttr => t.new.put_with("x", tag());
    Remove                  => t.old.delete();
    GetAttr                 => t.locker.attributes().get();
    GetAttr                 => t.old.attributes().get();
    GetAttr                 => t.list.attributes().get();
    GetAttr                 => t.map.attributes().get();
    SetAttr                 => t.locker.attributes().set(tag());
    SetAttr                 => t.old.attributes().set(tag());
    SetAttr                 => t.list.attributes().set(tag());
    SetAttr                 => t.map.attributes().set(tag());
    Read | GetAttr          => t.locker.lists().next();
    Read | GetAttr          => t.locker.maps().next();
    Read | GetAttr          => t.list.info();
    Read | GetAttr          => t.list.members().next();
    Read | GetAttr          => t.map.get("key");
    Read | GetAttr          => t.map.entries().next();
    ObjMgmt                 => t.locker.list("new").get_or_create();
    ObjMgmt                 => t.locker.map("new").get_or_create();
    ObjMgmt                 => t.list.insert([t.old.name()]);
    ObjMgmt                 => t.list.remove([t.old.name()]);
    ObjMgmt                 => t.list.destroy();
    ObjMgmt                 => t.map.insert("other", t.list.name());
    ObjMgmt                 => t.map.remove("key");
    ObjMgmt                 => t.map.destroy();
    Query                   => t.list.query(Filter::All(vec![Criterion::has("tag")])).next();
    MObject, ObjMgmt        => t.list.clear();
    MObject, Remove         => t.list.delete_members();
    MObject, SetAttr        => t.list.edit_members([], tag());
};

impl Things {
    fn named(locker: Locker, name: usize) -> Self {
        let name = name.to_string();
        let old = locker.object(&name);
        let new = locker.object(format!("{name}-new"));
        Self { old, new, list: locker.list(&name), map: locker.map(&name), locker }
    }

    async fn create(&self) -> Result<Vec<Attributes>> {
        self.old.put("old").await?;
        self.list.get_or_create().await?;
        self.list.insert([self.old.name()]).await?;
        self.map.get_or_create().await?;
        self.map.insert("key", self.list.name()).await?;
        self.state().await
    }

    /// The read-only pages hold the counts, sizes and versions, so any change shows here.
    async fn state(&self) -> Result<Vec<Attributes>> {
        let Self { locker, old, list, map, .. } = self;
        let pages = [locker.attributes(), old.attributes(), list.attributes(), map.attributes()];
        let lasting = async |pages: &AttributePages| {
            let mut attributes = pages.get().await?;
            // These fade with time.
            attributes.remove(&AttributeKey::ACCESS_RATE);
            attributes.remove(&AttributeKey::ACCESS_BYTES);
            Ok(attributes)
        };
        join_all(pages.iter().map(lasting)).await.into_iter().collect()
    }
}

/// Tries every operation with a key that has `held` in a locker of its own.
async fn check_row(cluster: &Cluster, admin: &Client, name: String, held: Permissions) {
    let locker = create_locker(admin, &name, LockerOptions::new()).await;
    // All that the key holds elsewhere must not count here.
    let grants = [Grant::locker(&name, held), Grant::locker("data", Permissions::all())];
    let user = connect_as(cluster, admin.create_key(&name, grants).await.unwrap()).await;
    let mut generation = 0;
    let mut state = Things::named(locker.clone(), generation).create().await.unwrap();
    for Operation { call, needs, run } in OPERATIONS {
        let allowed = needs.iter().all(|any| any.iter().any(|one| held.contains(*one)));
        let outcome = run(&Things::named(user.locker(&name), generation)).await;
        let wanted = if allowed { Ok(()) } else { Err(ErrorKind::Denied) };
        assert_eq!(outcome.map_err(|error| error.kind()), wanted, "{call} with {held}");
        if Things::named(locker.clone(), generation).state().await.as_ref() != Ok(&state) {
            assert!(allowed, "{call} with {held} was refused, and changed something");
            generation += 1;
            state = Things::named(locker.clone(), generation).create().await.unwrap();
        }
    }
}

#[tokio::test]
async fn each_permission_allows_its_operations_and_no_others() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let every = || Permissions::all().iter();
    let alone = every().map(|one| Permissions::from([one]));
    let all_but = every().map(|one| every().filter(|other| *other != one).collect());
    let rows = alone.chain(all_but).enumerate();
    join_all(rows.map(|(row, held)| check_row(&cluster, &admin, format!("row-{row}"), held))).await;
}

#[tokio::test]
async fn no_permission_allows_the_admins_operations() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let everything = || [Grant::every_locker(Permissions::all())];
    let user = connect_as(&cluster, admin.create_key("user", everything()).await.unwrap()).await;
    let refusals = [
        refusal(user.create_locker("new", LockerOptions::new()).await),
        refusal(user.update_locker("data", LockerOptions::new().quota_bytes(None)).await),
        refusal(user.delete_locker("data").await),
        refusal(user.force_delete_locker("data").await),
        refusal(user.create_key("new", everything()).await),
        refusal(user.keys().next().await),
        refusal(user.revoke_key("user").await),
        refusal(user.rotate_capability_key().await),
        refusal(user.attributes().get().await),
        refusal(user.attributes().set(tag()).await),
        refusal(user.status().await),
        refusal(user.functions().trust("new", [0; 32]).await),
        refusal(user.attachments().attach(Call::new("zstd"), Trigger::Write).await),
    ];
    assert_eq!(refusals, [ErrorKind::Denied; 13]);
}
