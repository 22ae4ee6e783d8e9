//! The leader's own calls to osd-nodes.

use std::sync::Arc;

use berth_protocol::read::Readable;
use berth_protocol::{Request, osd};
use berth_rpc::OsdPool;
use berth_transport::Pool;
use berth_types::Result;
use berth_types::tenant::Lane;
use bytes::Bytes;

/// Connections to the osd-nodes. Clones share them.
#[derive(Clone)]
pub struct OsdNodes(Arc<OsdPool>);

impl OsdNodes {
    pub fn new(pool: Pool) -> Self {
        Self(Arc::new(pool.into()))
    }

    /// Sends a request that has no payload either way.
    pub async fn call<R>(&self, address: &str, request: R) -> Result<R::Response>
    where
        R: Request + Into<osd::Message>,
    {
        let (response, _) =
            berth_rpc::osd::call(&self.0, address, Lane::MAIN, request, Bytes::new()).await?;
        Ok(response)
    }

    /// Reads `extents`, and joins their bytes.
    pub async fn fetch_all(&self, extents: &[Readable]) -> Result<Bytes> {
        berth_rpc::fetch::fetch_all(&self.0, extents).await
    }
}
