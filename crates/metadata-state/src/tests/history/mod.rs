//! Shared pieces, versions, locks, snapshots and clones.

mod caps;
mod client;
mod clones;
mod copied_parts;
mod copies;
mod locks;
mod random;
mod reads;
mod snapshots;
mod versioning;

use berth_protocol::metadata::change::LockEdit;
use berth_protocol::metadata::{Listing, Page, listing};
use berth_types::attribute::Target;
use berth_types::error::is_overloaded;
use berth_types::history::{ObjectVersion, VersionId, Versioning};
use berth_types::lock::{Retention, RetentionMode};
use berth_types::snapshot::{ChangeKind, ItemKind, SnapshotSchedule};

use self::client::{LONG, at, subject_in};
use super::*;

#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

#[track_caller]
fn assert_waits<T: std::fmt::Debug>(outcome: Result<T>) {
    let error = outcome.unwrap_err();
    assert!(is_overloaded(&error), "{error}");
}
