//! What arrives from the network.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use berth_auth::capability::{Access, Capability, Claims, Pace, Replica};
use berth_auth::keyring::Keyring;
use berth_auth::secret::Secret;
use berth_buffer::crc32c;
use berth_protocol::metadata;
use berth_protocol::osd;
use berth_transport::{Peer, Reply, Security, Server, Service};
use berth_types::Result;
use berth_types::codec::{decode, encode};
use berth_types::id::{ChainId, ClusterTime, DiskId, LockerId, PieceId};
use berth_world::{Listener, Socket};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

const PREFIX_BYTES: usize = 20;
/// The kind of the frame that offers a payload.
const OFFER: u8 = 5;

fn keyring() -> Keyring {
    Keyring::new(&Secret::from_bytes(b"secret"), 1.into())
}

fn claims() -> Claims {
    Claims {
        locker: LockerId(1),
        revocation_tag: 2,
        access: Access::Read,
        first_piece: PieceId(4096),
        pieces: 1,
        piece_bytes: 100,
        replicas: vec![Replica { disk: DiskId(7), address: "node:7430".into() }],
        quorum: 1,
        expires: ClusterTime(9000),
        key_epoch: 3,
        pace: Pace::Locker,
        chain: ChainId::NONE,
        stored: None,
        shape: None,
        owner: None,
        counted: None,
        has_own_lanes: None,
        data_key: None,
        is_public: None,
        shards: None,
    }
}

pub fn capability_seed() -> Vec<u8> {
    encode(&keyring().issue(&claims()))
}

/// No change to a capability may widen it, or pass it off as a filter capability.
pub fn capability(input: &[u8]) -> bool {
    _ = decode::<Claims>(input);
    _ = decode::<metadata::Message>(input);
    let Ok(capability) = decode::<Capability>(input) else { return false };
    assert!(keyring().open_filter_capability(&capability).is_err());
    keyring().open(&capability).inspect(|opened| assert_eq!(*opened, claims())).is_ok()
}

fn frame(kind: u8, id: u64, header: &[u8], payload: &[u8]) -> Vec<u8> {
    let lengths = [
        &[kind][..],
        &(header.len() as u32).to_be_bytes()[1..],
        &(payload.len() as u32).to_be_bytes(),
    ]
    .concat();
    [&lengths[..], &id.to_be_bytes(), &crc32c(header).to_be_bytes(), header, payload].concat()
}

/// An introduction, and then a request with a payload.
pub fn frames_seed() -> Vec<u8> {
    let at = osd::PieceAt {
        capability: keyring().issue(&claims()),
        piece: PieceId(4096),
        disk: DiskId(7),
    };
    let write = encode(&osd::Message::Write(osd::Write { at, crc: 0 }));
    [frame(1, 0, &[0x80], &[]), frame(1, 1, &write, b"bytes"), frame(8, 1, &[], &[])].concat()
}

/// Makes the checksum of each frame's header right, up to the first frame that is cut short.
fn mend(mut rest: &mut [u8]) -> Option<()> {
    loop {
        let (prefix, after) = rest.split_at_mut_checked(PREFIX_BYTES)?;
        let word = |at: usize| {
            u32::from_be_bytes([prefix[at], prefix[at + 1], prefix[at + 2], prefix[at + 3]])
                as usize
        };
        let header = word(0) & 0xff_ffff;
        // An offer only announces its payload, which comes in a frame of its own.
        let payload = if prefix[0] == OFFER { 0 } else { word(4) };
        prefix[16..].copy_from_slice(&crc32c(after.get(..header)?).to_be_bytes());
        rest = after.get_mut(header + payload..)?;
    }
}

/// A service that counts the requests which reach it.
struct Counter(AtomicUsize);

impl Service for Counter {
    const SHARES_THREADS: bool = true;
    type Request = osd::Message;
    type Caller = ();
    type Admitted = ();

    fn caller(&self, peer: Peer, _: std::net::IpAddr) {
        assert!(!matches!(peer, Peer::Server), "a stranger passed for a server");
    }

    async fn admit(&self, (): &(), _: osd::Message, _: usize) -> Result<()> {
        self.0.fetch_add(1, Relaxed);
        Ok(())
    }

    fn payers(&self, (): &()) -> berth_transport::Payers {
        berth_transport::Payers::STRANGERS
    }

    async fn call(self: Arc<Self>, _: Arc<()>, (): (), _: bytes::Bytes) -> Result<Reply> {
        Ok(Reply::of(&()))
    }
}

/// A listener that gives one connection.
struct Once(Mutex<Option<DuplexStream>>);

impl Listener for Once {
    async fn accept(&self) -> io::Result<(Socket, SocketAddr)> {
        let socket = self.0.lock().expect("nothing has panicked").take();
        match socket {
            Some(socket) => Ok((Box::new(socket), ([127, 0, 0, 1], 1).into())),
            None => std::future::pending().await,
        }
    }
}

/// A real server takes the input as all that a caller sends after its greeting.
pub fn frames(input: &[u8]) -> bool {
    let mut input = input.to_vec();
    mend(&mut input);
    let service = Arc::new(Counter(AtomicUsize::new(0)));
    let (mut near, far) = tokio::io::duplex(1 << 20);
    let caller = async {
        _ = near.write_all(&[&b"BERTH\r\n\x01"[..], &[0; 16], &input].concat()).await;
        _ = near.shutdown().await;
        _ = near.read_to_end(&mut Vec::new()).await;
    };
    let security = Security { cluster_secret: Secret::from_bytes(b"secret"), tls: None };
    crate::block_on(Server::run(Once(Mutex::new(Some(far))), security, service.clone(), caller));
    service.0.load(Relaxed) > 0
}
