//! The chain of functions that one write goes through, and where that lets it be cut into pieces.
//!
//! Most writes have no function. Their chain is empty, and they are cut at every stripe.

use std::sync::Arc;

use berth_protocol::metadata::query;
use berth_protocol::write::Subject;
use berth_types::error::other_chain;
use berth_types::function::Scope;
use berth_types::id::ChainId;
use berth_types::{ErrorKind, Result};

use crate::connection::{Cluster, Lease, LeaseFor};

/// When a write asks the leader for its object's chain.
#[derive(Clone, Copy, PartialEq)]
pub enum AskLeader {
    /// Only if the locker's lease says that its objects' chains vary. This saves a round trip, but
    /// the lease may be out of date, and the commit is then refused.
    IfChainsVary,
    /// In any case, for bytes that cannot be sent again.
    Always,
}

/// A write's chain. It is resolved once, and all the write's pieces go through it.
#[derive(Clone)]
pub struct WriteChain {
    pub id: ChainId,
    pub locker: String,
    pub stripe_bytes: usize,
    /// The object's name, if its chain is not its locker's and so needs leases of its own.
    object: Option<String>,
    /// Where its filters allow the bytes to be cut.
    cut: Scope,
}

impl WriteChain {
    pub async fn resolve(cluster: &Cluster, subject: &Subject, ask: AskLeader) -> Result<Self> {
        let Subject { locker, name, .. } = subject;
        let mut lease = cluster.lease(locker, LeaseFor::Locker).await?;
        let mut object = None;
        if ask == AskLeader::Always || lease.chains_vary {
            let chain = ask_leader(cluster, subject).await?;
            if chain != lease.chain() {
                lease = cluster.lease(locker, LeaseFor::Object { name, chain }).await?;
                object = Some(name.clone());
            }
        }
        Ok(Self {
            id: lease.chain(),
            locker: locker.clone(),
            stripe_bytes: lease.stripe_bytes(),
            object,
            cut: lease.cut,
        })
    }

    /// A lease for the write's next piece. Fails with `Expired` if that has another chain.
    pub async fn lease(&self, cluster: &Cluster) -> Result<Arc<Lease>> {
        let purpose = match &self.object {
            Some(name) => LeaseFor::Object { name, chain: self.id },
            None => LeaseFor::Locker,
        };
        let lease = cluster.lease(&self.locker, purpose).await?;
        if lease.chain() != self.id {
            return Err(other_chain());
        }
        Ok(lease)
    }

    /// Fails with `Expired` if this chain has functions, and they are no longer the object's.
    pub async fn require_current(&self, cluster: &Cluster, subject: &Subject) -> Result<()> {
        if self.id != ChainId::NONE && self.id != ask_leader(cluster, subject).await? {
            return Err(other_chain());
        }
        Ok(())
    }

    /// The length of the first piece of `bytes`, which is at most `max_len`.
    pub fn first_piece_len(&self, bytes: &[u8], max_len: usize) -> Result<usize> {
        if bytes.len() <= max_len {
            return Ok(bytes.len());
        }
        let too_long = |what: &str| {
            ErrorKind::Invalid.because(format!(
                "functions filter this write a stripe at a time, and {what} is longer than that \
                 ({max_len} bytes): raise the locker's --stripe-size, or see the functions' scopes"
            ))
        };
        match self.cut {
            Scope::Piece => Ok(max_len),
            Scope::Lines => match bytes[..max_len].iter().rposition(|byte| *byte == b'\n') {
                Some(line_end) => Ok(line_end + 1),
                None => Err(too_long("a record")),
            },
            Scope::Fixed(width) => Ok(max_len - max_len % width as usize),
            _ => Err(too_long("a write that cannot be split")),
        }
    }

    /// Whether a stream may be cut at any byte.
    pub fn cuts_anywhere(&self) -> bool {
        self.cut == Scope::Piece
    }
}

/// The chain that a write to this object needs at present.
async fn ask_leader(cluster: &Cluster, subject: &Subject) -> Result<ChainId> {
    let Subject { locker, name, .. } = subject.clone();
    cluster.query(query::WriteChain { locker, name }).await
}
