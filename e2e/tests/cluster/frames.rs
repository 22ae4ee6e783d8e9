//! Junk closes the connection that it came on, and no other.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use berth_buffer::crc32c;
use berth_client::{Attributes, Bytes, Client, ErrorKind};
use berth_e2e::{Cluster, Setup};
use berth_protocol::metadata::query;
use berth_protocol::osd;
use berth_transport::Connection;
use berth_types::codec::encode;

use crate::fixture::{noise, refusal, start};
use crate::wire::{Wire, admin_key, credentials, first_copy, tls};

/// Less than the ten seconds after which a server drops a stalled caller whatever it sent.
const HANG_UP: Duration = Duration::from_secs(9);
const REQUEST: u8 = 1;
const ANSWER: u8 = 2;
const FAILURE: u8 = 3;

fn frame(kind: u8, header_len: u32, payload_len: u32, header: &[u8]) -> Vec<u8> {
    let lengths = [&header_len.to_be_bytes()[1..], &payload_len.to_be_bytes()].concat();
    [&[kind][..], &lengths, &1u64.to_be_bytes(), &crc32c(header).to_be_bytes(), header].concat()
}

fn connect(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(HANG_UP)).unwrap();
    socket
}

/// The kind of the next frame.
fn receive(socket: &mut TcpStream) -> u8 {
    let mut prefix = [0; 20];
    socket.read_exact(&mut prefix).unwrap();
    let header_len = u32::from_be_bytes([0, prefix[1], prefix[2], prefix[3]]);
    socket.read_exact(&mut vec![0; header_len as usize]).unwrap();
    prefix[0]
}

/// A plain connection, past an anonymous handshake.
fn greeted(address: &str) -> TcpStream {
    let mut socket = connect(address);
    let no_fields = frame(REQUEST, 1, 0, &[0x80]);
    socket.write_all(&[&b"BERTH\r\n\x01"[..], &[0; 16], &no_fields].concat()).unwrap();
    socket.read_exact(&mut [0; 24]).unwrap();
    receive(&mut socket);
    socket
}

fn assert_closes(mut socket: TcpStream, what: &str, junk: &[u8]) {
    socket.write_all(junk).unwrap();
    if let Err(error) = socket.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "{what} left it open");
    }
}

/// A metadata server and an osd-node, each with a request that it answers for the admin.
async fn targets(cluster: &Cluster) -> [(String, Bytes); 2] {
    use berth_protocol::metadata::{Message, Query};
    let wire = Wire::open(cluster, &admin_key(cluster)).await;
    let (at, node) = first_copy(&wire.locate("data", "a").await);
    [
        (cluster.metadata[0].address(), encode(&Message::Query(Query::Ping(query::Ping))).into()),
        (node, encode(&osd::Message::Read(osd::Read { at, range: 0..1 })).into()),
    ]
}

async fn dial(cluster: &Cluster, address: &str) -> Connection {
    let who = credentials(&admin_key(cluster));
    Connection::dial(address, tls(cluster).as_ref(), &who).await.unwrap()
}

#[tokio::test]
async fn a_malformed_or_oversized_frame_closes_its_own_connection_only() {
    let (cluster, _, locker) = start(Setup::new().without_tls()).await;
    locker.object("a").put("bytes").await.unwrap();
    for (address, request) in targets(&cluster).await {
        let bystander = dial(&cluster, &address).await;
        let len = request.len() as u32;
        let sound = frame(REQUEST, len, 0, &request);
        let mut socket = greeted(&address);
        socket.write_all(&sound).unwrap();
        assert!([ANSWER, FAILURE].contains(&receive(&mut socket)));

        let mut flipped = sound.clone();
        *flipped.last_mut().unwrap() ^= 1;
        for (what, junk) in [
            ("an oversized header", frame(REQUEST, 0xff_ffff, 0, &[])),
            ("an oversized payload", frame(REQUEST, len, (16 << 20) + 1, &request)),
            ("an unknown kind", frame(99, len, 0, &request)),
            ("an answer", frame(ANSWER, len, 0, &request)),
            ("a header that is no request", frame(REQUEST, 2, 0, &[0xff, 0xff])),
            ("a flipped bit", flipped),
        ] {
            assert_closes(greeted(&address), what, &junk);
        }
        assert_closes(connect(&address), "noise", &noise(1, 1000));
        bystander.call(request, Bytes::new()).await.unwrap();
    }
}

#[tokio::test]
async fn junk_in_place_of_tls_or_inside_it_closes_its_own_connection_only() {
    let (cluster, _, locker) = start(Setup::new()).await;
    locker.object("a").put("bytes").await.unwrap();
    for (address, request) in targets(&cluster).await {
        let bystander = dial(&cluster, &address).await;
        assert_closes(connect(&address), "HTTP", b"GET / HTTP/1.1\r\n\r\n");
        let offender = dial(&cluster, &address).await;
        let junk = offender.call(Bytes::from_static(&[0xff; 64]), Bytes::new());
        assert_eq!(refusal(junk.await), ErrorKind::Disconnected);
        bystander.call(request, Bytes::new()).await.unwrap();
    }
}

#[tokio::test]
async fn strangers_who_announce_large_headers_and_stall_do_not_hold_up_a_client() {
    let cluster = Setup::new().without_tls().osds(1).start();
    // Far less than the time after which the server gives up on the strangers.
    let client = Client::connect(cluster.config().timeout(HANG_UP)).await.unwrap();
    let stall = |_| {
        let mut socket = greeted(&cluster.metadata[0].address());
        socket.write_all(&frame(REQUEST, 2 << 20, 0, &[])).unwrap();
        socket
    };
    let _strangers: Vec<_> = (0..10).map(stall).collect();
    let large = Attributes::new().with("large", vec![0; 16 << 10]);
    assert_eq!(client.attributes().set(large).await, Ok(()));
}
