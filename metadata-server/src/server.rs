//! Starts a member, and stops it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use berth_consensus::Consensus;
use berth_transport::{Security, Server, check_address};
use berth_types::error::require;
use berth_types::key::AccessKey;
use berth_types::limits::REPLICAS_MAX;
use berth_types::version::Software;
use berth_types::{ErrorKind, Result};
use berth_world::Listener;
use prometheus::Registry;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::member::Member;
use crate::peers::Peers;
use crate::{merger, repair, scrub, upkeep};

/// The settings of one member.
pub struct Config {
    /// Where it keeps its log, snapshots and state.
    pub dir: PathBuf,
    /// The `host:port` at which clients and other servers reach it.
    pub address: String,
    /// The addresses of all members, its own included.
    pub peers: Vec<String>,
    /// The cluster's secret, and TLS.
    pub security: Security,
    /// The key that may do anything.
    pub admin: AccessKey,
    /// The replicas of a locker that names none.
    pub default_replicas: u8,
    /// How long a read capability lasts, and so how long deleted pieces are kept. Write
    /// capabilities and sessions last four times as long.
    pub capability_ttl: Duration,
    /// The fewest commands between two snapshots.
    pub snapshot_after_commands: u64,
    /// The memory for cached records.
    pub cache_bytes: u64,
    /// Runs functions that no trusted key has signed.
    pub allow_unsigned_functions: bool,
    /// How long a disk may be down before its pieces are copied elsewhere.
    pub repair_after: Duration,
    /// The time from the end of one scrub to the start of the next, or `None` for none unasked.
    pub scrub_every: Option<Duration>,
    /// A multipart upload is given up when no part has come for this long.
    pub abandon_uploads_after: Duration,
}

impl Config {
    fn check(&self) -> Result<()> {
        self.peers.iter().chain([&self.address]).try_for_each(|address| check_address(address))?;
        require((1..=REPLICAS_MAX).contains(&self.default_replicas), || {
            format!("the default replicas are 1 to {REPLICAS_MAX}, not {}", self.default_replicas)
        })?;
        require((1..=3600).contains(&self.capability_ttl.as_secs()), || {
            format!("a capability lasts from 1s to 1h, not {:?}", self.capability_ttl)
        })
    }
}

/// Serves on `listener` until `stop`, or until this member's storage fails. A leader hands over
/// before it stops. `ready` is true while it knows a leader.
pub async fn run(
    config: Config,
    listener: impl Listener,
    registry: Registry,
    ready: watch::Sender<bool>,
    stop: impl Future<Output = ()> + Send,
) -> Result<()> {
    config.check()?;
    let Software { release, supports } = Software::own();
    let settings = berth_consensus::Config {
        dir: config.dir.clone(),
        address: config.address.clone(),
        peers: config.peers.clone(),
        snapshot_after_commands: config.snapshot_after_commands,
        cache_bytes: config.cache_bytes,
        software: berth_consensus::Software { release, supports: supports.0 },
    };
    let failed = |error: berth_consensus::Error| ErrorKind::Other.because(error.to_string());
    let (security, admin) =
        (config.security.clone(), crate::authenticate::Admin::new(&config.admin)?);
    let peers = Arc::new(Peers::new(security.pool()));
    let consensus =
        Consensus::start(settings, berth_metadata_state::apply, peers).await.map_err(failed)?;
    let member = Arc::new(Member::new(config, admin, consensus, &registry)?);
    // Data of a newer version is refused before this member has served anybody.
    if let Err(error) = member.peek_even_if_restoring(|_| Ok(())) {
        member.consensus.shutdown().await;
        return Err(error);
    }
    tracing::info!(address = member.config.address, "metadata server started");

    let mut background = JoinSet::new();
    background.spawn(upkeep::keep_time(member.clone()));
    background.spawn(upkeep::collect_garbage(member.clone()));
    background.spawn(upkeep::watch_disks(member.clone()));
    background.spawn(upkeep::show_readiness(member.clone(), ready));
    background.spawn(upkeep::review(member.clone()));
    background.spawn(merger::run(member.clone()));
    background.spawn(repair::run(member.clone()));
    background.spawn(scrub::run(member.clone()));
    let stop = async {
        stop.await;
        member.consensus.leave().await;
    };
    let outcome = tokio::select! {
        () = Server::run(listener, security, member.clone(), stop) => Ok(()),
        error = member.consensus.failed() => Err(failed(error)),
    };
    background.shutdown().await;
    member.consensus.shutdown().await;
    outcome
}
