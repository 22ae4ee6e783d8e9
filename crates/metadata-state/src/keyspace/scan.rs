//! Reads the records under a prefix one by one, for as long as the budget lasts.

use std::collections::VecDeque;

use berth_types::Result;
use berth_types::codec::Decodable;
use bytes::Bytes;

use super::{Key, Records, Suffix};

/// How many records are fetched at a time under a budget. Few are then fetched in vain.
const STRIDE: usize = 16;

/// A scan that holds no borrow, so its caller may write between records. That work counts against
/// the same budget. The caller must not change the records that the scan has yet to give.
pub struct Scan<Owner, T> {
    prefix: Key<Owner, T>,
    /// The suffix from which the records that have not been given start.
    from: Vec<u8>,
    fetched: VecDeque<(Bytes, Bytes)>,
    /// There are no records past those fetched.
    at_end: bool,
    given: usize,
    limit: usize,
}

impl<Owner, T: Decodable> Scan<Owner, T> {
    /// A scan of up to `limit` records under `prefix`, whose suffix is `from` or later.
    pub fn new(prefix: Key<Owner, T>, from: &[u8], limit: usize) -> Self {
        Self { prefix, from: from.into(), fetched: VecDeque::new(), at_end: false, given: 0, limit }
    }

    /// The next record. The first is given even if the budget is spent, so every step gets on.
    pub fn next(&mut self, records: &Records) -> Result<Option<(Suffix, T)>> {
        let budget = records.budget();
        if self.fetched.is_empty() && !self.at_end && self.given < self.limit {
            let left = self.limit - self.given;
            let wanted = if budget.is_set() { left.min(STRIDE) } else { left };
            self.fetched = records.fetch(&self.prefix, &self.from, wanted)?.into();
            self.at_end = self.fetched.len() < wanted;
        }
        if self.given > 0 && budget.is_spent() && !self.fetched.is_empty() {
            budget.note_cut();
            return Ok(None);
        }
        let Some(pair) = self.fetched.pop_front() else { return Ok(None) };
        let (suffix, record) = records.open(&self.prefix, pair)?;
        self.from = suffix.next();
        self.given += 1;
        Ok(Some((suffix, record)))
    }

    /// How many records it has given.
    pub fn given(&self) -> usize {
        self.given
    }

    /// The suffix from which another scan would go on, unless this one has given the last record.
    pub fn rest(&self) -> Option<&[u8]> {
        (!self.at_end || !self.fetched.is_empty()).then_some(&self.from)
    }
}
