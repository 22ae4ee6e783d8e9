//! Looks at where each piece is kept, which the client library does not show.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::Claims;
use berth_auth::secret::Secret;
use berth_client::{Erasure, Locker, ObjectInfo, Result};
use berth_protocol::metadata::query::Locate;
use berth_protocol::read::Reading;
use berth_rpc::leader::{KnownMembers, Leader};
use berth_transport::{Credentials, Pool};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::form::LARGE_BYTES;

const PATIENCE: Duration = Duration::from_secs(2);
const WATCH_EVERY: Duration = Duration::from_secs(1);

/// Asks the leader for the capabilities to read pieces, which name their disks. It remembers the
/// large pieces that it has seen, and clones share that memory.
#[derive(Clone)]
pub struct Inspector {
    leader: Arc<Leader>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    /// The scheme that each large piece had at the last look, by the piece's id.
    schemes: BTreeMap<u64, Option<Erasure>>,
    /// The pieces that have had shards at some look.
    coded: BTreeSet<u64>,
    conversions: u64,
}

/// What an inspector has seen so far.
#[derive(Clone, Copy)]
pub struct Counts {
    /// The pieces that have had shards.
    pub coded: usize,
    /// How often a piece had another scheme than at the look before, where replicas count as one.
    pub conversions: u64,
}

impl Inspector {
    /// An inspector with the admin's key, for a cluster without TLS.
    pub fn new(endpoints: Vec<String>, admin_secret: &str) -> Result<Self> {
        let secret = Secret::parse("the admin's secret", admin_secret)?;
        let pool = Pool::new(None, Credentials::Key("admin".into(), secret));
        let leader = Leader::new(pool, endpoints, KnownMembers::default())?;
        Ok(Self { leader: leader.into(), seen: Arc::default() })
    }

    /// The claims to read each extent of the objects that have `min_bytes` or more.
    pub(crate) async fn pieces(&self, locker: &Locker, min_bytes: u32) -> Result<Vec<Claims>> {
        let mut objects = locker.objects("").collect().await?;
        objects.retain(|object| object.size >= min_bytes.into());
        let located = objects.iter().map(|object| self.pieces_of(locker, object));
        Ok(try_join_all(located).await?.concat())
    }

    async fn pieces_of(&self, locker: &Locker, object: &ObjectInfo) -> Result<Vec<Claims>> {
        let mut pieces = Vec::new();
        let mut offset = 0;
        while offset < object.size {
            let locate = Locate {
                locker: locker.name().into(),
                name: object.name.clone(),
                range: offset..object.size,
                resume: None,
                reading: Reading::Decoded,
            };
            let located = self.leader.call(locate, PATIENCE).await?;
            for extent in located.extents {
                let piece = extent.capability.claims()?;
                self.seen.lock().note(&piece);
                pieces.push(piece);
            }
            // An object that has shrunk since the listing has nothing more to locate.
            if located.end <= offset {
                break;
            }
            offset = located.end;
        }
        Ok(pieces)
    }

    /// Keeps looking at a locker's large pieces. A look that a fault spoils is left out.
    pub async fn watch(self, locker: Locker) {
        loop {
            _ = self.pieces(&locker, LARGE_BYTES).await;
            sleep(WATCH_EVERY).await;
        }
    }

    /// What all its looks have shown.
    pub fn counts(&self) -> Counts {
        let seen = self.seen.lock();
        Counts { coded: seen.coded.len(), conversions: seen.conversions }
    }
}

impl Seen {
    fn note(&mut self, piece: &Claims) {
        if piece.piece_bytes < LARGE_BYTES {
            return;
        }
        let id = piece.first_piece.0;
        let scheme = piece.shards.as_ref().map(|shards| shards.scheme);
        let before = self.schemes.insert(id, scheme);
        self.conversions += u64::from(before.is_some_and(|before| before != scheme));
        self.coded.extend(scheme.map(|_| id));
    }
}
