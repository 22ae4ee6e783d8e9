//! Typed records over the replicated map, with writes held back until a command ends.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;

use berth_ordered_map::View;
use berth_types::codec::{Decodable, Encodable, decode, encode};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;

use super::{Budget, Key, Scan, Suffix, declaration_of};
use crate::record::Charge;

/// The value to store under each key, or `None` to delete it.
pub type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// A small put reads two records that are charged as overhead: its object's and its lease's.
const RECALLED_MAX: usize = 2;

pub struct Records<'a> {
    view: &'a dyn View,
    writes: Writes,
    budget: Budget,
    /// The first charged records that were read from the view. The count of overhead needs them
    /// again, and looking them up twice would slow every put.
    recalled: RefCell<Vec<(Vec<u8>, Option<Bytes>)>>,
    /// The first read that failed. Other members may not meet the same fault, so it cannot be
    /// answered as a refusal: it stops this member.
    fault: RefCell<Option<io::Error>>,
}

impl<'a> Records<'a> {
    pub fn new(view: &'a dyn View) -> Self {
        Self {
            view,
            writes: Writes::new(),
            budget: Budget::default(),
            recalled: RefCell::default(),
            fault: RefCell::default(),
        }
    }

    /// Every read and write counts against it.
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Notes a fault, and returns the error that ends the command or query.
    pub fn fail(&self, cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        let cause = io::Error::other(cause);
        let error = ErrorKind::Other.because(format!("cannot read the metadata: {cause}"));
        self.fault.borrow_mut().get_or_insert(cause);
        error
    }

    /// As [`fail`](Self::fail), for a fault of this member's own store. The member is stopping, so
    /// a client is sent on to another.
    fn fail_to_read(&self, cause: io::Error) -> Error {
        ErrorKind::NotLeader.because(self.fail(cause).to_string())
    }

    fn decode<T: Decodable>(&self, key: &[u8], bytes: &[u8]) -> Result<T> {
        self.budget.count_read(key.len() + bytes.len());
        decode(bytes).map_err(|error| self.fail(error))
    }

    pub fn get<O, T: Decodable>(&self, key: &Key<O, T>) -> Result<Option<T>> {
        match self.writes.get(&key.bytes) {
            Some(written) => {
                written.as_ref().map(|bytes| self.decode(&key.bytes, bytes)).transpose()
            }
            None => {
                let stored = self.stored(&key.bytes)?;
                stored.map(|bytes| self.decode(&key.bytes, &bytes)).transpose()
            }
        }
    }

    /// As [`get`](Self::get), without decoding the record.
    pub fn get_encoded<O, T>(&self, key: &Key<O, T>) -> Result<Option<Vec<u8>>> {
        let value = match self.writes.get(&key.bytes) {
            Some(written) => written.clone(),
            None => self.stored(&key.bytes)?.map(Vec::from),
        };
        self.budget.count_read(key.bytes.len() + value.as_ref().map_or(0, Vec::len));
        Ok(value)
    }

    /// The value that `key` had before this command.
    fn stored(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let mut recalled = self.recalled.borrow_mut();
        if let Some((_, value)) = recalled.iter().find(|(known, _)| known == key) {
            return Ok(value.clone());
        }
        let value = self.view.get(key).map_err(|error| self.fail_to_read(error))?;
        if recalled.len() < RECALLED_MAX && is_charged(key) {
            recalled.push((key.to_vec(), value.clone()));
        }
        Ok(value)
    }

    /// A record that another refers to, and that therefore exists.
    pub fn referred<O, T: Decodable>(&self, key: &Key<O, T>) -> Result<T> {
        self.get(key)?.ok_or_else(|| self.fail(format!("the record {:02x?} is missing", key.bytes)))
    }

    pub fn put<O, T: Encodable>(&mut self, key: Key<O, T>, record: &T) {
        self.write_raw(key.bytes, Some(encode(record)));
    }

    pub fn delete<O, T>(&mut self, key: Key<O, T>) {
        self.write_raw(key.bytes, None);
    }

    /// The first `limit` records under `prefix` whose suffix is `from` or later.
    pub fn scan<O, T: Decodable>(
        &self,
        prefix: &Key<O, T>,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Suffix, T)>> {
        self.fetch(prefix, from, limit)?.into_iter().map(|pair| self.open(prefix, pair)).collect()
    }

    /// The keys and values that [`scan`](Self::scan) would decode.
    pub(super) fn fetch<O, T>(
        &self,
        prefix: &Key<O, T>,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let start = [&prefix.bytes, from].concat();
        let end = prefix.end();
        let written = self.writes.range(start.clone()..end.clone());
        let deleted = written.clone().filter(|(_, value)| value.is_none()).count();
        let stored = self.view.scan(&start, &end, limit.saturating_add(deleted));
        let mut pairs = stored.map_err(|error| self.fail_to_read(error))?;
        if written.clone().next().is_some() {
            pairs.retain(|(key, _)| !self.writes.contains_key(&key[..]));
            let put = written.filter_map(|(key, value)| Some((key, value.as_ref()?))).take(limit);
            pairs.extend(put.map(|(key, value)| (key.clone().into(), value.clone().into())));
            pairs.sort();
            pairs.truncate(limit);
        }
        Ok(pairs)
    }

    /// Decodes a pair that was fetched under `prefix`.
    pub(super) fn open<O, T: Decodable>(
        &self,
        prefix: &Key<O, T>,
        (key, value): (Bytes, Bytes),
    ) -> Result<(Suffix, T)> {
        Ok((Suffix(key.slice(prefix.bytes.len()..)), self.decode(&key, &value)?))
    }

    /// Removes and returns the first `limit` records under `prefix`, or fewer if the budget is
    /// spent first.
    pub fn take<O, T: Decodable>(
        &mut self,
        prefix: &Key<O, T>,
        limit: usize,
    ) -> Result<Vec<(Suffix, T)>> {
        let mut scan = Scan::new(prefix.as_type::<T>(), &[], limit);
        let mut records = Vec::new();
        while let Some((suffix, record)) = scan.next(self)? {
            self.write_raw([&prefix.bytes, &suffix.0[..]].concat(), None);
            records.push((suffix, record));
        }
        Ok(records)
    }

    /// Sets or removes a record of any keyspace.
    pub fn write_raw(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.budget.count_write(key.len() + value.as_ref().map_or(0, Vec::len));
        self.writes.insert(key, value);
    }

    /// Removes up to `limit` records of any keyspace, but not `spared`. Says whether it found any.
    pub fn clear<O, T>(&mut self, spared: &Key<O, T>, limit: usize) -> Result<bool> {
        let mut pairs =
            self.view.scan(&[], &[u8::MAX], limit).map_err(|error| self.fail_to_read(error))?;
        pairs.retain(|(key, _)| *key != spared.bytes);
        self.writes.extend(pairs.iter().map(|(key, _)| (key.to_vec(), None)));
        Ok(!pairs.is_empty())
    }

    /// The first `limit` records of any keyspace in `from..to`, as they were before this command.
    pub fn scan_stored(&self, from: &[u8], to: &[u8], limit: usize) -> Result<Vec<(Bytes, Bytes)>> {
        self.view.scan(from, to, limit).map_err(|error| self.fail_to_read(error))
    }

    /// What the record with this key and value adds to lockers' overhead.
    pub fn charges_of(&self, key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
        let charges = declaration_of(key[0]).and_then(|declared| declared.charges);
        charges.map_or(Ok(Vec::new()), |of| of(key, value).map_err(|error| self.fail(error)))
    }

    /// The charges that this command's writes have ended, and those that they have begun, among the
    /// keys that `is_counted` picks.
    pub fn changed_charges(
        &self,
        is_counted: impl Fn(&[u8]) -> bool,
    ) -> Result<(Vec<Charge>, Vec<Charge>)> {
        let mut ended = Vec::new();
        let mut begun = Vec::new();
        for (key, written) in &self.writes {
            if !is_charged(key) || !is_counted(key) {
                continue;
            }
            if let Some(stored) = self.stored(key)? {
                ended.extend(self.charges_of(key, &stored)?);
            }
            if let Some(written) = written {
                begun.extend(self.charges_of(key, written)?);
            }
        }
        Ok((ended, begun))
    }

    pub fn roll_back(&mut self) {
        self.writes.clear();
    }

    /// The writes to make, unless a read has failed.
    pub fn finish(self) -> io::Result<Writes> {
        self.fault.into_inner().map_or(Ok(self.writes), Err)
    }
}

fn is_charged(key: &[u8]) -> bool {
    declaration_of(key[0]).is_some_and(|declared| declared.charges.is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u64) -> Key<(), u64> {
        Key::new(b'k').number(u64::MAX).number(number)
    }

    #[test]
    fn a_scan_sees_the_commands_own_writes() {
        let stored: BTreeMap<_, _> =
            (0..9).map(|n| (key(n * 2).bytes, encode(&n).into())).collect();
        let mut records = Records::new(&stored);
        records.delete(key(0));
        records.delete(key(2));
        records.put(key(5), &50);
        records.put(key(6), &60);
        records.put(key(99), &990);
        let found = records.scan(&Key::<(), u64>::new(b'k').number(u64::MAX), &[], 4).unwrap();
        let found: Vec<_> = found.iter().map(|(suffix, value)| (suffix.number(), *value)).collect();
        assert_eq!(found, [(4, 2), (5, 50), (6, 60), (8, 4)]);
    }

    struct Closed;

    impl View for Closed {
        fn get(&self, _: &[u8]) -> io::Result<Option<Bytes>> {
            Err(io::Error::other("the member has stopped"))
        }

        fn scan(&self, _: &[u8], _: &[u8], _: usize) -> io::Result<Vec<(Bytes, Bytes)>> {
            Err(io::Error::other("the member has stopped"))
        }
    }

    #[test]
    fn a_member_whose_store_has_failed_sends_its_callers_on() {
        let records = Records::new(&Closed);
        assert_eq!(records.get(&key(1)).unwrap_err().kind(), ErrorKind::NotLeader);
        assert_eq!(records.fetch(&key(1), &[], 1).unwrap_err().kind(), ErrorKind::NotLeader);
        assert!(records.finish().is_err());
    }

    #[test]
    fn an_unreadable_record_is_a_fault() {
        let stored = BTreeMap::from([(key(1).bytes, Bytes::from_static(b"\xff"))]);
        let records = Records::new(&stored);
        assert!(records.get(&key(1)).is_err());
        assert!(records.finish().is_err());
    }
}
