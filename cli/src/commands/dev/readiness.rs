//! Whether a `dev` cluster can start, and when it has.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use berth_client::{Client, ClusterStatus, Config};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::plan::Plan;

const POLL: Duration = Duration::from_millis(25);
/// The servers of a `dev` that was just killed take a moment to let go of their ports.
const PORT_PATIENCE: Duration = Duration::from_secs(1);
const ATTEMPT_PATIENCE: Duration = Duration::from_secs(5);
const START_PATIENCE: Duration = Duration::from_secs(120);

pub async fn check_ports(plan: &Plan) -> Result<()> {
    let started = Instant::now();
    for server in plan.servers() {
        for address in [server.listen, server.http] {
            while let Err(error) = TcpListener::bind(address) {
                let port = address.port();
                let name = &server.name;
                if error.kind() != io::ErrorKind::AddrInUse {
                    bail!("cannot use port {port} for {name} ({error}): choose another --port");
                }
                ensure!(
                    started.elapsed() < PORT_PATIENCE,
                    "port {port}, which {name} needs, is in use: free it, or choose another --port"
                );
                sleep(POLL).await;
            }
        }
    }
    Ok(())
}

/// Waits until every server says that it is ready, and the leader has heard from all of them.
pub async fn until_writable(plan: &Plan, config: Config) -> Result<ClusterStatus> {
    let started = Instant::now();
    loop {
        let attempt = timeout(ATTEMPT_PATIENCE, check(plan, config.clone())).await;
        match attempt.context("a server does not answer").flatten() {
            Ok(status) => return Ok(status),
            Err(_) if started.elapsed() < START_PATIENCE => sleep(POLL).await,
            Err(error) => {
                bail!("the cluster did not start: {error:#}; see the logs in {}/*/log", plan.dir)
            }
        }
    }
}

async fn check(plan: &Plan, config: Config) -> Result<ClusterStatus> {
    for server in plan.servers() {
        let is_ready = is_ready(server.http).await.unwrap_or(false);
        ensure!(is_ready, "{} is still starting", server.name);
    }
    let client = Client::connect(config).await?;
    let status = client.status().await;
    client.close().await;
    let status = status?;
    check_status(plan, &status)?;
    Ok(status)
}

fn check_status(plan: &Plan, status: &ClusterStatus) -> Result<()> {
    let voters = status.members.iter().filter(|member| member.up && member.voter).count();
    ensure!(voters >= plan.members.into(), "only {voters} metadata servers are up");
    for node in plan.osd_nodes() {
        let address = node.listen.to_string();
        let up = status.disks.iter().filter(|disk| disk.up && disk.address == address).count();
        ensure!(up >= plan.disks.into(), "a disk of {} is not up", node.name);
    }
    Ok(())
}

async fn is_ready(http: SocketAddr) -> io::Result<bool> {
    let mut socket = TcpStream::connect(http).await?;
    socket.write_all(b"GET /readyz HTTP/1.1\r\nHost: localhost\r\n\r\n").await?;
    let mut answer = String::new();
    socket.take(1024).read_to_string(&mut answer).await?;
    Ok(answer.starts_with("HTTP/1.1 200"))
}
