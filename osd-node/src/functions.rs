//! Makes functions ready on this node: their keys opened, and their code fetched and compiled.

use std::collections::HashMap;
use std::time::Duration;

use berth_auth::capability::Claims;
use berth_protocol::Request;
use berth_protocol::metadata::Message;
use berth_protocol::metadata::node;
use berth_protocol::read::Readable;
use berth_rpc::fetch::fetch_code;
use berth_runtime::Chain;
use berth_types::function::{Scope, Step};
use berth_types::id::{ChainId, LockerId};
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;

use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(10);
const CHAINS_MAX: usize = 1024;

/// The chains that the leader has told this node. One never changes.
#[derive(Default)]
pub struct Chains(Mutex<HashMap<(LockerId, ChainId), Vec<Step>>>);

impl Node {
    pub async fn ask<Q: Request + Into<Message>>(&self, query: Q) -> Result<Q::Response> {
        self.leader.call(query, PATIENCE).await
    }

    pub async fn prepare(&self, locker: LockerId, steps: Vec<Step>) -> Result<Chain> {
        let mut functions = Vec::with_capacity(steps.len());
        for mut step in steps {
            if let Some(sealed) = step.sealed.take() {
                step.args.extend(self.keyring.unseal(&sealed)?);
            }
            let name = step.name.clone();
            let code = |hash| {
                Box::pin(async move {
                    let extents: Vec<Readable> = self.ask(node::Code { name, hash }).await?;
                    fetch_code(&self.peers, &extents, hash).await.map_err(|error| {
                        match error.kind() {
                            // Otherwise the damage would be taken for that of the piece being read.
                            ErrorKind::Corrupt => {
                                ErrorKind::FunctionFailed.because(error.to_string())
                            }
                            _ => error,
                        }
                    })
                })
            };
            functions.push(self.runtime.prepare(step, code).await?);
        }
        Ok(Chain::new(&self.runtime, locker, functions))
    }

    /// The chain that a capability names: all of it, or only its codecs.
    pub async fn chain(&self, claims: &Claims, with_filters: bool) -> Result<Chain> {
        let key = (claims.locker, claims.chain);
        let known = self.chains.0.lock().get(&key).cloned();
        let mut steps = match known {
            Some(steps) => steps,
            None if claims.chain == ChainId::NONE => Vec::new(),
            None => {
                let steps: Vec<Step> =
                    self.ask(node::Chain { locker: key.0, chain: key.1 }).await?;
                let mut chains = self.chains.0.lock();
                if chains.len() >= CHAINS_MAX {
                    chains.clear();
                }
                chains.entry(key).or_insert(steps).clone()
            }
        };
        steps.retain(|step| with_filters || step.scope == Scope::Piece);
        self.prepare(claims.locker, steps).await
    }
}
