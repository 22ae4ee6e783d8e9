//! Prints a command's report on stdout, as text or JSON. All of it is escaped here.

use std::pin::pin;

use anyhow::Result;
use berth_client::Pages;
use berth_types::limits::PAGE_MAX_ITEMS;
use futures_util::StreamExt;
use serde_json::Value;

use super::grid::{self, Column, Grid};
use super::{Stream, escape};

/// Something that the cluster describes.
pub trait Record: Sized + 'static {
    const COLUMNS: &[Column<Self>];

    fn json(&self) -> Value;
}

/// Stdout, in the format that the user chose.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    pub async fn line(self, json: Value, text: String) -> Result<()> {
        self.lines(json, [text]).await
    }

    pub async fn lines(self, json: Value, text: impl IntoIterator<Item = String>) -> Result<()> {
        print(if self.json { escape::json(&json) + "\n" } else { join(text) }).await
    }

    /// One record, with a line for each column.
    pub async fn record<T: Record>(self, record: &T) -> Result<()> {
        self.lines(record.json(), grid::fields(T::COLUMNS, record)).await
    }

    /// The answer to a get-or-create of `what`.
    pub async fn created(self, (record, created): (impl Record, bool), what: String) -> Result<()> {
        let mut json = record.json();
        json["created"] = created.into();
        self.line(json, if created { format!("created {what}") } else { format!("{what} exists") })
            .await
    }

    /// Records that are all at hand.
    pub async fn grid<T: Record>(self, records: &[T]) -> Result<()> {
        let rows =
            if records.is_empty() { Vec::new() } else { Grid::new(T::COLUMNS).rows(records) };
        self.lines(records.iter().map(T::json).collect(), rows).await
    }

    /// A grid, or one JSON array. Only a page is in memory at a time.
    pub async fn listing<T: Record>(
        self,
        mut pages: Pages<T>,
        columns: &[Column<T>],
    ) -> Result<()> {
        self.pages(async || Ok(pages.next_page().await?), columns).await
    }

    /// As [`listing`](Self::listing), for records that come one at a time.
    pub async fn stream<T: Record>(
        self,
        records: impl futures_util::Stream<Item = Result<T>>,
        columns: &[Column<T>],
    ) -> Result<()> {
        let mut pages = pin!(records.ready_chunks(PAGE_MAX_ITEMS));
        let next_page = async || pages.next().await.map(Result::from_iter).transpose();
        self.pages(next_page, columns).await
    }

    async fn pages<T: Record>(
        self,
        mut next_page: impl AsyncFnMut() -> Result<Option<Vec<T>>>,
        columns: &[Column<T>],
    ) -> Result<()> {
        let mut grid = Grid::new(columns);
        let mut started = false;
        while let Some(page) = next_page().await? {
            let text = if self.json {
                let items: Vec<_> = page.iter().map(|item| escape::json(&item.json())).collect();
                format!("{}\n{}", if started { ',' } else { '[' }, items.join(",\n"))
            } else {
                join(grid.rows(&page))
            };
            print(text).await?;
            started = true;
        }
        if self.json {
            print(if started { "\n]\n" } else { "[]\n" }.into()).await?;
        }
        Ok(())
    }
}

fn join(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().map(|line| escape::text(&line) + "\n").collect()
}

async fn print(text: String) -> Result<()> {
    Stream::stdout()?.write(text.into()).await
}
