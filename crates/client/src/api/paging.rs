//! Listings of any length, a page at a time.

use std::sync::Arc;

use berth_protocol::Request;
use berth_protocol::metadata::listing::ListOf;
use berth_protocol::metadata::{Cursor, Listing, Page};
use berth_types::Result;
use berth_types::codec::{Decodable, Encodable};
use berth_types::limits::PAGE_MAX_ITEMS;
use futures_util::future::BoxFuture;

use crate::connection::Cluster;

type Fetch<T> = for<'a> fn(&'a Cluster, ListOf<T>) -> BoxFuture<'a, Result<Page<T>>>;

/// An iterator that holds one page. Each page is a consistent view of its own: an item that is
/// there throughout is seen exactly once, and one added or removed meanwhile may or may not be.
pub struct Pages<T> {
    cluster: Arc<Cluster>,
    listing: ListOf<T>,
    limit: u32,
    /// Where the next page starts, or `None` once the last page has come.
    cursor: Option<Cursor>,
    page: std::vec::IntoIter<T>,
    /// Asks the leader for a page. It is a function pointer, so that the wire encoding is not a
    /// bound of the public type.
    fetch: Fetch<T>,
}

impl<T> Pages<T> {
    pub(crate) fn new(
        cluster: Arc<Cluster>,
        listing: impl Request<Response = T> + Into<Listing>,
    ) -> Self
    where
        T: Encodable + Decodable + Send + 'static,
    {
        Self {
            cluster,
            listing: ListOf::new(listing, PAGE_MAX_ITEMS as u32),
            limit: PAGE_MAX_ITEMS as u32,
            cursor: Some(None),
            page: Vec::new().into_iter(),
            fetch: |cluster, query| Box::pin(cluster.query(query)),
        }
    }

    /// Asks for at most this many items at a time, from 1 to 1,000 (the default).
    pub fn page_size(self, items: usize) -> Self {
        Self { limit: items.clamp(1, PAGE_MAX_ITEMS) as u32, ..self }
    }

    /// The next item, or `None` at the end. After an error, the next call tries the page again.
    pub async fn next(&mut self) -> Result<Option<T>> {
        self.fill().await?;
        Ok(self.page.next())
    }

    /// The next items, one at least, or `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<T>>> {
        self.fill().await?;
        Ok((self.page.len() > 0).then(|| self.page.by_ref().collect()))
    }

    /// All the rest, in memory.
    pub async fn collect(mut self) -> Result<Vec<T>> {
        let mut all = Vec::new();
        while let Some(page) = self.next_page().await? {
            all.extend(page);
        }
        Ok(all)
    }

    async fn fill(&mut self) -> Result<()> {
        while self.page.len() == 0
            && let Some(cursor) = self.cursor.clone()
        {
            let query = self.listing.page(cursor, self.limit);
            let Page { items, next } = (self.fetch)(&self.cluster, query).await?;
            self.page = items.into_iter();
            self.cursor = next.map(Some);
        }
        Ok(())
    }
}
