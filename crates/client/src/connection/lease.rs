//! Write leases: piece ids and placements, fetched ahead so that a write need not ask for them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use berth_auth::capability::{Capability, Claims};
use berth_protocol::metadata::{change, query};
use berth_protocol::write::Written;
use berth_types::function::Scope;
use berth_types::id::{ChainId, DiskId, LeaseId, PieceId};
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::opening::Opening;
use super::session::{Session, Sessions, as_not_made};

/// How long a lease is used. Its placements lag the disks' load and the locker's settings by this.
const LIFE: Duration = Duration::from_secs(10);
/// A lease with too few disks is replaced sooner, in case one has come back.
const SHORT_LIFE: Duration = Duration::from_secs(2);
/// A lease under which a write has failed is replaced soon. It is not replaced at once, so that
/// many failing writes open few leases.
const TROUBLED_LIFE: Duration = Duration::from_millis(250);

/// A write that needs all its disks and takes this long may have met a slow one.
const LONG_WRITE: Duration = Duration::from_millis(200);

/// Which chain of functions a lease writes through.
#[derive(Clone, Copy)]
pub enum LeaseFor<'a> {
    /// The locker's own chain, which most of its objects share.
    Locker,
    /// The chain of an object that has other functions than its locker.
    Object { name: &'a str, chain: ChainId },
}

/// The lease in use for each locker, and for each other chain in it.
///
/// Every uncommitted piece holds a reference to its lease. So a lease that is replaced here closes
/// only when its last piece is committed or given up.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<LockerAndChain, Arc<Holder>>>);

/// A locker's name, and a chain unless that is the locker's own.
type LockerAndChain = (String, Option<ChainId>);

#[derive(Default)]
struct Holder {
    current: Mutex<Option<Arc<Lease>>>,
    opening: Opening,
}

/// The right to write a range of fresh piece ids to the disks of each placement.
pub struct Lease {
    pub session: Arc<Session>,
    /// Where the filters of its chain allow a write to be cut into pieces.
    pub cut: Scope,
    /// Some objects of the locker may have other chains than the rest.
    pub chains_vary: bool,
    id: LeaseId,
    replicated: Placements,
    /// There are none unless the locker is coded, and enough disks are up for that.
    coded: Placements,
    /// The disks that the leader knew to be slow, and had no others for.
    slow_disks: Vec<DiskId>,
    opened: Instant,
    life: Duration,

    troubled: AtomicBool,
    has_long_write: AtomicBool,
}

/// Placements that hand out their piece ids in turn.
#[derive(Default)]
struct Placements {
    all: Vec<Placement>,
    /// How many ids have been handed out.
    taken: AtomicU32,
}

impl Placements {
    fn new(capabilities: Vec<Capability>) -> Result<Self> {
        let placement =
            |capability: Capability| Ok(Placement { claims: capability.claims()?, capability });
        let all = capabilities.into_iter().map(placement).collect::<Result<_>>()?;
        Ok(Self { all, taken: AtomicU32::new(0) })
    }

    fn piece(&self, number: u32) -> Option<(PieceId, &Placement)> {
        let count = self.all.len() as u32;
        let index = number.checked_div(count)?;
        let placement = &self.all[(number % count) as usize];
        let id = PieceId(placement.claims.first_piece.0 + u64::from(index));
        (index < placement.claims.pieces).then_some((id, placement))
    }

    fn take(&self) -> Option<(PieceId, &Placement)> {
        self.piece(self.taken.fetch_add(1, Relaxed))
    }

    fn is_spent(&self) -> bool {
        !self.all.is_empty() && self.piece(self.taken.load(Relaxed)).is_none()
    }
}

/// How a piece is to be stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Redundancy {
    Replicas,
    /// As shards if the lease has placements for those, and otherwise as replicas.
    ShardsIfOffered,
}

/// A set of disks, and the capability to write pieces to them.
pub struct Placement {
    pub capability: Capability,
    /// What the capability says.
    pub claims: Claims,
}

impl Leases {
    /// A lease that had a piece id left a moment ago. It is opened first if there is none.
    pub async fn get(
        &self,
        sessions: &Sessions,
        locker: &str,
        purpose: LeaseFor<'_>,
    ) -> Result<Arc<Lease>> {
        let (chain, object) = match purpose {
            LeaseFor::Locker => (None, None),
            LeaseFor::Object { name, chain } => (Some(chain), Some(name)),
        };
        let holder = self.0.lock().entry((locker.to_owned(), chain)).or_default().clone();
        if let Some(lease) = holder.usable() {
            return Ok(lease);
        }
        let mut turn = holder.opening.turn().await?;
        if let Some(lease) = holder.usable() {
            return Ok(lease);
        }
        let lease = match Lease::open(sessions, locker, object).await {
            Err(error) if matches!(error.kind(), ErrorKind::SessionLost | ErrorKind::Expired) => {
                Lease::open(sessions, locker, object).await
            }
            outcome => outcome,
        };
        // A lease that was opened without our knowing holds nothing, and ends with the session.
        let lease = Arc::new(turn.end(lease.map_err(as_not_made))?);
        *holder.current.lock() = Some(lease.clone());
        Ok(lease)
    }

    /// Makes the next write to `locker` see its present settings.
    pub fn forget(&self, locker: &str) {
        self.0.lock().retain(|(name, _), _| name != locker);
    }

    /// Forgets the leases that can no longer be used, so that they close.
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
    async fn open(sessions: &Sessions, locker: &str, object: Option<&str>) -> Result<Self> {
        let session = sessions.current().await?;
        let id = session
            .keep_house(change::OpenLease {
                locker: locker.to_owned(),
                object: object.map(Into::into),
            })
            .await?;
        // It is built before its terms are known, so that dropping it closes it if they never come.
        let mut lease = Self {
            session,
            cut: Scope::Piece,
            chains_vary: false,
            id,
            replicated: Placements::default(),
            coded: Placements::default(),
            slow_disks: Vec::new(),
            opened: Instant::now(),
            life: LIFE,
            troubled: AtomicBool::new(false),
            has_long_write: AtomicBool::new(false),
        };
        let terms =
            lease.session.query(query::Lease { session: lease.session.id, lease: id }).await?;
        lease.opened = Instant::now();
        lease.cut = terms.cut;
        lease.chains_vary = terms.chains_vary;
        lease.slow_disks = terms.slow_disks;
        let life = if terms.short { SHORT_LIFE } else { LIFE };
        lease.life = life.min(Duration::from_millis(terms.valid_ms / 4));
        lease.replicated = Placements::new(terms.capabilities)?;
        lease.coded = Placements::new(terms.coded)?;
        if lease.replicated.all.is_empty() {
            return Err(ErrorKind::Other.because("the cluster gave a lease with no placement"));
        }
        Ok(lease)
    }

    fn is_usable(&self) -> bool {
        let life = if self.troubled.load(Relaxed) {
            TROUBLED_LIFE
        } else if self.has_long_write.load(Relaxed) {
            self.life.min(SHORT_LIFE)
        } else {
            self.life
        };
        self.opened.elapsed() < life
            && !self.replicated.is_spent()
            && !self.coded.is_spent()
            && !self.session.has_ended()
    }

    /// A fresh piece id, from each placement in turn.
    pub fn take(&self, redundancy: Redundancy) -> Option<(PieceId, &Placement)> {
        let is_coded = redundancy == Redundancy::ShardsIfOffered && !self.coded.all.is_empty();
        if is_coded { self.coded.take() } else { self.replicated.take() }
    }

    /// What all its capabilities have in common.
    fn claims(&self) -> &Claims {
        &self.replicated.all[0].claims
    }

    pub fn stripe_bytes(&self) -> usize {
        self.claims().piece_bytes as usize
    }

    pub fn encrypts(&self) -> bool {
        self.claims().data_key.is_some()
    }

    pub fn chain(&self) -> ChainId {
        self.claims().chain
    }

    /// Has the lease replaced sooner if a write under it shows that the next may have better disks.
    pub fn note_written(&self, placement: &Placement, written: &Written, took: Duration) {
        let Claims { replicas, quorum, shards, .. } = &placement.claims;
        let is_as_planned = |disk: DiskId| {
            written.receipts.iter().any(|receipt| receipt.disk == disk)
                || self.slow_disks.contains(&disk)
        };
        if !replicas.iter().all(|replica| is_as_planned(replica.disk)) {
            self.note_trouble();
        }
        // With one or two replicas no disk can be left out, so only the time shows a slow one.
        let needs_all = shards.is_none() && replicas.len() == usize::from(*quorum);
        if needs_all && took >= LONG_WRITE {
            self.has_long_write.store(true, Relaxed);
        }
    }

    /// Has the lease replaced soon, because a write under it has failed on some disk.
    pub fn note_trouble(&self) {
        self.troubled.store(true, Relaxed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.session.release(change::CloseLease { lease: self.id });
    }
}
