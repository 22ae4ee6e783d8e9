//! Every kind of principal against every native call, with the side doors.

use std::time::Duration;

use berth_client::ErrorKind::{Denied, NoSuchLocker, Unauthenticated};
use berth_client::Permission::{GetAttr, Read, Remove, Write};
use berth_client::{
    AccessKey, Attributes, Call, Client, ErrorKind, Grant, KeyOptions, LockerAllowance,
    LockerOptions, Permissions, TemporaryKeyOptions, Trigger, Versioning,
};
use berth_e2e::{Cluster, Setup, until};
use berth_protocol::metadata::{Message, Query, query};
use berth_protocol::read::{Located, Reading};
use serde_json::{Value, json};

use super::operations::{INSIDE, Needs, OUTSIDE, Principal, check};
use super::{connect_with, document};
use crate::fixture::{STRIPE, connect_as, noise, refusal, start};
use crate::wire::{Wire, admin_key};

const NOTHING: &[Needs] = &[];
const THE_PREFIX: &[Needs] = &[Needs::Read, Needs::Prefix];
const THE_LOCKER: &[Needs] = &[Needs::Read, Needs::Prefix, Needs::Objects, Needs::Locker];
/// A stranger does not learn that the locker exists.
const AS_A_STRANGER: &[ErrorKind] = &[NoSuchLocker];

fn row<'a>(
    who: &'static str,
    client: &'a Client,
    prefix: &'static str,
    has: &'static [Needs],
    refusals: &'static [ErrorKind],
) -> Principal<'a> {
    Principal { who, client, prefix, has, refusals }
}

async fn connect(cluster: &Cluster, admin: &Client, name: &str, grants: &[Grant]) -> Client {
    connect_as(cluster, admin.create_key(name, grants.to_vec()).await.unwrap()).await
}

/// A cluster, its admin, the owner of the locker `own`, and another tenant.
async fn start_with_owner() -> (Cluster, Client, Client, Client) {
    let (cluster, admin, _) = start(Setup::new()).await;
    let options = KeyOptions::new().create_lockers(LockerAllowance::new(1, None));
    let owner = connect_as(&cluster, admin.create_key_with("owner", options).await.unwrap()).await;
    owner.create_locker("own", LockerOptions::new().versioning(Versioning::On)).await.unwrap();
    let other =
        connect(&cluster, &admin, "other", &[Grant::locker("data", Permissions::all())]).await;
    admin.create_key("unused", [Grant::locker("own", [Read])]).await.unwrap();
    (cluster, admin, owner, other)
}

/// The statements that allow `on_objects` under [`INSIDE`], and `on_bucket` with that prefix.
fn allowing_inside(principal: Value, on_objects: &[&str], on_bucket: &[&str]) -> Vec<Value> {
    let mut statements = vec![
        json!({"Effect": "Allow", "Action": on_objects, "Resource": "arn:aws:s3:::own/team/*"}),
        json!({
            "Effect": "Allow", "Action": on_bucket, "Resource": "arn:aws:s3:::own",
            "Condition": {"StringLike": {"s3:prefix": "team/*"}},
        }),
    ];
    if !principal.is_null() {
        statements.iter_mut().for_each(|statement| statement["Principal"] = principal.clone());
    }
    statements
}

#[tokio::test]
async fn each_key_can_make_the_calls_of_its_grants_and_no_others() {
    let (cluster, admin, owner, other) = start_with_owner().await;
    let all = Permissions::all();
    // A prefix in another locker must not count in this one.
    let prefixes = [Grant::under("own", INSIDE, all), Grant::under("data", OUTSIDE, all)];
    let team = connect(&cluster, &admin, "team", &prefixes).await;
    let expired = connect(&cluster, &admin, "expired", &[Grant::locker("own", all)]).await;
    admin.update_key("expired", KeyOptions::new().expires_unix_ms(Some(1))).await.unwrap();
    let revoked = connect(&cluster, &admin, "revoked", &[Grant::locker("own", all)]).await;
    admin.revoke_key("revoked").await.unwrap();
    let anonymous = connect_as(&cluster, AccessKey::anonymous()).await;

    let principals = [
        row("a key of another prefix", &team, OUTSIDE, NOTHING, &[Denied]),
        row("another tenant", &other, OUTSIDE, NOTHING, AS_A_STRANGER),
        row("an anonymous caller", &anonymous, OUTSIDE, NOTHING, &[NoSuchLocker, Denied]),
        row("an expired key", &expired, OUTSIDE, NOTHING, &[Unauthenticated]),
        row("a revoked key", &revoked, OUTSIDE, NOTHING, &[Unauthenticated]),
        row("the owner", &owner, OUTSIDE, THE_LOCKER, &[Denied]),
        row("a key of the prefix", &team, INSIDE, THE_PREFIX, &[Denied]),
    ];
    check(&admin, &principals).await;
}

#[tokio::test]
async fn a_temporary_key_can_make_the_calls_that_its_parent_and_its_policy_both_allow() {
    let (cluster, admin, owner, _) = start_with_owner().await;
    let session = async |parent: &Client, options| {
        connect_with(&cluster, parent.temporary_key(options).await.unwrap()).await
    };
    let plain = || TemporaryKeyOptions::new("job");
    let narrowing = document(allowing_inside(Value::Null, &["s3:*"], &["s3:ListBucket*"]));
    let narrowed = session(&owner, plain().policy(narrowing)).await;
    let whole = session(&owner, plain()).await;

    let all = Permissions::all();
    let team = connect(&cluster, &admin, "team", &[Grant::under("own", INSIDE, all)]).await;
    let everything = document([json!({"Effect": "Allow", "Action": "*", "Resource": "*"})]);
    let widened = session(&team, plain().policy(everything)).await;
    let revoked = connect(&cluster, &admin, "revoked", &[Grant::locker("own", all)]).await;
    let orphan = session(&revoked, plain()).await;
    admin.revoke_key("revoked").await.unwrap();
    let expired = session(&owner, plain().life(Duration::from_secs(8))).await;
    until("the session expires", async || expired.locker("own").info().await.is_err()).await;

    let principals = [
        row("a session of another prefix", &narrowed, OUTSIDE, NOTHING, &[Denied]),
        row("a session that allows more than its parent", &widened, OUTSIDE, NOTHING, &[Denied]),
        row("an expired session", &expired, OUTSIDE, NOTHING, &[Unauthenticated]),
        row("the session of a revoked key", &orphan, OUTSIDE, NOTHING, &[Unauthenticated]),
        row("the owner's session", &whole, OUTSIDE, THE_LOCKER, &[Denied]),
        row("a session of the prefix", &narrowed, INSIDE, THE_PREFIX, &[Denied]),
    ];
    check(&admin, &principals).await;
    assert_eq!(refusal(whole.temporary_key(plain()).await), Denied, "a session renews itself");
}

#[tokio::test]
async fn a_policy_lets_in_and_keeps_out_by_every_door() {
    let (cluster, admin, owner, other) = start_with_owner().await;
    let guest = connect(&cluster, &admin, "guest", &[Grant::locker("data", [Read])]).await;
    let barred =
        connect(&cluster, &admin, "barred", &[Grant::locker("own", Permissions::all())]).await;
    let anonymous = connect_as(&cluster, AccessKey::anonymous()).await;
    let mut statements = [
        allowing_inside(json!({"AWS": "guest"}), &["s3:*"], &["s3:ListBucket*"]),
        allowing_inside(json!("*"), &["s3:GetObject"], &["s3:ListBucket"]),
    ]
    .concat();
    statements.extend([
        json!({
            "Effect": "Deny", "Principal": {"AWS": "barred"},
            "Action": "s3:*", "Resource": "arn:aws:s3:::own/team-b/*",
        }),
        json!({
            "Effect": "Deny", "Principal": {"AWS": "barred"},
            "Action": "s3:ListBucket", "Resource": "arn:aws:s3:::own",
            "Condition": {"StringNotLike": {"s3:prefix": "team/*"}},
        }),
    ]);
    owner.locker("own").set_policy(Some(&document(statements))).await.unwrap();

    let principals = [
        row("a guest of another prefix", &guest, OUTSIDE, NOTHING, &[Denied]),
        row("an anonymous caller outside", &anonymous, OUTSIDE, NOTHING, &[Denied]),
        row("a key that is denied the prefix", &barred, OUTSIDE, &[Needs::Locker], &[Denied]),
        row("an anonymous caller", &anonymous, INSIDE, &[Needs::Read], &[Denied]),
        row("another tenant", &other, INSIDE, &[Needs::Read], &[Denied]),
        row("a guest of the prefix", &guest, INSIDE, THE_PREFIX, &[Denied]),
    ];
    check(&admin, &principals).await;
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
    locker.object("in/tagged").put_with("x", Attributes::new().with("tag", "x")).await.unwrap();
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
