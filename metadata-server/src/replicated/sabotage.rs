//! The state machine with a planted bug, which a simulation switches on to show that its checks can
//! fail. Outside a simulation nothing calls it.

use std::io;

use berth_consensus::{Txn, View};
use berth_metadata_state::keyspace::LEASES;
use berth_metadata_state::record::Lease;
use berth_types::codec::{decode, encode};
use bytes::Bytes;

/// Applies a command, but has every lease forget that its first piece was committed. Closing the
/// lease then frees that piece under its object.
pub fn apply(txn: &mut dyn Txn, command: &[u8]) -> io::Result<Vec<u8>> {
    berth_metadata_state::apply(&mut ForgetsFirstCommit(txn), command)
}

struct ForgetsFirstCommit<'a>(&'a mut dyn Txn);

impl View for ForgetsFirstCommit<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.0.get(key)
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> io::Result<Vec<(Bytes, Bytes)>> {
        self.0.scan(from, to, limit)
    }
}

impl Txn for ForgetsFirstCommit<'_> {
    fn put(&mut self, key: Vec<u8>, mut value: Vec<u8>) {
        if key.first() == Some(&LEASES.tag)
            && let Ok(mut lease) = decode::<Lease>(&value)
        {
            lease.committed[0] &= !1;
            value = encode(&lease);
        }
        self.0.put(key, value);
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.0.delete(key);
    }
}
