//! What the leader lets into its queues and its log, and whose share that uses.

use berth_auth::secret::Secret;
use berth_client::{
    AccessKey, Attributes, Bytes, ErrorKind, Grant, LockerOptions, Permission, gateway,
};
use berth_e2e::Setup;
use berth_protocol::metadata::{Change, Message, OnBehalf, Query, change, query};
use berth_transport::Connection;
use berth_types::codec::encode;
use berth_types::error::{is_overloaded, leader_hint};
use berth_types::object::ObjectInfo;
use berth_types::tenant::TenantId;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustix::process::Signal;

use crate::fixture::{create_locker, leader, refusal, start, three_members, until_three_vote};
use crate::wire::{Wire, admin_key, credentials, subject, tls};

fn empty_put(locker: &str, attributes: Attributes) -> Change {
    let subject = subject(locker, "a");
    let put =
        change::Put { subject, draft: None, pieces: vec![], attributes, s3: None, schema: None };
    put.into()
}

#[tokio::test]
async fn a_change_that_can_never_succeed_stays_out_of_the_log() {
    let (cluster, client, _) = start(Setup::new().osds(1)).await;
    create_locker(&client, "theirs", LockerOptions::new()).await;
    let may = [Permission::Write, Permission::SetAttr];
    let key = client.create_key("writer", [Grant::locker("data", may)]).await.unwrap();
    let mut wire = Wire::open(&cluster, &key).await;

    let too_large = Attributes::new().with("a", vec![0; 2_000_000]);
    let long_key = "k".repeat(2_000_000);
    let refused: [(Change, _); 5] = [
        (empty_put("theirs", Attributes::new()), ErrorKind::NoSuchLocker),
        (change::Delete { subject: subject("data", "a") }.into(), ErrorKind::Denied),
        (change::RotateCapabilityKey.into(), ErrorKind::Denied),
        (empty_put("data", too_large), ErrorKind::Invalid),
        (change::GetOrCreate { locker: "data".into(), name: long_key }.into(), ErrorKind::Invalid),
    ];
    for (change, kind) in refused {
        let ticket = wire.ticket();
        assert_eq!(refusal(wire.call::<()>(Message::Change(ticket, change)).await), kind);
        // Had the log seen that ticket, its session would give the same refusal again.
        let valid = Message::Change(ticket, empty_put("data", Attributes::new()));
        wire.call::<ObjectInfo>(valid).await.unwrap();
    }
}

#[tokio::test]
async fn a_retry_gets_its_remembered_answer_even_once_the_locker_is_gone() {
    let (cluster, client, _) = start(Setup::new().osds(1)).await;
    let key =
        client.create_key("writer", [Grant::locker("data", [Permission::Write])]).await.unwrap();
    let mut wire = Wire::open(&cluster, &key).await;
    let put = Message::Change(wire.ticket(), empty_put("data", Attributes::new()));
    let first: ObjectInfo = wire.call(put.clone()).await.unwrap();
    client.force_delete_locker("data").await.unwrap();

    // The leader remembers a locker for a moment, and refuses nothing before the log until then.
    let acting = gateway::as_key(&client, &key, None).unwrap();
    let is_forgotten =
        async || gateway::payer(&acting, key.id(), "data").await.unwrap().locker.is_none();
    berth_e2e::until("the leader has forgotten the locker", is_forgotten).await;
    assert_eq!(wire.call::<ObjectInfo>(put.clone()).await.unwrap(), first);
    let stranger = client.create_key("other", [Grant::every_locker([Permission::Read])]).await;
    let others_retry = Wire::open(&cluster, &stranger.unwrap()).await.call::<ObjectInfo>(put).await;
    assert_eq!(refusal(others_retry), ErrorKind::SessionLost);
    let next = wire.change::<ObjectInfo>(empty_put("data", Attributes::new())).await;
    assert_eq!(refusal(next), ErrorKind::NoSuchLocker);
}

#[tokio::test]
async fn a_key_spends_only_the_shares_of_lockers_in_which_it_has_a_grant() {
    let (_cluster, client, _) = start(Setup::new().osds(1)).await;
    for (name, owner) in [("one", "red/one"), ("two", "red/two"), ("theirs", "blue/theirs")] {
        create_locker(&client, name, LockerOptions::new().owner(Some(owner.into()))).await;
    }
    let grants = ["one", "two"].map(|locker| Grant::locker(locker, [Permission::Read]));
    let key = client.create_key("red", grants).await.unwrap();
    let red = gateway::as_key(&client, &key, None).unwrap();
    let payer = async |locker| gateway::payer(&red, key.id(), locker).await.unwrap();

    let one = payer("one").await;
    let two = payer("two").await;
    assert_eq!([one.tenant, two.tenant], [TenantId::of_owner("red"); 2]);
    assert_ne!(one.locker, two.locker);
    assert_eq!(payer("theirs").await, payer("absent").await);
    assert_eq!(payer("theirs").await.tenant, one.tenant);
}

#[tokio::test]
async fn the_admin_acts_for_a_key_only_with_its_secret_and_within_its_grants() {
    let (cluster, client, data) = start(Setup::new().osds(1)).await;
    data.object("a").put("bytes").await.unwrap();
    let key =
        client.create_key("reader", [Grant::locker("data", [Permission::Read])]).await.unwrap();
    let reader = gateway::as_key(&client, &key, None).unwrap();
    let object = reader.locker("data").object("a");
    assert_eq!(object.get().await.unwrap(), "bytes");
    assert_eq!(refusal(object.delete().await), ErrorKind::Denied);
    assert_eq!(refusal(reader.status().await), ErrorKind::Denied);

    let outdated =
        gateway::as_key(&client, &AccessKey::new(key.id(), "0".repeat(64)), None).unwrap();
    let outcome = outdated.locker("data").object("a").stat().await;
    assert_eq!(refusal(outcome), ErrorKind::Unauthenticated);

    let on_behalf = |message: Message| {
        let secret = Secret::parse("the secret", key.secret()).unwrap();
        let proof = secret.sign(OnBehalf::PURPOSE, key.id().as_bytes());
        Message::OnBehalf(OnBehalf {
            key_id: key.id().into(),
            proof,
            message: encode(&message).into(),
            origin: None,
            token: None,
        })
    };
    let ping = || on_behalf(Message::Query(Query::Ping(query::Ping)));
    let as_admin = Wire::open(&cluster, &admin_key(&cluster)).await;
    as_admin.call::<()>(ping()).await.unwrap();
    for inner in [ping(), Message::Raft(Vec::new().into())] {
        assert_eq!(refusal(as_admin.call::<()>(on_behalf(inner)).await), ErrorKind::Invalid);
    }
    let as_key = Wire::open(&cluster, &key).await;
    assert_eq!(refusal(as_key.call::<()>(ping()).await), ErrorKind::Denied);

    client.revoke_key("reader").await.unwrap();
    assert_eq!(refusal(object.get().await), ErrorKind::Unauthenticated);
}

#[tokio::test]
async fn changes_past_a_tenants_queue_are_shed_with_an_error_that_released_clients_retry() {
    let (cluster, client, _) = start(three_members()).await;
    until_three_vote(&client).await;
    let key =
        client.create_key("flood", [Grant::locker("data", [Permission::Write])]).await.unwrap();
    let leading = leader(&cluster, &client).await;
    let address = cluster.metadata[leading].address();
    let connection = Connection::dial(&address, tls(&cluster).as_ref(), &credentials(&key)).await;
    let connection = connection.unwrap();
    let header = Bytes::from(encode(&Message::OpenSession));
    connection.call(header.clone(), Bytes::new()).await.unwrap();

    // Nothing commits while the followers are stopped, so the queue can only fill.
    for (_, follower) in cluster.metadata.iter().enumerate().filter(|(index, _)| *index != leading)
    {
        follower.process().signal(Signal::STOP);
    }
    let calls: FuturesUnordered<_> =
        (0..4000).map(|_| connection.call(header.clone(), Bytes::new())).collect();
    let mut errors =
        calls.map(Result::unwrap_err).filter(|error| std::future::ready(is_overloaded(error)));
    let shed = errors.next().await.expect("some change is shed");
    assert_eq!((shed.kind(), leader_hint(&shed)), (ErrorKind::Unavailable, Some(&*address)));
}
