//! Makes functions ready on this node: their keys opened, and their code fetched and compiled.

use std::time::Duration;

use berth_auth::capability::Claims;
use berth_protocol::metadata::node;
use berth_rpc::fetch::fetch_code;
use berth_runtime::{Chain, RunKind, RunPermit};
use berth_types::function::{CodeHash, Scope, Step};
use berth_types::id::{ChainId, LockerId};
use berth_types::tenant::Payer;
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

/// Whose share of the functions' places, memory and threads a request uses.
pub fn payer(claims: &Claims) -> Payer {
    Payer { locker: Some(claims.payer()), ..Payer::tenant(claims.tenant()) }
}

/// Waits for a permit to run the chain that a capability names, and makes the chain ready.
pub async fn admit(
    node: &Node,
    claims: &Claims,
    wanted: Steps,
    kind: RunKind,
) -> Result<AdmittedChain> {
    let mut steps = look_up(node, claims.locker, claims.chain).await?;
    steps.retain(|step| wanted == Steps::All || step.scope == Scope::Piece);
    admit_steps(node, payer(claims), steps, kind).await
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

/// Waits for a permit to run `steps`, and makes them ready. The permit comes first, so that
/// requests that wait keep no module in memory.
pub async fn admit_steps(
    node: &Node,
    payer: Payer,
    steps: Vec<Step>,
    kind: RunKind,
) -> Result<AdmittedChain> {
    let permit = node.runtime.admit(kind, payer).await?;
    let mut functions = Vec::with_capacity(steps.len());
    for mut step in steps {
        if let Some(sealed) = step.sealed.take() {
            step.args.extend(node.keyring.unseal(&sealed)?);
        }
        let name = step.name.clone();
        let code = |hash| Box::pin(download_code(node, name, hash));
        functions.push(node.runtime.prepare(kind, payer, step, code).await?);
    }
    Ok(AdmittedChain { chain: Chain::new(&node.runtime, permit.memory.clone(), functions), permit })
}

async fn download_code(node: &Node, name: String, hash: CodeHash) -> Result<Bytes> {
    let extents = node.leader.call(node::Code { name, hash }, PATIENCE).await?;
    fetch_code(&node.peers, &extents, hash).await.map_err(|error| match error.kind() {
        // The caller would take `Corrupt` to mean that the piece it is reading is damaged.
        ErrorKind::Corrupt => ErrorKind::FunctionFailed.because(error.to_string()),
        _ => error,
    })
}
