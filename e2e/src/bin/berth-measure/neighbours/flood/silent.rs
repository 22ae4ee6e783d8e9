//! Connections that prove no key, and ask for nothing.

use std::time::Duration;

use berth_transport::{Authority, ClientTls, Connection, Credentials};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::{Flooder, RETURN_PAUSE};
use crate::neighbours::fault::{Fault, Result};

/// For each server.
const CONNECTIONS: usize = 4100;
/// With more at once, this one thread would let its own handshakes time out.
const DIALS_AT_ONCE: usize = 32;
/// The transport closes an idle connection of its own after 30 s, so each is replaced before that.
const GREETED_LIFE: Duration = Duration::from_secs(25);

pub async fn at_gateway(flooder: &Flooder) -> Result {
    let address = flooder.tenant.gateway.to_string();
    let dials = Semaphore::new(DIALS_AT_ONCE);
    flooder.clients(CONNECTIONS, async |_| stay_mute(flooder, &address, &dials).await).await
}

pub async fn at_nodes(flooder: &Flooder) -> Result {
    let disks = flooder.tenant.admin().await?.status().await?.disks;
    at_servers(flooder, disks.into_iter().map(|disk| disk.address).collect()).await
}

pub async fn at_members(flooder: &Flooder) -> Result {
    let members = flooder.tenant.admin().await?.status().await?.members;
    at_servers(flooder, members.into_iter().map(|member| member.address).collect()).await
}

/// Half of the connections send no byte, and half go through the handshake with no key.
async fn at_servers(flooder: &Flooder, addresses: Vec<String>) -> Result {
    let tls = ClientTls::new(Authority::File(flooder.tenant.native().ca_file.clone()))?;
    let dials: Vec<_> = addresses.iter().map(|_| Semaphore::new(DIALS_AT_ONCE)).collect();
    let connection = async |number: usize| {
        let server = number / 2 % addresses.len();
        if number.is_multiple_of(2) {
            stay_mute(flooder, &addresses[server], &dials[server]).await;
        } else {
            greet_and_idle(flooder, &addresses[server], &dials[server], &tls).await;
        }
    };
    flooder.clients(CONNECTIONS * addresses.len(), connection).await
}

/// Connects, and does so again whenever the server has closed the connection.
async fn stay_mute(flooder: &Flooder, address: &str, dials: &Semaphore) {
    let connect_and_wait = async || -> Result {
        let turn = dials.acquire().await;
        let mut stream = TcpStream::connect(address).await?;
        drop(turn);
        stream.read_to_end(&mut Vec::new()).await?;
        Err(Fault::Shed("the server closed the connection".into()))
    };
    loop {
        flooder.count(connect_and_wait()).await;
        sleep(RETURN_PAUSE).await;
    }
}

async fn greet_and_idle(flooder: &Flooder, address: &str, dials: &Semaphore, tls: &ClientTls) {
    let dial = async || {
        let _turn = dials.acquire().await;
        Connection::dial(address, Some(tls), &Credentials::Anonymous).await
    };
    loop {
        let connection = flooder.count(dial()).await;
        sleep(if connection.is_some() { GREETED_LIFE } else { RETURN_PAUSE }).await;
    }
}
