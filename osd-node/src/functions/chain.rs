//! Makes functions ready on this node: their keys opened, and their code fetched and compiled.

use std::time::Duration;

use berth_auth::capability::Claims;
use berth_protocol::metadata::node;
use berth_rpc::fetch::fetch_code;
use berth_runtime::{Chain, RunKind, RunPermit};
use berth_types::function::{CodeHash, Scope, Step};
use berth_types::id::{ChainId, LockerId};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(10);

/// A chain that is ready to run, and has a permit to run.
pub struct AdmittedChain {
    pub chain: Chain,
    pub permit: RunPermit,
}

/// Which of a chain's functions a request runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Steps {
    /// A client's write goes through the filters and then the codecs.
    All,
    /// Stored bytes have been through the filters already.
    Codecs,
}

/// Makes the chain that a capability names ready, and waits for a permit to run it.
pub async fn admit(
    node: &Node,
    claims: &Claims,
    steps: Steps,
    kind: RunKind,
) -> Result<AdmittedChain> {
    // It is boxed, so that requests with no function do not carry its state.
    let chain = Box::pin(load(node, claims, steps)).await?;
    let permit = node.runtime.admit(kind, claims.locker).await;
    Ok(AdmittedChain { chain, permit })
}

async fn load(node: &Node, claims: &Claims, wanted: Steps) -> Result<Chain> {
    let mut steps = look_up(node, claims.locker, claims.chain).await?;
    steps.retain(|step| wanted == Steps::All || step.scope == Scope::Piece);
    prepare(node, claims.locker, steps).await
}

async fn look_up(node: &Node, locker: LockerId, chain: ChainId) -> Result<Vec<Step>> {
    if chain == ChainId::NONE {
        return Ok(Vec::new());
    }
    if let Some(steps) = node.chains.get(&(locker, chain)) {
        return Ok(steps);
    }
    let steps = node.leader.call(node::Chain { locker, chain }, PATIENCE).await?;
    node.chains.insert((locker, chain), steps.clone());
    Ok(steps)
}

/// Makes `steps` ready to run for `locker`.
pub async fn prepare(node: &Node, locker: LockerId, steps: Vec<Step>) -> Result<Chain> {
    let mut functions = Vec::with_capacity(steps.len());
    for mut step in steps {
        if let Some(sealed) = step.sealed.take() {
            step.args.extend(node.keyring.unseal(&sealed)?);
        }
        let name = step.name.clone();
        let code = |hash| Box::pin(download_code(node, name, hash));
        functions.push(node.runtime.prepare(step, code).await?);
    }
    Ok(Chain::new(&node.runtime, locker, functions))
}

async fn download_code(node: &Node, name: String, hash: CodeHash) -> Result<Bytes> {
    let extents = node.leader.call(node::Code { name, hash }, PATIENCE).await?;
    fetch_code(&node.peers, &extents, hash).await.map_err(|error| match error.kind() {
        // The caller would take `Corrupt` to mean that the piece it is reading is damaged.
        ErrorKind::Corrupt => ErrorKind::FunctionFailed.because(error.to_string()),
        _ => error,
    })
}
