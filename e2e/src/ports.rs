//! Reserves the hundred ports that `berth dev` uses.

use std::fs::File;
use std::net::Ipv4Addr;

use tokio::net::TcpSocket;

const BLOCK_PORTS: u16 = 100;
/// The blocks end below 32768, where Linux starts to hand ports to outgoing connections.
const FIRST_PORT: u16 = 20_000;
const BLOCKS: u16 = 120;

/// Ports that nothing listened on, and that no other harness takes until this is dropped.
pub struct PortBlock {
    pub first: u16,
    _lock: File,
}

impl PortBlock {
    pub fn reserve() -> Self {
        let start = (std::process::id() % u32::from(BLOCKS)) as u16;
        let mut firsts = (start..start + BLOCKS).map(|n| FIRST_PORT + n % BLOCKS * BLOCK_PORTS);
        firsts.find_map(Self::take).expect("no block of 100 loopback ports is free")
    }

    fn take(first: u16) -> Option<Self> {
        let lock = File::create(std::env::temp_dir().join(format!("berth-ports-{first}.lock")));
        let lock = lock.ok().filter(|lock| lock.try_lock().is_ok())?;
        (first..first + BLOCK_PORTS).all(is_free).then_some(Self { first, _lock: lock })
    }
}

/// The probe never listens, so a copy of it in a child that another thread is just starting cannot
/// keep a server from the port.
fn is_free(port: u16) -> bool {
    let bind = |socket: TcpSocket| {
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())
    };
    TcpSocket::new_v4().and_then(bind).is_ok()
}
