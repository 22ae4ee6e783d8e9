//! Starts a node, and stops it.

use std::path::Path;
use std::sync::Arc;

use berth_rpc::leader::{KnownMembers, Leader};
use berth_transport::Server;
use berth_types::{ErrorKind, Result};
use berth_world::Listener;
use futures_util::future::join_all;
use prometheus::Registry;
use tokio::sync::watch;

use crate::config::{Config, require_one};
use crate::control::heartbeat;
use crate::disk::{Disk, DiskConfig};
use crate::node::Node;

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    berth_world::blocking(work)
        .await
        .map_err(|error| ErrorKind::Other.because(error.to_string()))?
}

/// Serves on `listener` until `stop`. `ready` is true while it has a working disk and is in touch
/// with the leader.
pub async fn run(
    config: Config,
    listener: impl Listener,
    registry: Registry,
    ready: watch::Sender<bool>,
    stop: impl Future<Output = ()> + Send,
) -> Result<()> {
    config.check()?;
    let leader =
        Leader::new(config.security.pool(), config.metadata.clone(), KnownMembers::default())?;
    tokio::pin!(stop);
    let (cluster, known) = tokio::select! {
        found = heartbeat::find_cluster(&leader, &config.node) => found?,
        () = &mut stop => return Ok(()),
    };
    let unslotted = config.unslotted;
    let open = |disk: DiskConfig| {
        let was_here = known.iter().find(|known| disk.path == Path::new(&known.path));
        let expected = was_here.filter(|_| !config.replace_missing_disks).map(|known| known.id);
        blocking(move || Disk::open(&disk, cluster, expected, unslotted))
    };
    let opened = join_all(config.disks.iter().cloned().map(open)).await;
    require_one(&opened)?;
    let left_out = |error: &_| tracing::error!(%error, "going on without a disk");
    let disks = opened.into_iter().filter_map(|disk| disk.inspect_err(left_out).ok()).collect();
    let node = Arc::new(Node::new(config, leader, cluster, disks, &registry)?);
    node.metrics.refused_disks.set((node.config.disks.len() - node.disks.len()) as i64);
    tracing::info!(address = node.config.address, %cluster, "osd-node started");

    let security = node.config.security.clone();
    let outcome = tokio::select! {
        error = heartbeat::run(&node, ready) => Err(error),
        () = Server::run(listener, security, node.clone(), stop) => Ok(()),
    };
    blocking(move || {
        node.disks.iter().for_each(|disk| disk.close());
        outcome
    })
    .await
}
