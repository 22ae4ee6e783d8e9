//! The network, wall clock and threads that Berth runs on. A simulation puts its own in their
//! place, for its thread alone; timers are tokio's, which it controls already.
//!
//! This crate is internal to Berth.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

/// Bytes in both directions.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// A connection.
pub type Socket = Box<dyn Duplex>;

/// A bug that a simulation switches on, to show that its checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// The Raft log calls entries durable before it has synced them.
    AnswerBeforeSync,
    /// A leader reads without asking whether it still leads.
    StaleRead,
    /// Closing a lease frees its first piece, committed or not.
    FreeLivePiece,
    /// A coded write is answered with K shards, which survive no loss at all.
    TooFewShards,
}

/// What a simulation provides.
pub trait Simulation: Sync {
    /// Connects to `host:port`.
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Socket>>;
    /// The wall clock.
    fn unix_ms(&self) -> u64;
    /// Changes whenever the host with this directory loses power.
    fn boot_id(&self, dir: &Path) -> String;
    /// Takes a sync's time, after which what `dir` held at the call outlasts a loss of power.
    fn sync(&self, dir: &Path) -> BoxFuture<'static, ()>;
    /// How long the device of the disk at `path` takes over its next request.
    fn device_time(&self, path: &str) -> std::time::Duration;
    /// Fails if the volume with `path` does not take this many more bytes.
    fn claim_space(&self, path: &Path, size_bytes: usize) -> io::Result<()>;
    /// Learns that `file`, as it is now, outlasts a loss of power.
    fn note_synced(&self, file: &File);
    /// The bug that is on.
    fn sabotage(&self) -> Option<Sabotage>;
}

#[cfg(feature = "simulation")]
thread_local! {
    static SIMULATION: std::cell::Cell<Option<&'static dyn Simulation>> = const { std::cell::Cell::new(None) };
}

/// Puts this thread in a simulation, for good.
#[cfg(feature = "simulation")]
pub fn simulate(simulation: &'static dyn Simulation) {
    SIMULATION.set(Some(simulation));
}

/// The simulation that this thread is in.
#[inline]
pub fn simulation() -> Option<&'static dyn Simulation> {
    #[cfg(feature = "simulation")]
    return SIMULATION.get();
    #[cfg(not(feature = "simulation"))]
    None
}

/// Whether a simulation has switched this bug on.
#[inline]
pub fn sabotaged(bug: Sabotage) -> bool {
    simulation().is_some_and(|simulation| simulation.sabotage() == Some(bug))
}

/// Comes before a write to `path`, so that a simulation can fail it as a full volume would.
#[inline]
pub fn claim_space(path: &Path, size_bytes: usize) -> io::Result<()> {
    simulation().map_or(Ok(()), |simulation| simulation.claim_space(path, size_bytes))
}

/// Makes `file` durable. A simulated loss of power tears the files that have not been through this.
pub fn sync_file(file: &File) -> io::Result<()> {
    file.sync_all()?;
    if let Some(simulation) = simulation() {
        simulation.note_synced(file);
    }
    Ok(())
}

/// Starts a thread that is in this thread's simulation, if there is one. It must then work only
/// while this one waits for it, or runs would not repeat.
pub fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    #[cfg(feature = "simulation")]
    let work = {
        let simulation = simulation();
        move || {
            SIMULATION.set(simulation);
            work();
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// Milliseconds since 1970, for the times that people see.
pub fn unix_ms() -> u64 {
    simulation().map_or_else(
        || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
        Simulation::unix_ms,
    )
}

/// Runs `work` where it cannot hold up the async runtime. A simulation has no time but its own, so
/// there it runs at once.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    if simulation().is_some() { Ok(work()) } else { Ok(tokio::task::spawn_blocking(work).await?) }
}

fn prepared(socket: TcpStream) -> io::Result<Socket> {
    socket.set_nodelay(true)?;
    Ok(Box::new(socket))
}

/// Connects to `host:port`. The name is resolved anew each time.
pub async fn connect(address: &str) -> io::Result<Socket> {
    let simulated = simulation().map(|simulation| simulation.connect(address));
    match simulated {
        Some(connecting) => connecting.await,
        None => prepared(TcpStream::connect(address).await?),
    }
}

/// Where connections come from.
pub trait Listener: Send + Sync + 'static {
    /// The next one, and its other end.
    fn accept(&self) -> impl Future<Output = io::Result<(Socket, SocketAddr)>> + Send;
}

impl Listener for TcpListener {
    async fn accept(&self) -> io::Result<(Socket, SocketAddr)> {
        let (socket, from) = TcpListener::accept(self).await?;
        Ok((prepared(socket)?, from))
    }
}
