//! Whatever nothing refers to any more is freed, and nothing else.

use std::io::Write;
use std::process::Stdio;

use berth_client::{Attributes, Condition, ErrorKind, LockerOptions, ObjectInfo};
use berth_e2e::{Process, Setup, until};
use berth_protocol::metadata::change;
use berth_protocol::metadata::{Change, Message};
use futures_util::future::join_all;

use crate::fixture::{
    STRIPE, assert_same, copies, noise, refusal, short_lived, start, until_copies, until_empty,
};
use crate::wire::{self, Wire};

#[tokio::test]
async fn a_full_disk_says_so_and_its_space_is_used_again_after_deletes() {
    const MIB: usize = 1 << 20;
    let (_cluster, client, locker) = start(short_lived().disk_size("16Mi")).await;
    client.update_locker("data", LockerOptions::new().stripe_bytes(MIB as u64)).await.unwrap();
    let object = |n: u64| locker.object(n.to_string());
    let mut stored = 0;
    let error = loop {
        match object(stored).put(noise(stored, MIB)).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
        assert!(stored <= 16, "a disk of 16 MiB took more");
    };
    assert_eq!(error.kind(), ErrorKind::NoSpace, "{error}");
    assert!(error.to_string().contains("no space") && stored >= 12, "after {stored} MiB: {error}");
    assert_eq!(refusal(object(stored).stat().await), ErrorKind::NotFound);

    for n in 0..stored {
        assert_same(&object(n).get().await.unwrap(), &noise(n, MIB), "an object on a full disk");
        object(n).delete().await.unwrap();
    }
    until_empty(&client).await;
    for n in 100..100 + stored {
        object(n).put(noise(n, MIB)).await.unwrap();
        assert_same(&object(n).get().await.unwrap(), &noise(n, MIB), "an object in reused space");
    }
}

#[tokio::test]
async fn replaced_overwritten_truncated_and_deleted_pieces_are_freed() {
    let (_cluster, client, locker) = start(short_lived()).await;
    let object = locker.object("a");
    object.put(noise(1, 40 * STRIPE)).await.unwrap();
    object.put(noise(2, 20 * STRIPE)).await.unwrap();
    object.write_at(0, noise(3, 5 * STRIPE)).await.unwrap();
    object.truncate(7 * STRIPE as u64).await.unwrap();
    until_copies(&client, 3 * 7).await;
    let wanted = [&noise(3, 5 * STRIPE), &noise(2, 20 * STRIPE)[5 * STRIPE..7 * STRIPE]].concat();
    assert_same(&object.get().await.unwrap(), &wanted, "what was left");
    object.delete().await.unwrap();
    until_empty(&client).await;
}

#[tokio::test]
async fn the_pieces_of_refused_and_dropped_puts_are_freed_while_their_client_lives() {
    let (_cluster, client, locker) = start(short_lived()).await;
    locker.object("taken").put("kept").await.unwrap();
    let refused = locker.object("taken").only_if(Condition::Absent);
    assert_eq!(refusal(refused.put(noise(1, 3 * STRIPE)).await), ErrorKind::AlreadyExists);

    let stalled = locker.object("stalled");
    let (_open_end, silence) = tokio::io::duplex(1);
    let bytes = noise(2, 60 * STRIPE);
    let input = tokio::io::AsyncReadExt::chain(&bytes[..], silence);
    tokio::select! {
        ended = stalled.put_from(input, Attributes::new()) => panic!("it ended: {ended:?}"),
        () = until("its pieces are stored", async || copies(&client).await > 3 * 60) => {}
    }
    // The changes keep the session open, so its expiry cannot be what frees them.
    let freed = async || {
        locker.attributes().set(Attributes::new()).await.unwrap();
        copies(&client).await == 3
    };
    until("only the kept object's piece is left", freed).await;
    assert_eq!(refusal(stalled.stat().await), ErrorKind::NotFound);
    assert_eq!(locker.object("taken").get().await.unwrap(), "kept");
}

#[tokio::test]
async fn the_pieces_of_a_killed_client_are_freed() {
    let (cluster, client, locker) = start(short_lived()).await;
    let mut put = Process::spawn(cluster.cli(&["put", "-", "data/a"]).stdin(Stdio::piped()));
    let mut input = put.stdin().unwrap();
    // Enough that some pieces are in a draft, and some only under a lease.
    input.write_all(&noise(1, 60 * STRIPE)).unwrap();
    until("its pieces are stored", async || copies(&client).await >= 3 * 50).await;
    put.kill();
    until_empty(&client).await;
    assert_eq!(refusal(locker.object("a").stat().await), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_locker_deleted_by_force_is_freed_even_on_a_disk_that_was_away() {
    let (mut cluster, client, locker) = start(short_lived()).await;
    let put = async |n: u64| locker.object(n.to_string()).put(noise(n, 10)).await.unwrap();
    join_all((0..300).map(put)).await;
    locker.object("large").put(noise(1, 20 * STRIPE)).await.unwrap();
    locker.list("list").get_or_create().await.unwrap();
    locker.list("list").insert(["0", "large"]).await.unwrap();
    until_copies(&client, 3 * 320).await;

    cluster.osds[0].kill();
    client.force_delete_locker("data").await.unwrap();
    until_copies(&client, 320).await;
    cluster.osds[0].start();
    until_empty(&client).await;
}

#[tokio::test]
async fn a_freed_piece_that_is_sent_again_under_its_open_lease_does_not_stay() {
    let (cluster, client, locker) = start(Setup::new().env("BERTH_CAPABILITY_TTL", "2s")).await;
    let mut wire = Wire::open(&cluster, &wire::admin_key(&cluster)).await;
    let (lease, writes) = wire.lease("data").await;
    let written = wire.write(&writes[0], b"bytes").await.unwrap();
    wire.change::<ObjectInfo>(wire::put("data", "a", &written)).await.unwrap();
    until_copies(&client, 3).await;
    locker.object("a").delete().await.unwrap();
    let freed = async || {
        wire.call::<()>(Message::RenewSession(wire.session)).await.unwrap();
        copies(&client).await == 0
    };
    until("the piece is freed", freed).await;

    // A refusal is as good as a second freeing.
    let settled =
        async || wire.write(&writes[0], b"bytes").await.is_err() || copies(&client).await == 3;
    until("it is refused or reported", settled).await;
    wire.change::<()>(Change::CloseLease(change::CloseLease { lease })).await.unwrap();
    until_empty(&client).await;
}
