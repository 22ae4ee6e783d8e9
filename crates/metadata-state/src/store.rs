//! Typed records over the replicated key-value store, with writes held back until a command ends.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::marker::PhantomData;

use berth_consensus::View;
use berth_types::codec::{Decodable, Encodable, decode, encode};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;

/// The key of a record of type `T`, or the start of the keys of some.
pub struct Key<T>(Vec<u8>, PhantomData<T>);

impl<T> Key<T> {
    pub fn new(tag: u8) -> Self {
        let mut bytes = Vec::with_capacity(48);
        bytes.push(tag);
        Self(bytes, PhantomData)
    }

    /// Big-endian, so that keys sort as their numbers do.
    pub fn number(self, number: u64) -> Self {
        self.bytes(number.to_be_bytes())
    }

    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    /// The first key past all that start with this one.
    fn end(&self) -> Vec<u8> {
        let mut end = self.0.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        *end.last_mut().expect("no tag is 0xff") += 1;
        end
    }
}

/// What follows the prefix in a key that a scan found.
pub struct Suffix(pub Bytes);

impl Suffix {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }

    /// The number that it starts with.
    pub fn number(&self) -> u64 {
        self.0.first_chunk().copied().map_or(0, u64::from_be_bytes)
    }

    /// What follows that number.
    pub fn rest(&self) -> Self {
        Self(self.0.slice(self.0.len().min(8)..))
    }

    /// Where a scan goes on after this key.
    pub fn next(&self) -> Vec<u8> {
        [&self.0[..], &[0]].concat()
    }
}

pub type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub struct Store<'a> {
    view: &'a dyn View,
    writes: Writes,
    /// A read that failed. It is no refusal, which every member would repeat, so it stops this one.
    fault: RefCell<Option<io::Error>>,
}

impl<'a> Store<'a> {
    pub fn new(view: &'a dyn View) -> Self {
        Self { view, writes: Writes::new(), fault: RefCell::default() }
    }

    pub fn fail(&self, cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        let cause = io::Error::other(cause);
        let error = ErrorKind::Other.because(format!("cannot read the metadata: {cause}"));
        self.fault.borrow_mut().get_or_insert(cause);
        error
    }

    fn decode<T: Decodable>(&self, bytes: &[u8]) -> Result<T> {
        decode(bytes).map_err(|error| self.fail(error))
    }

    pub fn get<T: Decodable>(&self, key: &Key<T>) -> Result<Option<T>> {
        match self.writes.get(&key.0) {
            Some(written) => written.as_ref().map(|bytes| self.decode(bytes)).transpose(),
            None => {
                let stored = self.view.get(&key.0).map_err(|error| self.fail(error))?;
                stored.map(|bytes| self.decode(&bytes)).transpose()
            }
        }
    }

    /// A record that another refers to, and that therefore exists.
    pub fn referred<T: Decodable>(&self, key: &Key<T>) -> Result<T> {
        self.get(key)?.ok_or_else(|| self.fail(format!("the record {:02x?} is missing", key.0)))
    }

    pub fn put<T: Encodable>(&mut self, key: Key<T>, record: &T) {
        self.writes.insert(key.0, Some(encode(record)));
    }

    pub fn delete<T>(&mut self, key: Key<T>) {
        self.writes.insert(key.0, None);
    }

    /// The first `limit` records under `prefix` whose suffix is `from` or later.
    pub fn scan<T: Decodable>(
        &self,
        prefix: &Key<T>,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Suffix, T)>> {
        let (start, end) = ([&prefix.0, from].concat(), prefix.end());
        let written = self.writes.range(start.clone()..end.clone());
        let deleted = written.clone().filter(|(_, value)| value.is_none()).count();
        let stored = self.view.scan(&start, &end, limit.saturating_add(deleted));
        let mut pairs = stored.map_err(|error| self.fail(error))?;
        if written.clone().next().is_some() {
            pairs.retain(|(key, _)| !self.writes.contains_key(&key[..]));
            let put = written.filter_map(|(key, value)| Some((key, value.as_ref()?))).take(limit);
            pairs.extend(put.map(|(key, value)| (key.clone().into(), value.clone().into())));
            pairs.sort();
            pairs.truncate(limit);
        }
        let typed = |(key, value): (Bytes, Bytes)| {
            Ok((Suffix(key.slice(prefix.0.len()..)), self.decode(&value)?))
        };
        pairs.into_iter().map(typed).collect()
    }

    /// Removes and returns the first `limit` records under `prefix`.
    pub fn take<T: Decodable>(
        &mut self,
        prefix: &Key<T>,
        limit: usize,
    ) -> Result<Vec<(Suffix, T)>> {
        let records = self.scan(prefix, &[], limit)?;
        for (suffix, _) in &records {
            self.writes.insert([&prefix.0, &suffix.0[..]].concat(), None);
        }
        Ok(records)
    }

    /// Sets or removes a record of any table.
    pub fn write_raw(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.writes.insert(key, value);
    }

    /// Removes up to `limit` records of any table but `spared`. Says whether any were left to remove.
    pub fn clear<T>(&mut self, spared: &Key<T>, limit: usize) -> Result<bool> {
        let mut pairs = self.view.scan(&[], &[u8::MAX], limit).map_err(|error| self.fail(error))?;
        pairs.retain(|(key, _)| *key != spared.0);
        self.writes.extend(pairs.iter().map(|(key, _)| (key.to_vec(), None)));
        Ok(!pairs.is_empty())
    }

    pub fn roll_back(&mut self) {
        self.writes.clear();
    }

    pub fn finish(self) -> io::Result<Writes> {
        self.fault.into_inner().map_or(Ok(self.writes), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u64) -> Key<u64> {
        Key::new(b'k').number(u64::MAX).number(number)
    }

    #[test]
    fn a_scan_sees_the_commands_own_writes() {
        let stored: BTreeMap<_, _> = (0..9).map(|n| (key(n * 2).0, encode(&n).into())).collect();
        let mut store = Store::new(&stored);
        store.delete(key(0));
        store.delete(key(2));
        store.put(key(5), &50);
        store.put(key(6), &60);
        store.put(key(99), &990);
        let found = store.scan(&Key::<u64>::new(b'k').number(u64::MAX), &[], 4).unwrap();
        let found: Vec<_> = found.iter().map(|(suffix, value)| (suffix.number(), *value)).collect();
        assert_eq!(found, [(4, 2), (5, 50), (6, 60), (8, 4)]);
    }

    #[test]
    fn an_unreadable_record_is_a_fault() {
        let stored = BTreeMap::from([(key(1).0, Bytes::from_static(b"\xff"))]);
        let store = Store::new(&stored);
        assert!(store.get(&key(1)).is_err());
        assert!(store.finish().is_err());
    }
}
