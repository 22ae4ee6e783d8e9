//! Listings of any length, a page at a time.

use std::sync::Arc;

use berth_protocol::Result;
use berth_protocol::codec::Decodable;
use berth_protocol::limits::PAGE_MAX_ITEMS;
use berth_protocol::metadata::{Cursor, Listing, Page, Query};
use futures_util::future::BoxFuture;

use crate::cluster::Cluster;

/// An iterator that holds one page. Each page is a consistent view of its own: an item that is
/// there throughout is seen exactly once, and one added or removed meanwhile may or may not be.
pub struct Pages<T> {
    cluster: Arc<Cluster>,
    listing: Listing,
    limit: u32,
    /// `None` once the last page has come.
    cursor: Option<Cursor>,
    page: std::vec::IntoIter<T>,
    /// A pointer, so that the wire encoding is no bound of the public type.
    fetch: for<'a> fn(&'a Cluster, Query) -> BoxFuture<'a, Result<Page<T>>>,
}

impl<T> Pages<T> {
    pub(crate) fn new(cluster: Arc<Cluster>, listing: Listing) -> Self
    where
        T: Decodable + Send + 'static,
    {
        Self {
            cluster,
            listing,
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
            let query = Query::List { listing: self.listing.clone(), cursor, limit: self.limit };
            let Page { items, next } = (self.fetch)(&self.cluster, query).await?;
            self.page = items.into_iter();
            self.cursor = next.map(Some);
        }
        Ok(())
    }
}
