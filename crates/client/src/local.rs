//! The code and the input of a read's filters, for the `berth` command to run them itself.

// The `berth` command is its only user.
#![allow(missing_docs)]

use std::ops::Range;

use berth_protocol::metadata::query;
use berth_protocol::read::Readable;
use berth_rpc::fetch::fetch_code;
use berth_types::Result;
use berth_types::function::{CodeHash, Step};
use bytes::Bytes;

use crate::download::{Download, Version};

pub struct LocalRun {
    pub steps: Vec<Step>,
    pub stripe_bytes: u32,
    pub(crate) version: Version,
}

/// One version of an object, at any offset. Reads that follow on from each other are fetched ahead.
pub struct LocalInput(Version, Option<Download>);

impl LocalRun {
    pub async fn code(&self, name: String, hash: CodeHash) -> Result<Bytes> {
        let Version { cluster, locker, .. } = &self.version;
        let extents: Vec<Readable> =
            cluster.query(query::Code { locker: locker.clone(), name, hash }).await?;
        fetch_code(&cluster.disks, &extents, hash).await
    }

    pub fn input(&self) -> LocalInput {
        LocalInput(self.version.clone(), None)
    }
}

impl LocalInput {
    /// The first bytes of `range`.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        self.1.take_if(|download| download.rest() != range);
        let download = self.1.get_or_insert_with(|| Download::new(self.0.clone(), range, false));
        Ok(download.next_bytes().await?.unwrap_or_default())
    }
}
