//! Pages of the onode array, read on demand and changed in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use crate::device::{Span, Write};
use crate::disk::{Disk, padded};
use crate::error::Result;
use crate::ondisk::geometry::{HEAD_BYTES, PAGE_BYTES};
use crate::ondisk::onode::{Break, CELL_BYTES, CELLS_PER_PAGE, Cell, LinkedOnode};

const KEPT_PAGES_MAX: usize = 256;

pub const EMPTY_CELL: Cell = [0; CELL_BYTES];

/// Where a run of the array's pages lies on the device.
pub fn span(pages: Range<u32>) -> Span {
    Span {
        offset: HEAD_BYTES + u64::from(pages.start) * PAGE_BYTES,
        len: pages.len() * PAGE_BYTES as usize,
    }
}

pub struct OnodePages {
    /// A link to this page or a later one is invalid.
    limit_pages: u32,
    pages: BTreeMap<u32, Vec<Cell>>,
    changed: BTreeSet<u32>,
}

impl OnodePages {
    pub fn new(limit_pages: u32) -> Self {
        Self { limit_pages, pages: BTreeMap::new(), changed: BTreeSet::new() }
    }

    /// Saves the read of a page that is known to hold nothing.
    pub fn assume_empty(&mut self, page: u32) {
        self.pages.insert(page, vec![EMPTY_CELL; CELLS_PER_PAGE as usize]);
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
            let pages = bytes.as_chunks().0.chunks(CELLS_PER_PAGE as usize);
            self.pages.extend(run.zip(pages.map(<[Cell]>::to_vec)));
        }
        Ok(())
    }

    /// A cell, or why it cannot be had.
    pub fn cell(&self, cell: u32) -> Result<&Cell, Break> {
        match self.pages.get(&(cell / CELLS_PER_PAGE)) {
            Some(page) => Ok(&page[(cell % CELLS_PER_PAGE) as usize]),
            None if cell / CELLS_PER_PAGE < self.limit_pages => Err(Break::Unread(cell)),
            None => Err(Break::Invalid),
        }
    }

    /// The onode that starts at each of `heads`, where there is a whole one.
    pub fn linked_onodes(
        &mut self,
        disk: &Disk,
        heads: &[u32],
    ) -> Result<Vec<Option<LinkedOnode>>> {
        let mut linked_onodes: Vec<_> =
            heads.iter().map(|&head| Err(Break::Unread(head))).collect();
        loop {
            let mut unread = Vec::new();
            for (linked, &head) in linked_onodes.iter_mut().zip(heads) {
                if matches!(linked, Err(Break::Unread(_))) {
                    *linked = LinkedOnode::decode(head, |cell| self.cell(cell));
                }
                if let Err(Break::Unread(cell)) = linked {
                    unread.push(*cell / CELLS_PER_PAGE);
                }
            }
            if unread.is_empty() {
                return Ok(linked_onodes.into_iter().map(Result::ok).collect());
            }
            self.fetch(disk, unread)?;
        }
    }

    /// Changes a cell whose page is in memory.
    pub fn set(&mut self, cell: u32, contents: Cell) {
        let page = cell / CELLS_PER_PAGE;
        let cells = self.pages.get_mut(&page).expect("the caller fetched the page");
        cells[(cell % CELLS_PER_PAGE) as usize] = contents;
        self.changed.insert(page);
    }

    /// The writes that store the changes. They must be done before the array is used again.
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
