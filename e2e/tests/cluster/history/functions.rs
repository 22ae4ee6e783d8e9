//! History in lockers that are written through codecs.

use berth_client::{Call, ErrorKind, Grant, Object, Permission, ReadOptions, Scope, Trigger};
use berth_e2e::until;

use super::berth;
use crate::fixture::{
    STRIPE, assert_same, connect_as, noise, refusal, scrub, short_lived, start, until_empty,
};
use crate::functions::modules;

fn cipher(key_digit: &str) -> Call {
    Call::new("aes-256-gcm").arg(format!("key={}", key_digit.repeat(64)))
}

async fn is_stored_plain(object: &Object) -> bool {
    let raw = object.open_with(.., ReadOptions::new().raw()).await.unwrap().into_bytes().await;
    raw.unwrap() == object.get().await.unwrap()
}

#[tokio::test]
async fn a_clone_has_the_keys_and_the_code_of_its_source_after_that_is_gone() {
    let (mut cluster, client, locker) = start(short_lived().osds(1)).await;
    client.functions().add("mask", modules::xor(7), Scope::Piece, None).await.unwrap();
    let large = noise(1, 6 * STRIPE);
    locker.attachments().attach(Call::new("mask"), Trigger::Write).await.unwrap();
    locker.attachments().attach(cipher("1"), Trigger::Write).await.unwrap();
    locker.object("large").put(large.clone()).await.unwrap();
    locker.attachments().detach("mask").await.unwrap();
    locker.attachments().attach(cipher("2"), Trigger::Write).await.unwrap();
    locker.object("small").put("under the second key").await.unwrap();

    berth(&cluster, "locker clone data fork");
    berth(&cluster, "locker delete data --force");
    assert_eq!(client.functions().remove("mask").await.unwrap(), 1, "the code must stay");
    // No node may still have the chains or the code in its memory.
    cluster.restart();
    let client = cluster.client().await;
    let fork = client.locker("fork");
    assert_same(&fork.object("large").get().await.unwrap(), &large, "under the first key");
    fork.object("small").append(", and more").await.unwrap();
    assert_eq!(fork.object("small").get().await.unwrap(), "under the second key, and more");
    fork.object("new").put("new").await.unwrap();
    assert!(!is_stored_plain(&fork.object("new")).await);
    assert_eq!(scrub(&client).await.unreadable_objects, 0);

    let key = client.create_key("reader", [Grant::locker("fork", [Permission::Read])]).await;
    let reader = connect_as(&cluster, key.unwrap()).await;
    assert_eq!(refusal(reader.locker("fork").object("large").get().await), ErrorKind::Denied);

    berth(&cluster, "locker delete fork --force");
    until("the code can go", async || client.functions().remove("mask").await == Ok(0)).await;
    until_empty(&client).await;
}

#[tokio::test]
async fn versions_and_snapshots_keep_the_key_that_they_were_written_under() {
    let (cluster, _, locker) = start(short_lived().osds(1)).await;
    berth(&cluster, "locker update data --versioning on");
    let object = locker.object("a");
    locker.attachments().attach(cipher("1"), Trigger::Write).await.unwrap();
    let first = object.put("one").await.unwrap().version_id.unwrap();
    locker.create_snapshot("before").await.unwrap();
    locker.attachments().attach(cipher("2"), Trigger::Write).await.unwrap();
    object.write_at(1, "ld").await.unwrap();
    berth(&cluster, "mv data/a data/b");

    assert_eq!(berth(&cluster, "get data/b -"), "old");
    assert_eq!(berth(&cluster, "get data@before/a -"), "one");
    berth(&cluster, &format!("cp data/a data/copy --version {first}"));
    assert_eq!(berth(&cluster, "get data/copy -"), "one");
    assert!(!is_stored_plain(&locker.object("copy")).await);
    berth(&cluster, "undelete data/a");
    assert_eq!(object.get().await.unwrap(), "old");
    berth(&cluster, "snapshot restore data@before");
    assert_eq!(object.get().await.unwrap(), "one");
    assert!(!is_stored_plain(&object).await);
}
