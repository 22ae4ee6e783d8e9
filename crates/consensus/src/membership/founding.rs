//! Founds the cluster, once. Only the member with the least address does, so two cannot race.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use openraft::errors::{InitializeError, RaftError};

use crate::Config;
use crate::network::Network;
use crate::storage::identity::{Cluster, Identity};
use crate::storage::record::nodes;
use crate::types::Raft;

const RETRY: Duration = Duration::from_millis(100);

/// Returns when this member has founded the cluster, or it is clear that it never will.
pub(crate) async fn found(
    config: &Config,
    identity: &Arc<Identity>,
    network: &Network,
    raft: &Raft,
) -> io::Result<()> {
    if config.peers.iter().min() != Some(&config.address) {
        return Ok(());
    }
    let mut reported = String::new();
    while identity.cluster().is_none() {
        match empty_peers(config, network).await {
            Ok(mut founders) => {
                founders.insert(identity.member_id, config.address.clone());
                identity.bind(Cluster { id: rand::random(), founders }).await?;
            }
            Err(obstacle) => {
                if obstacle != reported {
                    tracing::info!(%obstacle, "this member has no cluster, and is not founding one");
                    reported = obstacle;
                }
                tokio::time::sleep(RETRY).await;
            }
        }
    }
    let Some(cluster) = identity.cluster().filter(|cluster| !cluster.founders.is_empty()) else {
        return Ok(());
    };
    if raft.is_initialized().await.map_err(io::Error::other)? {
        return Ok(());
    }
    match raft.initialize(nodes(&cluster.founders)).await {
        Ok(()) | Err(RaftError::APIError(InitializeError::NotAllowed(_))) => Ok(()),
        Err(error) => Err(io::Error::other(error)),
    }
}

/// The other members by id, if all answer, all are empty and all were given the same peers.
async fn empty_peers(config: &Config, network: &Network) -> Result<BTreeMap<u64, String>, String> {
    let others = config.peers.iter().filter(|peer| **peer != config.address);
    let greeted = others.map(|peer| async move {
        let greeting = network.hello(peer).await.map_err(|error| format!("{peer}: {error}"))?;
        if greeting.cluster_id.is_some() {
            return Err(format!("{peer} has a cluster, whose leader will add this member"));
        }
        if greeting.peers.len() != config.peers.len()
            || !greeting.peers.iter().all(|theirs| config.peers.contains(theirs))
        {
            return Err(format!("{peer} was given other peers: {:?}", greeting.peers));
        }
        Ok((greeting.member_id, greeting.address))
    });
    Ok(try_join_all(greeted).await?.into_iter().collect())
}
