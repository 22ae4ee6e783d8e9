//! Reads a page of a listing in steps. Each holds the state for a fraction of a millisecond, and
//! Raft and other requests go on in between.
//!
//! Every step sees all changes that were answered before the request. A page is no more a snapshot
//! than a whole listing is.

use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::access::Caller;
use berth_metadata_state::listing::{by_prefix, pages, versions};
use berth_metadata_state::record::Answer;
use berth_protocol::metadata::Page;
use berth_protocol::metadata::query::{BrowseObjects, BrowseUploads, BrowseVersions, List};
use berth_types::Result;
use berth_types::codec::encode;
use berth_types::limits::PAGE_MAX_ITEMS;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Browse, Browsed, BrowsedVersions, UploadInfo};
use tokio::time::Instant;

use super::asked::Asked;
use crate::accounting::Accounts;
use crate::replicated::ReplicatedState;

/// The records in the first step, and in the shortest and the longest. Records differ in size by
/// hundreds of times, so a step's length follows the time that the last one took.
const FIRST_STEP: usize = 32;
const STEPS: std::ops::RangeInclusive<usize> = 8..=256;
const STEP_TIME: Duration = Duration::from_micros(200);

/// One page that is being read.
pub struct Listing<'a> {
    replicated: &'a ReplicatedState,
    asked: Asked<'a>,
    /// The records that the page may still look at.
    left: usize,
    step: usize,
    has_begun: bool,
}

impl<'a> Listing<'a> {
    pub fn new(replicated: &'a ReplicatedState, asked: Asked<'a>) -> Self {
        Self { replicated, asked, left: 0, step: FIRST_STEP, has_begun: false }
    }

    /// The type of a page's items depends on the listing, so it is given encoded.
    pub async fn list(mut self, mut query: List, accounts: &Accounts) -> Answer {
        self.left = pages::limit(&query);
        let mut items = Vec::new();
        loop {
            let read = |state: &State, caller: &Caller, limit| {
                let query = List { limit, ..query.clone() };
                pages::list(state.lockers(), caller, query, |locker| {
                    accounts.locker_info(locker, state.globals().placement_epoch)
                })
            };
            let step = self.step(read).await?;
            items.extend(step.items);
            if step.next.is_none() || self.left == 0 {
                // The buffer has grown by doubling, and only the page's own length is counted.
                return Ok(encode(&Page { items, next: step.next }).as_slice().to_vec().into());
            }
            query.cursor = step.next;
        }
    }

    pub async fn browse_objects(self, query: BrowseObjects) -> Result<Browsed<ObjectInfo>> {
        self.browse(query.browse, |state, caller, browse, _| {
            by_prefix::browse_objects(state.lockers(), caller, BrowseObjects { browse })
        })
        .await
    }

    pub async fn browse_uploads(self, query: BrowseUploads) -> Result<Browsed<UploadInfo>> {
        let first_after = query.browse.after.clone();
        self.browse(query.browse, |state, caller, browse, last: Option<&UploadInfo>| {
            // A name may have more uploads than the last step had room for.
            let after_id = match last {
                Some(last) if last.name == browse.after => Some(last.id),
                _ if browse.after == first_after => query.after_id,
                _ => None,
            };
            by_prefix::browse_uploads(state.lockers(), caller, BrowseUploads { browse, after_id })
        })
        .await
    }

    pub async fn browse_versions(self, query: BrowseVersions) -> Result<BrowsedVersions> {
        let mut after_version = query.after_version;
        let read = |state: &State, caller: &Caller, browse, _: Option<&_>| {
            let query = BrowseVersions { browse, after_version };
            let step = versions::browse(state.lockers(), caller, query)?;
            after_version = step.next_version;
            Ok(step.page)
        };
        let page = self.browse(query.browse, read).await?;
        Ok(BrowsedVersions { page, next_version: after_version })
    }

    /// `read` is given each step's query, and the last item so far.
    async fn browse<T>(
        mut self,
        mut browse: Browse,
        mut read: impl FnMut(&State, &Caller, Browse, Option<&T>) -> Result<Browsed<T>>,
    ) -> Result<Browsed<T>> {
        self.left = (browse.limit as usize).min(PAGE_MAX_ITEMS);
        let mut page = Browsed { items: Vec::new(), prefixes: Vec::new(), next: None };
        loop {
            let last = page.items.last();
            let read = |state: &State, caller: &Caller, limit| {
                read(state, caller, Browse { limit, ..browse.clone() }, last)
            };
            let step = self.step(read).await?;
            page.items.extend(step.items);
            page.prefixes.extend(step.prefixes);
            match step.next {
                Some(next) if self.left > 0 => browse.after = next,
                next => return Ok(Browsed { next, ..page }),
            }
        }
    }

    /// Has `read` look at so many more records.
    async fn step<T>(&mut self, read: impl FnOnce(&State, &Caller, u32) -> Result<T>) -> Result<T> {
        if std::mem::replace(&mut self.has_begun, true) {
            tokio::task::yield_now().await;
        } else {
            self.replicated.confirm_lead().await?;
        }
        let limit = self.step.min(self.left);
        self.left -= limit;
        let began = Instant::now();
        let outcome = self
            .replicated
            .read_stale(|state| read(state, &self.asked.caller(state)?, limit as u32));
        self.step = next_step(self.step, began.elapsed());
        outcome
    }
}

fn next_step(step: usize, took: Duration) -> usize {
    let fitting = step as f64 * STEP_TIME.div_duration_f64(took);
    (fitting as usize).clamp(*STEPS.start(), *STEPS.end())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_follows_the_time_of_the_last_within_its_bounds() {
        let after = |micros| next_step(32, Duration::from_micros(micros));
        assert_eq!([0, 100, 400, 1_000_000].map(after), [256, 64, 16, 8]);
    }
}
