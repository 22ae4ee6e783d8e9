//! Every native call, with the side doors, and what each needs. All work on the locker `own`.

use berth_client::KeyOptions;
use berth_client::table::{Fields, TableLayout};
use berth_client::{
    Attributes, Call, Client, Criterion, ErrorKind, Filter, Locker, LockerOptions, Object,
    ReadOptions, Result, TemporaryKeyOptions, Trigger, VersionId, Versioning,
};
use futures_util::future::LocalBoxFuture;

use crate::fixture::STRIPE;
use crate::tables;

/// The prefix that the key of the same name has, and one that it lacks.
pub const INSIDE: &str = "team/";
pub const OUTSIDE: &str = "team-b/";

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
    /// The policy that the locker has.
    policy: Option<String>,
}

/// The grant that a call needs.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    /// To read current objects of the prefix, or to list them.
    Read,
    Prefix,
    /// The whole locker, as it may show any name or change any object.
    Objects,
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

async fn scan(things: &Things) -> Result<()> {
    let table = things.locker.table(format!("{}table", things.prefix));
    tables::all(&table.open(Fields::all()).await?).await.map(drop)
}

const OPERATIONS: &[Operation] = &operations! { t;
    Read => t.old.get();
    Read => t.old.stat();
    Read => scan(t);
    Read => t.old.open_with(.., ReadOptions::new().raw());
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
    Read => t.locker.objects(&t.prefix).next();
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
    Objects => t.locker.objects("").next();
    Objects => t.locker.objects("team").next();
    Objects => t.locker.versions("").next();
    Objects => t.locker.snapshot(&t.label).objects("").next();
    Objects => t.locker.snapshot(&t.label).diff(&t.locker).next();
    Objects => t.locker.snapshots().next();
    Locker => t.locker.create_snapshot(&format!("{}-more", t.label));
    Locker => t.locker.delete_snapshot(&t.label);
    Objects => t.locker.restore_snapshot(&t.label);
    Locker => t.locker.attributes().get();
    Locker => t.locker.attributes().set(tag());
    Locker => t.locker.attachments().get();
    Locker => t.locker.lifecycle();
    Locker => t.locker.clear_lifecycle();
    Objects => t.locker.lists().next();
    Objects => t.locker.maps().next();
    Locker => t.locker.list(&t.prefix).get_or_create();
    Objects => t.locker.list(&t.label).members().next();
    Objects => t.locker.list(&t.label).query(Filter::All(vec![Criterion::has("tag")])).next();
    Locker => t.locker.list(&t.label).insert([t.own_old.name()]);
    Objects => t.locker.list(&t.label).edit_members([], tag());
    Objects => t.locker.list(&t.label).delete_members();
    Locker => t.locker.list(&t.label).attachments().attach(Call::new("sha256"), Trigger::Read);
    Objects => t.locker.map(&t.label).entries().next();
    Locker => t.locker.map(&t.label).insert("key", &t.label);
    Locker => t.client.update_locker(t.locker.name(), LockerOptions::new().versioning(Versioning::On));
    Locker => t.client.update_locker(t.locker.name(), LockerOptions::new().encrypt(true));
    Locker => t.locker.policy();
    Locker => t.locker.set_policy(t.policy.as_deref());
    Admin  => t.client.update_locker(t.locker.name(), LockerOptions::new().audit_reads(false));
    Admin  => t.client.update_locker(t.locker.name(), LockerOptions::new().replicas(3));
    Admin  => t.client.clone_locker(t.locker.name(), &t.label, LockerOptions::new());
    Admin  => t.client.update_key("owner", KeyOptions::new().expires_unix_ms(None));
    Admin  => t.client.key("owner");
    Admin  => t.client.forbid_public_access(false);
    Admin  => t.client.encryption_status();
    Admin  => t.client.temporary_key(TemporaryKeyOptions::new("s").parent("unused"));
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
            policy: None,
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
        let table = format!("{}table", things.prefix);
        tables::create(&things.locker, &table, TableLayout::Csm, &tables::records(0..3)).await;
        let list = things.locker.list(&things.label);
        list.get_or_create().await?;
        list.insert([things.old.name()]).await?;
        things.locker.map(&things.label).get_or_create().await?;
        things.locker.create_snapshot(&things.label).await?;
        Ok(first)
    }
}

/// One row of the table: who calls, under which prefix, and what comes of it.
pub struct Principal<'a> {
    pub who: &'static str,
    pub client: &'a Client,
    pub prefix: &'static str,
    /// It is let in where a call needs one of these.
    pub has: &'static [Needs],
    /// The errors that may keep it out of the other calls.
    pub refusals: &'static [ErrorKind],
}

/// Makes every call as every principal. A refused call must change nothing.
pub async fn check(admin: &Client, principals: &[Principal<'_>]) {
    let policy = admin.locker("own").policy().await.unwrap();
    let versions = async || admin.locker("own").versions("").collect().await.unwrap();
    let mut number = 0;
    let mut wrong = Vec::new();
    for Operation { call, needs, run } in OPERATIONS {
        // The things of a prefix serve until a call has been let in.
        let mut untouched: Option<(&str, VersionId)> = None;
        for Principal { who, client, prefix, has, refusals } in principals {
            let first = match untouched.take() {
                Some((made_under, first)) if made_under == *prefix => first,
                _ => {
                    number += 1;
                    Things::create(admin, prefix, number).await.unwrap()
                }
            };
            let things =
                Things { policy: policy.clone(), ..Things::named(client, prefix, number, first) };
            // A call of the admin's is refused before any locker is looked for.
            let is_as_wanted = |kind| {
                refusals.contains(&kind) || (*needs == Needs::Admin && kind == ErrorKind::Denied)
            };
            let before = versions().await;
            match (run(&things).await, has.contains(needs)) {
                (Ok(()), true) => {}
                (Err(error), false) if is_as_wanted(error.kind()) => {
                    assert!(versions().await == before, "{call} by {who} changed something");
                    untouched = Some((prefix, first));
                }
                (outcome, _) => wrong.push(format!("{call} by {who}: {outcome:?}")),
            }
            if untouched.is_none() {
                clear(admin).await;
            }
        }
        clear(admin).await;
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Deletes the versions that the last calls had, so that the next ones are compared with few.
async fn clear(admin: &Client) {
    let locker = admin.locker("own");
    for snapshot in locker.snapshots().collect().await.unwrap() {
        locker.delete_snapshot(&snapshot.name).await.unwrap();
    }
    for version in locker.versions("").collect().await.unwrap() {
        locker.object(&version.name).at_version(version.id).delete().await.unwrap();
    }
}
