//! Connections that do nothing, or never read, cost a bounded amount and keep nobody out.

use berth_client::LockerOptions;
use berth_e2e::{Server, Setup};
use berth_protocol::metadata::listing;
use berth_protocol::metadata::query;
use berth_protocol::metadata::{Listing, Message, Query};
use berth_protocol::osd;
use berth_transport::{Connection, Credentials};
use berth_types::codec::encode;
use futures_util::{StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::fixture::{assert_same, noise, start};
use crate::wire::{Wire, admin_key, credentials, first_copy, tls};

const CONNECTIONS: usize = 2000;
const GROWTH_MAX_BYTES: u64 = 48 << 20;

#[tokio::test(flavor = "multi_thread")]
async fn two_thousand_idle_and_slow_connections_leave_a_server_small_and_serving() {
    berth_e2e::allow_many_files();
    let (cluster, _, _) = start(Setup::new().osds(1)).await;
    for server in [&cluster.metadata[0], &cluster.osds[0]] {
        let address = server.address();
        let tls = tls(&cluster);
        let before = server.process().peak_resident_bytes();
        let dial = async |_| {
            Connection::dial(&address, tls.as_ref(), &Credentials::Anonymous).await.unwrap()
        };
        let _idle: Vec<_> =
            stream::iter(0..CONNECTIONS / 2).map(dial).buffer_unordered(8).collect().await;
        let mut slow = Vec::new();
        for number in 0..CONNECTIONS {
            // The start of a TLS record of 16 KiB, or of an HTTP request.
            let (to, start) = if number % 2 == 0 {
                (&address, &b"\x16\x03\x01\x40\x00\x01"[..])
            } else {
                (&server.http_address(), &b"GET /"[..])
            };
            slow.push_mut(TcpStream::connect(to).await.unwrap()).write_all(start).await.unwrap();
        }
        let object = cluster.client().await.locker("data").object("a");
        object.put(noise(1, 1 << 20)).await.unwrap();
        assert_same(&object.get().await.unwrap(), &noise(1, 1 << 20), "beside the idlers");
        assert_eq!(server.page("/healthz").unwrap().0, 200);
        assert_small(server, before);
    }
}

#[track_caller]
fn assert_small(server: &Server, before: u64) {
    let peak = server.process().peak_resident_bytes();
    println!("from {} to {} MiB", before >> 20, peak >> 20);
    assert!(peak - before < GROWTH_MAX_BYTES);
}

/// Sends `header` thousands of times through a relay that never passes an answer back.
async fn ask_and_never_read(address: String, who: Credentials, header: Vec<u8>) -> impl Sized {
    let relay = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = relay.local_addr().unwrap().to_string();
    let (deafen, deaf) = tokio::sync::oneshot::channel::<()>();
    let mut tasks = tokio::task::JoinSet::new();
    tasks.spawn(async move {
        let (mut from_client, mut to_client) = relay.accept().await.unwrap().0.into_split();
        let (mut from_server, mut to_server) = TcpStream::connect(address).await.unwrap().into_split();
        let back = async { tokio::select! { _ = tokio::io::copy(&mut from_server, &mut to_client) => {}, _ = deaf => {} } };
        _ = tokio::join!(tokio::io::copy(&mut from_client, &mut to_server), back);
        std::future::pending::<()>().await;
    });
    let connection = Connection::dial(&near, None, &who).await.unwrap();
    drop(deafen);
    // The calls end when the client takes the server for frozen. The relay stays.
    futures_util::future::join_all(
        (0..4000).map(|_| connection.call(header.clone().into(), Default::default())),
    )
    .await;
    tasks
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_never_reads_its_answers_leaves_a_server_small_and_serving() {
    let (cluster, client, other) = start(Setup::new().osds(1).without_tls()).await;
    client.create_locker("deaf", LockerOptions::new()).await.unwrap();
    let locker = client.locker("deaf");
    locker.object("piece").put(noise(1, 4 << 20)).await.unwrap();
    let touch = async |n| locker.object(format!("{n:01000}")).get_or_create().await.unwrap();
    stream::iter(0..1000).map(touch).buffer_unordered(64).count().await;

    let listing = Listing::Objects(listing::Objects {
        locker: "deaf".into(),
        prefix: String::new(),
        after: None,
    });
    let list =
        encode(&Message::Query(Query::List(query::List { listing, cursor: None, limit: 1000 })));
    let (at, node) =
        first_copy(&Wire::open(&cluster, &admin_key(&cluster)).await.locate("deaf", "piece").await);
    let read = encode(&osd::Message::Read(osd::Read { at, range: 0..4 << 20 }));
    let servers = [&cluster.metadata[0], &cluster.osds[0]];
    let before = servers.map(|server| server.process().peak_resident_bytes());
    let _deaf = tokio::join!(
        ask_and_never_read(cluster.metadata[0].address(), credentials(&admin_key(&cluster)), list),
        ask_and_never_read(node, Credentials::Anonymous, read),
    );
    other.object("a").put(noise(2, 1 << 20)).await.unwrap();
    assert_same(
        &other.object("a").get().await.unwrap(),
        &noise(2, 1 << 20),
        "beside the deaf client",
    );
    assert_eq!(locker.objects("").collect().await.unwrap().len(), 1001);
    for (server, before) in servers.into_iter().zip(before) {
        assert_small(server, before);
    }
}
