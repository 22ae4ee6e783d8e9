//! Asks the leader for more extents of a read that is open.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::metadata::query;
use berth_protocol::read::{Located, Reading};
use berth_types::Result;
use berth_types::object::ReadPoint;
use tokio::time::Instant;

use super::keep_alive::KeepAlive;
use crate::connection::Cluster;

/// Locates ranges of the version of an object that a read began on.
#[derive(Clone)]
pub struct Locator {
    pub cluster: Arc<Cluster>,
    pub locker: String,
    pub name: String,
    pub point: ReadPoint,
    /// A small read has none, and neither has one that has ended.
    pub keep_alive: Option<Arc<KeepAlive>>,
}

impl Locator {
    /// Has the leader keep the version while this or any clone of it lives. The read was located
    /// at `asked`, with capabilities that last `valid_ms`.
    pub fn keep_version(&mut self, asked: Instant, valid_ms: u64) {
        let locator = self.clone();
        let renew = move || {
            let locator = locator.clone();
            async move { Ok(locator.locate(0..0, Reading::Decoded).await?.valid_ms) }
        };
        self.keep_alive = Some(KeepAlive::start(asked, valid_ms, renew).into());
    }

    pub fn note_progress(&self) {
        if let Some(keep_alive) = &self.keep_alive {
            keep_alive.note_progress();
        }
    }

    pub async fn locate(&self, range: Range<u64>, reading: Reading) -> Result<Located> {
        let locker = self.locker.clone();
        let name = self.name.clone();
        let resume = Some(self.point);
        self.cluster.query(query::Locate { locker, name, range, resume, reading }).await
    }
}

/// When to renew read capabilities that were asked for at `asked`. That is after a third of their
/// life, so that none is sent when it is near its end.
pub fn renewal_time(asked: Instant, valid_ms: u64) -> Instant {
    asked + Duration::from_millis(valid_ms / 3)
}
