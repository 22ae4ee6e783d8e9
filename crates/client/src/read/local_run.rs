//! The code and the input of a read's filters, for the `berth` command to run them itself.

use std::ops::Range;

use berth_protocol::metadata::query;
use berth_rpc::fetch::fetch_code;
use berth_types::Result;
use berth_types::function::{CodeHash, Step};
use bytes::Bytes;

use super::fetcher::{Fetcher, Form};
use super::locator::Locator;

/// A read's filters, and the way to their code and their input.
pub struct LocalRun {
    /// The filters, in order.
    pub steps: Vec<Step>,
    /// The size of the parts that osd-nodes would run them on.
    pub stripe_bytes: u32,
    pub(crate) locator: Locator,
}

/// One version of an object, at any offset. Reads that follow on from each other are fetched ahead.
pub struct LocalInput {
    locator: Locator,
    /// What is left of the last range that was read.
    fetcher: Option<Fetcher>,
}

impl LocalRun {
    /// Fetches the code of one function, and checks it against `hash`.
    pub async fn code(&self, name: String, hash: CodeHash) -> Result<Bytes> {
        let Locator { cluster, locker, .. } = &self.locator;
        let extents = cluster.query(query::Code { locker: locker.clone(), name, hash }).await?;
        fetch_code(&cluster.disks, &extents, hash).await
    }

    /// A new reader of their input.
    pub fn input(&self) -> LocalInput {
        LocalInput { locator: self.locator.clone(), fetcher: None }
    }
}

impl LocalInput {
    /// The first bytes of `range`.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        self.fetcher.take_if(|fetcher| fetcher.rest() != range);
        let fetcher = self
            .fetcher
            .get_or_insert_with(|| Fetcher::new(self.locator.clone(), range, Form::Decoded));
        Ok(fetcher.next_bytes().await?.unwrap_or_default())
    }
}
