//! A caller's connections to the osd-nodes, with what it has seen of how soon they answer.

use std::ops::Deref;
use std::sync::Arc;

use berth_transport::Pool;

use crate::hedging::Hedging;
use crate::stalls::Stalls;

/// A [`Pool`] of connections to osd-nodes.
pub struct OsdPool {
    connections: Arc<Pool>,
    pub(crate) hedging: Hedging,
    /// Tells a node that has stalled from one that is only busy.
    pub stalls: Stalls,
}

impl From<Pool> for OsdPool {
    fn from(connections: Pool) -> Self {
        let connections = Arc::new(connections);
        Self { stalls: Stalls::new(connections.clone()), hedging: Hedging::default(), connections }
    }
}

impl Deref for OsdPool {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.connections
    }
}
