//! The way of one write: the chain of functions that it goes through, and where that lets it be cut.

use std::sync::Arc;

use berth_protocol::metadata::query;
use berth_protocol::write::Subject;
use berth_types::error::other_chain;
use berth_types::function::Scope;
use berth_types::id::ChainId;
use berth_types::{ErrorKind, Result};

use crate::cluster::Cluster;
use crate::lease::Lease;

#[derive(Clone)]
pub struct Route {
    pub locker: String,
    pub chain: ChainId,
    /// The object, if its chain is not its locker's.
    object: Option<String>,
    cut: Scope,
    pub stripe_bytes: usize,
}

async fn needed_chain(cluster: &Cluster, subject: &Subject) -> Result<ChainId> {
    let Subject { locker, name, .. } = subject.clone();
    cluster.query(query::WriteChain { locker, name }).await
}

impl Route {
    /// It may be out of date, and the commit then refused, unless `ask` has the leader confirm it.
    pub async fn find(cluster: &Cluster, subject: &Subject, ask: bool) -> Result<Self> {
        let Subject { locker, name, .. } = subject;
        let mut lease = cluster.leases.get(cluster, locker, None).await?;
        let mut object = None;
        if ask || lease.chains_vary {
            let chain = needed_chain(cluster, subject).await?;
            if chain != lease.chain() {
                lease = cluster.leases.get(cluster, locker, Some((chain, name))).await?;
                object = Some(name.clone());
            }
        }
        let (chain, cut, stripe_bytes) = (lease.chain(), lease.cut, lease.stripe_bytes());
        Ok(Self { locker: locker.clone(), chain, object, cut, stripe_bytes })
    }

    pub async fn lease(&self, cluster: &Cluster) -> Result<Arc<Lease>> {
        let own = self.object.as_deref().map(|name| (self.chain, name));
        let lease = cluster.leases.get(cluster, &self.locker, own).await?;
        match lease.chain() == self.chain {
            true => Ok(lease),
            false => Err(other_chain()),
        }
    }

    /// Fails with `Expired` if the route has functions, and they are no longer the object's.
    pub async fn confirm(&self, cluster: &Cluster, subject: &Subject) -> Result<()> {
        match self.chain == ChainId::NONE || self.chain == needed_chain(cluster, subject).await? {
            true => Ok(()),
            false => Err(other_chain()),
        }
    }

    /// The length of the first piece of `bytes`, which is at most `most`.
    pub fn first_piece(&self, bytes: &[u8], most: usize) -> Result<usize> {
        let Some(stripe) = bytes.get(..most).filter(|_| bytes.len() > most) else {
            return Ok(bytes.len());
        };
        let (len, what) = match self.cut {
            Scope::Piece => return Ok(most),
            Scope::Lines => {
                (stripe.iter().rposition(|byte| *byte == b'\n').map(|at| at + 1), "a record")
            }
            Scope::Fixed(width) => (Some(most - most % width as usize), "a record"),
            _ => (None, "a write that cannot be split"),
        };
        len.ok_or_else(|| {
            ErrorKind::Invalid.because(format!(
                "functions filter this write a stripe at a time, and {what} is longer than that \
                 ({most} bytes): raise the locker's --stripe-size, or see the functions' scopes"
            ))
        })
    }

    /// Whether a stream may be cut at any byte.
    pub fn cuts_anywhere(&self) -> bool {
        self.cut == Scope::Piece
    }
}
