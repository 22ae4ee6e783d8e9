//! What a locker holds beside its objects' bytes is bounded, and ordinary use is not refused.

use berth_client::{ErrorKind, LockerOptions};
use berth_e2e::{Setup, until};
use berth_protocol::metadata::change;
use berth_protocol::osd;

use crate::fixture::{STRIPE, create_locker, json, noise, refusal, short_lived, start, succeeds};
use crate::wire::{Wire, admin_key, first_copy};

const ALLOWANCE: u64 = 1 << 20;

fn with_allowance() -> LockerOptions {
    LockerOptions::new().max_overhead_bytes(Some(ALLOWANCE))
}

#[tokio::test]
async fn objects_of_one_byte_stop_at_the_allowance_until_some_are_deleted() {
    let (cluster, client, _) = start(short_lived()).await;
    succeeds(&cluster, &["locker", "create", "tiny", "--quota", "1Mi", "--overhead", "64Ki"]);
    let locker = client.locker("tiny");
    let put = async |number: u32| locker.object(number.to_string()).put("x").await;
    for number in 0..14 {
        put(number).await.unwrap();
    }
    _ = put(14).await;
    assert_eq!(refusal(put(15).await), ErrorKind::QuotaExceeded);

    let shown = json(&cluster, &["locker", "show", "tiny"]);
    assert_eq!(shown["overhead_allowance_bytes"], 64 << 10);
    assert!(shown["overhead_bytes"].as_u64().unwrap() > 56 << 10, "{shown}");
    for number in 0..8 {
        locker.object(number.to_string()).delete().await.unwrap();
    }
    put(15).await.unwrap();

    succeeds(&cluster, &["locker", "update", "tiny", "--overhead", "auto"]);
    assert!(succeeds(&cluster, &["locker", "show", "tiny"]).contains(" of 36"));
}

#[tokio::test]
async fn pieces_that_are_never_committed_stop_at_the_allowance_until_their_lease_is_closed() {
    let (cluster, client, _) = start(Setup::new()).await;
    let locker = create_locker(&client, "small", with_allowance()).await;
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (lease, capabilities) = wire.lease("small").await;

    let bytes = noise(1, STRIPE);
    let write = async |wire: &Wire, index: u64| {
        let (mut at, address) = first_copy(&capabilities[0]);
        at.piece.0 += index;
        let write = osd::Write { at, crc: berth_buffer::crc32c(&bytes) };
        wire.ask_node(&address, osd::Message::Write(write), &bytes).await
    };
    let mut stored = 0;
    loop {
        match write(&wire, stored).await.map_err(|error| error.kind()) {
            Ok(_) => stored += 1,
            Err(ErrorKind::Unavailable) => {}
            Err(kind) => break assert_eq!(kind, ErrorKind::QuotaExceeded),
        }
        assert!(stored * STRIPE as u64 <= ALLOWANCE, "{stored} pieces were taken");
    }
    assert!(locker.info().await.unwrap().overhead_bytes.unwrap() >= ALLOWANCE);

    wire.change::<()>(change::CloseLease { lease }.into()).await.unwrap();
    let has_ended =
        async || write(&wire, stored).await.is_err_and(|error| error.kind() == ErrorKind::Expired);
    until("no write is taken under the closed lease", has_ended).await;
    locker.object("a").put(bytes.clone()).await.unwrap();
}

#[tokio::test]
async fn an_object_as_large_as_the_quota_is_replaced_again_and_again() {
    let (_cluster, client, _) = start(short_lived()).await;
    let quota = ALLOWANCE / 2;
    let locker = create_locker(&client, "small", with_allowance().quota_bytes(Some(quota))).await;
    for seed in 0..6 {
        locker.object("checkpoint").put(noise(seed, quota as usize)).await.unwrap();
    }
    assert_eq!(locker.info().await.unwrap().used_bytes, quota);
}
