//! Berth's metadata server: the names, extent maps, keys and leases of a cluster, kept by Raft.
//!
//! `berth-metadata-state` decides, with no I/O. This crate is the leader's work around it. A
//! request starts in `api`, and `server` shows how the parts fit. Each module uses only those below
//! it:
//!
//! | module | job |
//! |---|---|
//! | `server` | starts a member, and stops it |
//! | `api` | takes a request from the caller's proof to its response |
//! | `admin` | backups and upgrades |
//! | `monitoring` | the cluster's status, metrics and readiness |
//! | `audit` | the audit log: its lines of JSON, and its stored history |
//! | `background` | the cluster's clock, garbage collection, merging, lifecycle rules, repair and scrubs |
//! | `rule_book` | lockers' lifecycle rules, and the expiry that they give an object |
//! | `volume_guard` | refuses growth before a member's volume fills |
//! | `accounting` | tenants' queues, and what lockers and objects have lately used |
//! | `functions` | checks code as it is put, and calls before they run |
//! | `encryption` | the master keys, and the data keys that they wrap |
//! | `disks` | which disks are up, where pieces go, and the capabilities for them |
//! | `replicated` | proposes to the replicated state, and reads it |
//!
//! This crate is internal to Berth.

mod accounting;
mod admin;
mod api;
mod audit;
mod background;
mod config;
mod disks;
mod encryption;
mod functions;
mod monitoring;
mod replicated;
mod rule_book;
mod server;
mod volume_guard;

pub use config::{
    AuditConfig, AuditOutput, Config, LIFECYCLE_DAY_DEFAULT, RESERVABLE_IOPS_DEFAULT,
};
pub use server::run;
