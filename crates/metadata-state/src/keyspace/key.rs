//! Typed keys. A key is a keyspace's tag and then its parts. Numbers are big-endian, so that keys
//! sort as their numbers do.

use std::marker::PhantomData;

use berth_types::id::{
    ClusterTime, CollectionId, DiskId, ExtentMapId, LockerId, PieceId, SessionId,
};
use bytes::Bytes;

use crate::record::{ListedObject, Object};

/// In a name that more follows, this comes after each zero byte. Two zero bytes end the name.
const ESCAPE: u8 = 0xff;
const TERMINATOR: [u8; 2] = [0, 0];

/// Marks the keyspaces that `ClusterState` owns.
pub enum OfCluster {}
/// Marks the keyspaces that `LockerState` owns.
pub enum OfLockers {}

/// The records of type `T` in the half `Owner`, whose keys start with a `First`.
pub struct Keyspace<Owner, First: ?Sized, T> {
    pub tag: u8,
    types: PhantomData<(Owner, T, First)>,
}

impl<Owner, First: ?Sized, T> Keyspace<Owner, First, T> {
    pub(super) const fn new(tag: u8) -> Self {
        Self { tag, types: PhantomData }
    }

    /// The prefix of all its keys.
    pub fn all(&self) -> Key<Owner, T> {
        Key::new(self.tag)
    }
}

impl<Owner, First: KeyNumber, T> Keyspace<Owner, First, T> {
    pub fn key(&self, first: First) -> Key<Owner, T> {
        self.all().number(first.number())
    }
}

impl<Owner, T> Keyspace<Owner, str, T> {
    pub fn key(&self, name: &str) -> Key<Owner, T> {
        self.all().bytes(name)
    }
}

impl<Owner, T> Keyspace<Owner, (), T> {
    /// The key of its only record.
    pub fn key(&self) -> Key<Owner, T> {
        self.all()
    }
}

/// An id or a time that a key can start with.
pub trait KeyNumber {
    fn number(self) -> u64;
}

impl KeyNumber for u64 {
    fn number(self) -> u64 {
        self
    }
}

macro_rules! key_numbers {
    ($($id:ty),+) => {$(
        impl KeyNumber for $id {
            fn number(self) -> u64 {
                self.0
            }
        }
    )+};
}

key_numbers!(ClusterTime, CollectionId, DiskId, ExtentMapId, LockerId, PieceId, SessionId);

/// The key of a record of type `T`, or a prefix of the keys of some.
pub struct Key<Owner, T> {
    pub(super) bytes: Vec<u8>,
    types: PhantomData<(Owner, T)>,
}

impl<Owner, T> Key<Owner, T> {
    pub(crate) fn new(tag: u8) -> Self {
        let mut bytes = Vec::with_capacity(48);
        bytes.push(tag);
        Self { bytes, types: PhantomData }
    }

    /// This key and then a number.
    pub fn number(self, number: u64) -> Self {
        self.bytes(number.to_be_bytes())
    }

    /// This key and then a name, or any bytes.
    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.bytes.extend_from_slice(bytes.as_ref());
        self
    }

    /// This key and then the start of a name that [`terminated`](Self::terminated) has added.
    pub fn escaped(mut self, bytes: impl AsRef<[u8]>) -> Self {
        for byte in bytes.as_ref() {
            self.bytes.push(*byte);
            if *byte == 0 {
                self.bytes.push(ESCAPE);
            }
        }
        self
    }

    /// This key and then a name that more can follow. Keys sort by the name first, even if it has
    /// zero bytes.
    pub fn terminated(self, bytes: impl AsRef<[u8]>) -> Self {
        self.escaped(bytes).bytes(TERMINATOR)
    }

    /// What follows `prefix`, which this key must start with.
    pub(crate) fn after<Other>(&self, prefix: &Key<Owner, Other>) -> Vec<u8> {
        self.bytes[prefix.bytes.len()..].to_vec()
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The same key, for reading or writing its record as another type.
    pub fn as_type<Other>(&self) -> Key<Owner, Other> {
        Key { bytes: self.bytes.clone(), types: PhantomData }
    }

    /// The first key past all that start with this one.
    pub(super) fn end(&self) -> Vec<u8> {
        let mut end = self.bytes.clone();
        while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        *end.last_mut().expect("no tag is 0xff") += 1;
        end
    }
}

impl<Owner> Key<Owner, Object> {
    /// The same key, for reading only what a listing shows.
    pub fn listed(self) -> Key<Owner, ListedObject> {
        Key { bytes: self.bytes, types: PhantomData }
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

    /// The name that it starts with, as [`Key::terminated`] added it, and the number after that.
    pub fn name_and_number(&self) -> (Vec<u8>, u64) {
        let mut name = Vec::new();
        let mut bytes = self.0.iter();
        while let Some(byte) = bytes.next() {
            if *byte == 0 && bytes.next() != Some(&ESCAPE) {
                break;
            }
            name.push(*byte);
        }
        (name, bytes.as_slice().first_chunk().copied().map_or(0, u64::from_be_bytes))
    }

    /// Where a scan goes on after this key.
    pub fn next(&self) -> Vec<u8> {
        [&self.0[..], &[0]].concat()
    }
}
