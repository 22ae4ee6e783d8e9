//! Keys that are changed in place, expire, or come from another store.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use berth_client::{AccessKey, Client, ErrorKind, Grant, KeyOptions, Permissions};
use berth_e2e::{Setup, until};

use crate::fixture::{connect_as, fails_with, json, refusal, start, succeeds};
use crate::wire::Wire;

const SECRET: &str = "a secret from/elsewhere+0123";

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

fn granting(permissions: Permissions) -> KeyOptions {
    KeyOptions::new().grants([Grant::locker("data", permissions)])
}

/// Whether any file under `dir` holds these bytes.
fn any_file_holds(dir: &Path, text: &str) -> bool {
    std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        let holds =
            |bytes: Vec<u8>| bytes.windows(text.len()).any(|window| window == text.as_bytes());
        if path.is_dir() {
            any_file_holds(&path, text)
        } else {
            std::fs::read(&path).is_ok_and(holds)
        }
    })
}

#[tokio::test]
async fn new_grants_bind_a_connected_client_at_once_and_its_capabilities_soon() {
    let (cluster, admin, locker) = start(Setup::new().env("BERTH_CAPABILITY_TTL", "10m")).await;
    locker.object("a").put("bytes").await.unwrap();
    let key = admin.create_key_with("app", granting(Permissions::read_only())).await.unwrap();
    let object = connect_as(&cluster, key.clone()).await.locker("data").object("a");
    assert_eq!(refusal(object.put("new").await), ErrorKind::Denied);
    admin.update_key("app", granting(Permissions::read_write())).await.unwrap();
    object.put("new").await.unwrap();

    let wire = Wire::open(&cluster, &key).await;
    let capability = wire.locate("data", "a").await;
    wire.read(&capability, 1).await.unwrap();
    let elsewhere = KeyOptions::new().grants([Grant::under("data", "b/", Permissions::all())]);
    admin.update_key(key.id(), elsewhere).await.unwrap();
    assert_eq!(refusal(object.put("newer").await), ErrorKind::Denied);
    assert_eq!(refusal(object.get().await), ErrorKind::Denied);
    until("the capability is void", async || wire.read(&capability, 1).await.is_err()).await;
    assert_eq!(admin.key("app").await.unwrap().1.secret(), key.secret());
}

#[tokio::test]
async fn a_key_ends_at_its_expiry_and_can_be_given_more_time() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let key = admin.create_key_with("app", granting(Permissions::all())).await.unwrap();
    let object = connect_as(&cluster, key).await.locker("data").object("a");
    object.put("bytes").await.unwrap();
    let end = now_ms() + 2000;
    admin.update_key("app", KeyOptions::new().expires_unix_ms(Some(end))).await.unwrap();
    until("the key has expired", async || object.get().await.is_err()).await;
    // The cluster's own clock may be up to a tick ahead.
    assert!(now_ms() + 1000 >= end);
    let refused = object.put("late").await.unwrap_err();
    assert!(refused.to_string().contains("key app has expired"), "{refused}");

    admin.update_key("app", KeyOptions::new().expires_unix_ms(None)).await.unwrap();
    assert_eq!(object.get().await.unwrap(), "bytes");
    let too_late = KeyOptions::new().expires_unix_ms(Some(u64::MAX));
    assert_eq!(refusal(admin.update_key("app", too_late).await), ErrorKind::Invalid);
}

#[tokio::test]
async fn only_a_use_of_a_key_is_noted_as_one() {
    let (cluster, admin, _) = start(Setup::new()).await;
    let last_used = async |name| admin.key(name).await.unwrap().0.last_used_unix_ms;
    let idle = admin.create_key_with("idle", granting(Permissions::all())).await.unwrap();
    let guessed = cluster.config().access_key(AccessKey::new(idle.id(), SECRET));
    assert_eq!(refusal(Client::connect(guessed).await), ErrorKind::Unauthenticated);

    let before = now_ms();
    connect_as(
        &cluster,
        admin.create_key_with("busy", granting(Permissions::all())).await.unwrap(),
    )
    .await;
    until("the use is noted", async || last_used("busy").await.is_some()).await;
    assert!((before..=now_ms()).contains(&last_used("busy").await.unwrap()));
    assert_eq!(last_used("idle").await, None);
}

#[tokio::test]
async fn an_imported_key_works_with_its_own_secret_which_no_file_holds() {
    let (mut cluster, admin, _) = start(Setup::new()).await;
    let key = AccessKey::new("Legacy_App", SECRET);
    admin.import_key("app", &key, granting(Permissions::all())).await.unwrap();
    connect_as(&cluster, key.clone()).await.locker("data").object("a").put("bytes").await.unwrap();

    cluster.kill();
    let member = cluster.dir().join("metadata-0");
    assert!(any_file_holds(&member, key.id()) && !any_file_holds(&member, SECRET));
    cluster.restart();
    let admin = cluster.client().await;
    let (info, shown) = admin.key(key.id()).await.unwrap();
    assert_eq!((&*info.name, shown.id(), shown.secret()), ("app", key.id(), SECRET));

    // The holder of the old secret must not gain what the id is given next.
    let old = connect_as(&cluster, key.clone()).await;
    admin.revoke_key(key.id()).await.unwrap();
    let second = AccessKey::new(key.id(), "another secret, as long");
    admin.import_key("app", &second, granting(Permissions::all())).await.unwrap();
    assert_eq!(refusal(old.locker("data").info().await), ErrorKind::Unauthenticated);
    assert_eq!(
        refusal(Client::connect(cluster.config().access_key(key)).await),
        ErrorKind::Unauthenticated
    );
    assert_eq!(
        connect_as(&cluster, second).await.locker("data").object("a").get().await.unwrap(),
        "bytes"
    );
}

#[tokio::test]
async fn no_text_stands_for_two_keys() {
    let (_cluster, admin, _) = start(Setup::new()).await;
    let generated = admin.create_key("web", []).await.unwrap();
    let import = async |name, id: &str| {
        admin.import_key(name, &AccessKey::new(id, SECRET), KeyOptions::new()).await
    };
    import("same", "same").await.unwrap();
    import("app", "legacy").await.unwrap();
    for id in ["web", "legacy", generated.id()] {
        assert_eq!(refusal(import("new", id).await), ErrorKind::AlreadyExists, "{id}");
    }
    assert_eq!(refusal(admin.create_key("legacy", []).await), ErrorKind::AlreadyExists);
    for id in ["admin", "a/b/c", "ab", &"x".repeat(64)] {
        assert_eq!(refusal(import("new", id).await), ErrorKind::Invalid, "{id}");
    }
}

#[tokio::test]
async fn prefixes_are_refused_past_their_limits() {
    let (_cluster, admin, _) = start(Setup::new()).await;
    let grant = |bytes: usize| Grant::under("data", &"x".repeat(bytes), Permissions::all());
    admin.create_key("full", vec![grant(1024); 16]).await.unwrap();
    for grants in [vec![grant(1025)], [vec![grant(1024); 16], vec![grant(1)]].concat()] {
        assert_eq!(refusal(admin.create_key("more", grants).await), ErrorKind::Invalid);
    }
}

#[test]
fn the_command_line_makes_changes_and_imports_keys() {
    let cluster = Setup::new().start();
    let words = |line: &'static str| line.split(' ').collect::<Vec<_>>();
    succeeds(&cluster, &words("locker create docs"));
    succeeds(&cluster, &words("key create team --create-lockers 3 --quota 1Gi --expires 90d"));
    let team = json(&cluster, &words("key update team --create-lockers 4 --expires never"));
    assert_eq!(team["grants"], serde_json::json!([]));
    assert_eq!((&team["create_lockers"], &team["quota_bytes"]), (&4.into(), &(1 << 30).into()));
    assert!(team["expires_unix_ms"].is_null());

    // Notepad saves a byte-order mark, and a line's end.
    let file = cluster.scratch().join("secret.txt");
    std::fs::write(&file, "\u{feff}eight..8\r\n").unwrap();
    let import = words(
        "key import app --id app-id --grant docs/web/:read-write --grant *:read --secret-file",
    );
    let said = succeeds(&cluster, &[&import[..], &[file.to_str().unwrap()]].concat());
    assert!(said.contains("start with \"web/\"") && said.contains("only through S3"), "{said}");
    assert_eq!(json(&cluster, &words("key show app-id"))["secret"], "eight..8");
    assert!(succeeds(&cluster, &words("key list")).contains("*:read docs/web/:read-write"));
    assert_eq!(
        json(&cluster, &words("key update app --no-grants"))["grants"],
        serde_json::json!([])
    );

    fails_with(&cluster, &words("key update app --allow read"), "give both --locker and --allow");
    fails_with(&cluster, &words("key update app"), "name what is to change");
    fails_with(&cluster, &words("key update app --quota 1Gi"), "needs --create-lockers");
    fails_with(&cluster, &words("key create a --grant docs/web/*:read"), "leave out the *");
    fails_with(
        &cluster,
        &words("key create a --grant docs:read --allow write"),
        "cannot be used with",
    );
    fails_with(&cluster, &words("key create a --grant absent/a:read"), "no locker absent");
    fails_with(&cluster, &words("key create a --expires 2020-01-01"), "already");
}
