//! Write leases: piece ids and placements, fetched ahead so that a write need not ask for them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use berth_auth::capability::{Capability, Claims};
use berth_protocol::metadata::change;
use berth_protocol::metadata::query;
use berth_protocol::write::LeaseTerms;
use berth_types::function::Scope;
use berth_types::id::{ChainId, LeaseId, PieceId};
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::opening::Opening;
use crate::session::Session;

/// Placements follow the disks' load and the locker's settings this closely.
const LIFE: Duration = Duration::from_secs(10);
/// A lease with too few disks is replaced sooner, in case one has come back.
const SHORT_LIFE: Duration = Duration::from_secs(2);
/// A lease that met trouble lasts this long, so that many failing writes open few leases.
const TROUBLED_LIFE: Duration = Duration::from_millis(250);

/// The lease in use for each locker, and for each other chain in it. One that is replaced closes when its last piece is committed
/// or given up, as each holds a reference to it.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<LockerAndChain, Arc<Holder>>>);

type LockerAndChain = (String, Option<ChainId>);

#[derive(Default)]
struct Holder {
    current: Mutex<Option<Arc<Lease>>>,
    opening: Opening,
}

pub struct Lease {
    pub session: Arc<Session>,
    pub cut: Scope,
    pub chains_vary: bool,
    id: LeaseId,
    placements: Vec<Placement>,
    opened: Instant,
    life: Duration,
    taken: AtomicU32,
    troubled: AtomicBool,
}

pub struct Placement {
    pub capability: Capability,
    pub claims: Claims,
}

impl Leases {
    /// A lease that had a piece id left a moment ago: for the locker, or for an object with its `own` chain.
    pub async fn get(
        &self,
        cluster: &Cluster,
        locker: &str,
        own: Option<(ChainId, &str)>,
    ) -> Result<Arc<Lease>> {
        let (chain, object) = own.unzip();
        let holder = self.0.lock().entry((locker.to_owned(), chain)).or_default().clone();
        if let Some(lease) = holder.usable() {
            return Ok(lease);
        }
        let mut turn = holder.opening.turn().await?;
        if let Some(lease) = holder.usable() {
            return Ok(lease);
        }
        let lease = match Lease::open(cluster, locker, object).await {
            Err(error) if error.kind() == ErrorKind::SessionLost => {
                Lease::open(cluster, locker, object).await
            }
            // A lease that was opened unknown to us holds nothing, and ends with the session.
            outcome => outcome,
        };
        let lease = Arc::new(turn.end(lease.map_err(|error| match error.kind() {
            ErrorKind::OutcomeUnknown => ErrorKind::Unavailable.because(error.to_string()),
            _ => error,
        }))?);
        *holder.current.lock() = Some(lease.clone());
        Ok(lease)
    }

    /// Makes the next write to `locker` see its present settings.
    pub fn forget(&self, locker: &str) {
        self.0.lock().retain(|(name, _), _| name != locker);
    }

    pub fn drop_spent(&self) {
        self.0
            .lock()
            .retain(|_, holder| Arc::strong_count(holder) > 1 || holder.usable().is_some());
    }
}

impl Holder {
    fn usable(&self) -> Option<Arc<Lease>> {
        self.current.lock().clone().filter(|lease| lease.is_usable())
    }
}

impl Lease {
    async fn open(cluster: &Cluster, locker: &str, object: Option<&str>) -> Result<Self> {
        let session = cluster.sessions.current().await?;
        let id = session
            .change(change::OpenLease { locker: locker.to_owned(), object: object.map(Into::into) })
            .await?;
        let mut lease = Self {
            session,
            cut: Scope::Piece,
            chains_vary: false,
            id,
            placements: Vec::new(),
            opened: Instant::now(),
            life: LIFE,
            taken: AtomicU32::new(0),
            troubled: AtomicBool::new(false),
        };
        let terms: LeaseTerms =
            cluster.query(query::Lease { session: lease.session.id, lease: id }).await?;
        (lease.opened, lease.cut, lease.chains_vary) =
            (Instant::now(), terms.cut, terms.chains_vary);
        lease.life = Duration::from_millis(terms.valid_ms / 4).min(if terms.short {
            SHORT_LIFE
        } else {
            LIFE
        });
        for capability in terms.capabilities {
            lease.placements.push(Placement { claims: capability.claims()?, capability });
        }
        match lease.placements.is_empty() {
            true => Err(ErrorKind::Other.because("the cluster gave a lease with no placement")),
            false => Ok(lease),
        }
    }

    fn is_usable(&self) -> bool {
        let life = if self.troubled.load(Relaxed) { TROUBLED_LIFE } else { self.life };
        self.opened.elapsed() < life
            && self.piece(self.taken.load(Relaxed)).is_some()
            && !self.session.has_ended()
    }

    fn piece(&self, number: u32) -> Option<(PieceId, &Placement)> {
        let count = self.placements.len() as u32;
        let (placement, index) = (&self.placements[(number % count) as usize], number / count);
        let id = PieceId(placement.claims.first_piece.0 + u64::from(index));
        (index < placement.claims.pieces).then_some((id, placement))
    }

    /// A fresh piece id, from each placement in turn.
    pub fn take(&self) -> Option<(PieceId, &Placement)> {
        self.piece(self.taken.fetch_add(1, Relaxed))
    }

    pub fn stripe_bytes(&self) -> usize {
        self.placements[0].claims.piece_bytes as usize
    }

    pub fn chain(&self) -> ChainId {
        self.placements[0].claims.chain
    }

    pub fn note_trouble(&self) {
        self.troubled.store(true, Relaxed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.session.release(change::CloseLease { lease: self.id });
    }
}
