//! Which stream of the history an event belongs to.
//!
//! A stream is one kind of event of one tenant, and the history forgets from the largest. So a busy
//! tenant shortens only its own history, and a flood of refusals cannot wipe out the record of a
//! change.

use berth_auth::code::hash;
use berth_metadata_state::record::Locker;
use berth_types::audit::AuditEvent;

/// Stands in the place of a tenant. No locker has this id.
const CLUSTER: u64 = 0;

/// Marks the hash of an owner's name, or of a key's. No locker's id has this bit.
const NAMED: u64 = 1 << 61;
const KIND_BITS: u32 = 2;

/// These numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Change = 0,
    Read = 1,
    Refusal = 2,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Change, Self::Read, Self::Refusal];

    pub fn of_stream(stream: u64) -> Self {
        Self::ALL[(stream % (1 << KIND_BITS)) as usize]
    }
}

fn stream(tenant: u64, kind: Kind) -> u64 {
    tenant << KIND_BITS | kind as u64
}

pub fn of_cluster(kind: Kind) -> u64 {
    stream(CLUSTER, kind)
}

fn named(name: &str) -> u64 {
    let start = hash(name.as_bytes()).first_chunk().copied().unwrap_or_default();
    NAMED | (u64::from_be_bytes(start) % NAMED)
}

pub fn of_locker(kind: Kind, locker: &Locker) -> u64 {
    stream(locker.tenant().map_or(locker.id.0, named), kind)
}

/// `locker` is the one that now has the name in `event`, if any does. An event that is in no locker,
/// or in one that is gone, counts against its key.
pub fn of(kind: Kind, event: &AuditEvent, locker: Option<&Locker>) -> u64 {
    match locker.filter(|locker| is_in(event, locker)) {
        Some(locker) => of_locker(kind, locker),
        None => stream(named(&format!("\0key {}", event.key)), kind),
    }
}

/// Whether `event` is of `locker`, and not of an earlier one with its name.
pub fn is_in(event: &AuditEvent, locker: &Locker) -> bool {
    event.locker.as_ref() == Some(&locker.name) && event.unix_ms >= locker.created_unix_ms
}
