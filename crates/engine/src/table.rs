//! Pages of the onode table, read on demand and changed in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use crate::device::{Span, Write};
use crate::disk::{Disk, padded};
use crate::error::Result;
use crate::geometry::{HEAD_BYTES, PAGE_BYTES};
use crate::onode::{Break, Chain, SLOT_BYTES, SLOTS_PER_PAGE, Slot};

const KEPT_PAGES_MAX: usize = 256;

pub const EMPTY_SLOT: Slot = [0; SLOT_BYTES];

/// Where a run of the table's pages lies on the device.
pub fn span(pages: Range<u32>) -> Span {
    Span {
        offset: HEAD_BYTES + u64::from(pages.start) * PAGE_BYTES,
        len: pages.len() * PAGE_BYTES as usize,
    }
}

pub struct Table {
    /// A link to this page or a later one is invalid.
    limit_pages: u32,
    pages: BTreeMap<u32, Vec<Slot>>,
    changed: BTreeSet<u32>,
}

impl Table {
    pub fn new(limit_pages: u32) -> Self {
        Self { limit_pages, pages: BTreeMap::new(), changed: BTreeSet::new() }
    }

    /// Saves the read of a page that is known to hold nothing.
    pub fn assume_empty(&mut self, page: u32) {
        self.pages.insert(page, vec![EMPTY_SLOT; SLOTS_PER_PAGE as usize]);
    }

    /// Reads those of `pages` that are not in memory.
    pub fn fetch(&mut self, disk: &Disk, pages: impl IntoIterator<Item = u32>) -> Result<()> {
        let missing: BTreeSet<u32> =
            pages.into_iter().filter(|page| !self.pages.contains_key(page)).collect();
        let mut runs: Vec<Range<u32>> = Vec::new();
        for page in missing {
            match runs.last_mut() {
                Some(run) if run.end == page => run.end += 1,
                _ => runs.push(page..page + 1),
            }
        }
        let spans: Vec<Span> = runs.iter().cloned().map(span).collect();
        for (run, bytes) in runs.into_iter().zip(disk.read(&spans)) {
            let bytes = bytes?;
            let pages = bytes.as_chunks().0.chunks(SLOTS_PER_PAGE as usize);
            self.pages.extend(run.zip(pages.map(<[Slot]>::to_vec)));
        }
        Ok(())
    }

    /// A slot, or why it cannot be had.
    pub fn slot(&self, slot: u32) -> Result<&Slot, Break> {
        match self.pages.get(&(slot / SLOTS_PER_PAGE)) {
            Some(page) => Ok(&page[(slot % SLOTS_PER_PAGE) as usize]),
            None if slot / SLOTS_PER_PAGE < self.limit_pages => Err(Break::Unread(slot)),
            None => Err(Break::Invalid),
        }
    }

    /// The onode that starts at each of `heads`, where there is a whole one.
    pub fn chains(&mut self, disk: &Disk, heads: &[u32]) -> Result<Vec<Option<Chain>>> {
        let mut chains: Vec<_> = heads.iter().map(|&head| Err(Break::Unread(head))).collect();
        loop {
            let mut unread = Vec::new();
            for (chain, &head) in chains.iter_mut().zip(heads) {
                if matches!(chain, Err(Break::Unread(_))) {
                    *chain = Chain::decode(head, |slot| self.slot(slot));
                }
                if let Err(Break::Unread(slot)) = chain {
                    unread.push(*slot / SLOTS_PER_PAGE);
                }
            }
            if unread.is_empty() {
                return Ok(chains.into_iter().map(Result::ok).collect());
            }
            self.fetch(disk, unread)?;
        }
    }

    /// Changes a slot whose page is in memory.
    pub fn set(&mut self, slot: u32, contents: Slot) {
        let page = slot / SLOTS_PER_PAGE;
        let slots = self.pages.get_mut(&page).expect("the caller fetched the page");
        slots[(slot % SLOTS_PER_PAGE) as usize] = contents;
        self.changed.insert(page);
    }

    /// The writes that store the changes. They must be done before the table is used again.
    pub fn take_changes(&mut self) -> Vec<Write> {
        let image = |page: u32| -> Bytes { padded(self.pages[&page].as_flattened()) };
        let write = |page| Write { offset: span(page..page).offset, parts: vec![image(page)] };
        let writes = std::mem::take(&mut self.changed).into_iter().map(write).collect();
        if self.pages.len() > KEPT_PAGES_MAX {
            self.pages.clear();
        }
        writes
    }
}
