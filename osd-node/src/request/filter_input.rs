//! The bytes of an object that filters read: from this node's disks where it has them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::Capability;
use berth_protocol::metadata::node;
use berth_protocol::read::{Located, Readable};
use berth_rpc::backoff::Backoff;
use berth_runtime::split::Source;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::time::Instant;

use super::read::fetch_nearest;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(10);
const LOCATE_BYTES: u64 = 64 << 20;
static ZEROS: [u8; 256 << 10] = [0; 256 << 10];

pub struct Input {
    pub node: Arc<Node>,
    pub filter_capability: Capability,
    /// All the extents that lie within `located`, in order.
    pub extents: Vec<Readable>,
    pub located: Range<u64>,
}

impl Input {
    async fn attempt(&mut self, range: &Range<u64>) -> Result<Bytes> {
        if !self.located.contains(&range.start) {
            let wanted = range.start..range.start.saturating_add(LOCATE_BYTES);
            let request =
                node::Extents { filter_capability: self.filter_capability.clone(), range: wanted };
            let Located { extents, end, .. } = self.node.leader.call(request, PATIENCE).await?;
            if end <= range.start {
                return Err(ErrorKind::Invalid.because("the run goes past the object's end"));
            }
            self.extents = extents;
            self.located = range.start..end;
        }
        let range = range.start..range.end.min(self.located.end);
        match self.extents.iter().find_map(|extent| extent.within(&range)) {
            Some(extent) if extent.offset == range.start => {
                fetch_nearest(&self.node, &extent).await
            }
            next => {
                let hole = next.map_or(range.end, |next| next.offset) - range.start;
                Ok(Bytes::from_static(&ZEROS[..hole.min(ZEROS.len() as u64) as usize]))
            }
        }
    }
}

impl Source for Input {
    async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        let mut backoff = Backoff::new(PATIENCE);
        loop {
            let attempted = Instant::now();
            match self.attempt(&range).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Expired | ErrorKind::Unavailable) =>
                {
                    self.located = 0..0;
                    backoff.forgive(&error, attempted);
                    backoff.wait(error).await?;
                }
                outcome => return outcome,
            }
        }
    }
}
