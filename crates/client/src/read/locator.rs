//! Asks the leader for more extents of a read that is open.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::metadata::query;
use berth_protocol::read::{Located, Reading};
use berth_types::Result;
use berth_types::object::ReadPoint;
use tokio::time::Instant;

use crate::connection::Cluster;

/// Locates ranges of the version of an object that a read began on.
#[derive(Clone)]
pub struct Locator {
    pub cluster: Arc<Cluster>,
    pub locker: String,
    pub name: String,
    pub point: ReadPoint,
}

impl Locator {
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
