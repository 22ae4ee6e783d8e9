//! What the servers do with capabilities, receipts and tickets that a client should not have sent.

use berth_auth::capability::{Access, Capability, Claims};
use berth_auth::keyring::Keyring;
use berth_auth::secret::{Mac, Secret};
use berth_buffer::crc32c;
use berth_client::{ErrorKind, Grant, LockerOptions, ObjectInfo, Permissions};
use berth_e2e::{Setup, until};
use berth_protocol::heartbeat::{Heartbeat, HeartbeatResponse};
use berth_protocol::metadata::change;
use berth_protocol::metadata::{Change, Message};
use berth_protocol::osd::{self, PieceAt};
use berth_protocol::write::Written;
use berth_types::codec::{decode, encode};
use berth_types::id::{ClusterTime, PieceId};

use crate::fixture::{STRIPE, create_locker, refusal, short_lived, start};
use crate::wire::{Wire, admin_key, first_copy, put, subject};

/// `claims` under the signature of `genuine`, which is the last field of its encoding.
fn altered(genuine: &Capability, claims: &Claims) -> Capability {
    let stranger =
        Keyring::new(&Secret::parse("it", "not the cluster's secret").unwrap(), 1.into());
    let mut forged = encode(&stranger.issue(claims));
    let genuine = encode(genuine);
    forged.truncate(forged.len() - size_of::<Mac>());
    forged.extend_from_slice(&genuine[genuine.len() - size_of::<Mac>()..]);
    decode(&forged).unwrap()
}

#[tokio::test]
async fn a_forged_capability_or_another_lockers_is_refused() {
    let (cluster, admin, locker) = start(Setup::new()).await;
    locker.object("a").put("mine").await.unwrap();
    let other = create_locker(&admin, "other", LockerOptions::new()).await;
    other.object("a").put("ours").await.unwrap();
    let wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let mine = wire.locate("data", "a").await;
    let theirs = wire.locate("other", "a").await;
    let claims = mine.claims().unwrap();
    let their_claims = theirs.claims().unwrap();
    assert_eq!(wire.read(&altered(&mine, &claims), 4).await.unwrap(), "mine");

    for forged in [
        Claims { first_piece: their_claims.first_piece, ..claims.clone() },
        Claims { expires: ClusterTime(u64::MAX), ..claims.clone() },
        Claims { key_epoch: claims.key_epoch + 1, ..claims.clone() },
        their_claims.clone(),
    ] {
        assert_eq!(refusal(wire.read(&altered(&mine, &forged), 4).await), ErrorKind::Denied);
    }
    let writable = altered(&mine, &Claims { access: Access::Write, ..claims });
    assert_eq!(refusal(wire.write(&writable, b"x").await), ErrorKind::Denied);

    let (at, address) = first_copy(&mine);
    let at = PieceAt { piece: their_claims.first_piece, ..at };
    let read = wire.ask_node(&address, osd::Message::Read(osd::Read { at, range: 0..4 }), &[]);
    assert_eq!(refusal(read.await), ErrorKind::Denied);
}

#[tokio::test]
async fn a_genuine_capability_allows_only_what_it_says() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (_, writes) = wire.lease("data").await;
    let written = wire.write(&writes[0], b"first").await.unwrap();
    wire.change::<ObjectInfo>(put("data", "a", &written)).await.unwrap();

    assert_eq!(refusal(wire.read(&writes[0], 5).await), ErrorKind::Denied);
    let read = wire.locate("data", "a").await;
    assert_eq!(refusal(wire.write(&read, b"other").await), ErrorKind::Denied);
    assert_eq!(refusal(wire.write(&writes[0], b"other").await), ErrorKind::AlreadyExists);
    assert_eq!(refusal(wire.write(&writes[1], &vec![0; STRIPE + 1]).await), ErrorKind::Invalid);

    let (at, address) = first_copy(&writes[1]);
    let crc = crc32c(b"x");
    let past = PieceId(at.piece.0 + u64::from(writes[1].claims().unwrap().pieces));
    for (request, wanted) in [
        (
            osd::Message::Write(osd::Write { at: PieceAt { piece: past, ..at.clone() }, crc }),
            ErrorKind::Denied,
        ),
        (osd::Message::Write(osd::Write { at: at.clone(), crc: !crc }), ErrorKind::Corrupt),
        (osd::Message::Replicate(osd::Replicate { at, crc }), ErrorKind::Denied),
    ] {
        assert_eq!(refusal(wire.ask_node(&address, request, b"x").await), wanted);
    }
    let heartbeat = Message::Heartbeat(Heartbeat {
        cluster: 0.into(),
        disks: Vec::new(),
        software: None,
        lease_writes: None,
        vitals: None,
    });
    assert_eq!(refusal(wire.call::<HeartbeatResponse>(heartbeat).await), ErrorKind::Denied);
    assert_eq!(locker.object("a").get().await.unwrap(), "first");
}

#[tokio::test]
async fn an_expired_capability_is_refused() {
    let (cluster, _, locker) = start(short_lived()).await;
    locker.object("a").put("bytes").await.unwrap();
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let read = wire.locate("data", "a").await;
    let (_, writes) = wire.lease("data").await;
    until("reads end", async || wire.read(&read, 5).await.is_err()).await;
    assert_eq!(refusal(wire.read(&read, 5).await), ErrorKind::Expired);
    until("writes end", async || wire.write(&writes[0], b"x").await.is_err()).await;
    assert_eq!(refusal(wire.write(&writes[0], b"x").await), ErrorKind::Expired);
    assert_eq!(locker.object("a").get().await.unwrap(), "bytes");
}

#[tokio::test]
async fn a_commit_needs_genuine_receipts_from_a_majority() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (_, writes) = wire.lease("data").await;
    let genuine = wire.write(&writes[0], b"bytes").await.unwrap();
    type Forgery = fn(&mut Written);
    let forgeries: [(Forgery, _); 8] = [
        (|written| written.receipts[0].mac[0] ^= 1, ErrorKind::Denied),
        (|written| written.receipts[0].mac.clear(), ErrorKind::Denied),
        (|written| written.receipts[0].disk = written.receipts[1].disk, ErrorKind::Denied),
        (|written| written.piece.len += 1, ErrorKind::Denied),
        (|written| written.piece.crc ^= 1, ErrorKind::Denied),
        (|written| written.piece.id.0 += 1, ErrorKind::Denied),
        (|written| written.receipts.clear(), ErrorKind::Invalid),
        (|written| written.receipts = vec![written.receipts[0].clone(); 3], ErrorKind::Invalid),
    ];
    for (forge, wanted) in forgeries {
        let mut forged = genuine.clone();
        forge(&mut forged);
        assert_eq!(refusal(wire.change::<ObjectInfo>(put("data", "a", &forged)).await), wanted);
    }
    assert_eq!(refusal(locker.object("a").stat().await), ErrorKind::NotFound);
    wire.change::<ObjectInfo>(put("data", "a", &genuine)).await.unwrap();
    assert_eq!(locker.object("a").get().await.unwrap(), "bytes");
}

#[tokio::test]
async fn a_piece_is_committed_once_by_its_own_session_in_its_own_locker_under_an_open_lease() {
    let (cluster, admin, locker) = start(Setup::new()).await;
    create_locker(&admin, "other", LockerOptions::new()).await;
    let key = admin.create_key("thief", [Grant::every_locker(Permissions::all())]).await.unwrap();
    let mut thief = Wire::open(&cluster, &key).await;
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (lease, writes) = wire.lease("data").await;
    let first = wire.write(&writes[0], b"first").await.unwrap();
    let late = wire.write(&writes[1], b"late").await.unwrap();
    let commit = async |wire: &mut Wire, locker, name, piece| {
        wire.change::<ObjectInfo>(put(locker, name, piece)).await
    };

    assert_eq!(refusal(commit(&mut thief, "data", "b", &first).await), ErrorKind::Expired);
    thief.session = wire.session;
    assert_eq!(refusal(commit(&mut thief, "data", "b", &first).await), ErrorKind::SessionLost);
    assert_eq!(refusal(commit(&mut wire, "other", "b", &first).await), ErrorKind::Expired);
    commit(&mut wire, "data", "a", &first).await.unwrap();
    assert_eq!(refusal(commit(&mut wire, "data", "b", &first).await), ErrorKind::Invalid);
    wire.change::<()>(Change::CloseLease(change::CloseLease { lease })).await.unwrap();
    assert_eq!(refusal(commit(&mut wire, "data", "b", &late).await), ErrorKind::Expired);

    assert_eq!(admin.status().await.unwrap().objects, 1);
    assert_eq!(locker.object("a").get().await.unwrap(), "first");
}

#[tokio::test]
async fn a_repeated_ticket_applies_once_even_across_a_restart() {
    let (mut cluster, _, locker) = start(Setup::new()).await;
    let mut wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (_, writes) = wire.lease("data").await;
    let pieces = vec![wire.write(&writes[0], b"once").await.unwrap()];
    let append =
        Change::Splice(change::Splice { subject: subject("data", "log"), offset: None, pieces });
    let request = Message::Change(wire.ticket(), append);
    let first = wire.call::<(u64, ObjectInfo)>(request.clone()).await.unwrap();
    assert_eq!(wire.call(request.clone()).await, Ok(first.clone()));

    cluster.metadata[0].start();
    let mut wire_again = Wire::open(&cluster, &admin_key(&cluster)).await;
    assert_eq!(wire_again.call(request.clone()).await, Ok(first));
    assert_eq!(locker.object("log").get().await.unwrap(), "once");

    // A copy that arrives after its slot has moved on is not applied either.
    wire_again.session = wire.session;
    let delete = Message::Change(
        wire.ticket(),
        Change::Delete(change::Delete { subject: subject("data", "log") }),
    );
    wire_again.call::<()>(delete).await.unwrap();
    assert_eq!(refusal(wire_again.call::<(u64, ObjectInfo)>(request).await), ErrorKind::Invalid);
    assert_eq!(refusal(locker.object("log").stat().await), ErrorKind::NotFound);
}
