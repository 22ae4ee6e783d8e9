//! Locks on lockers' names. While one is held, the name cannot pass to another namespace between a
//! look at its owner and a call that relies on that.

use std::collections::BTreeSet;

use berth_auth::code::hash;
use tokio::sync::{Mutex, MutexGuard};

static LOCKS: [Mutex<()>; 256] = [const { Mutex::const_new(()) }; 256];

/// Takes the locks in one order, so that two callers never wait for each other.
pub async fn lock(names: &[&str]) -> Vec<MutexGuard<'static, ()>> {
    let indexes: BTreeSet<u8> = names.iter().map(|name| hash(name.as_bytes())[0]).collect();
    let mut guards = Vec::new();
    for index in indexes {
        guards.push(LOCKS[usize::from(index)].lock().await);
    }
    guards
}
