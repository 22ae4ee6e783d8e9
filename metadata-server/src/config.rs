//! The settings of a metadata server.

use std::path::PathBuf;
use std::time::Duration;

use berth_transport::{Security, check_address};
use berth_types::Result;
use berth_types::erasure::Erasure;
use berth_types::error::require;
use berth_types::key::AccessKey;
use berth_types::lifecycle::DAY_MS;
use berth_types::limits::REPLICAS_MAX;

/// The default of [`Config::reservable_iops`].
pub const RESERVABLE_IOPS_DEFAULT: u64 = 2000;

/// The default of [`Config::lifecycle_day`], which is also the longest.
pub const LIFECYCLE_DAY_DEFAULT: Duration = Duration::from_millis(DAY_MS);

/// The settings of the audit log. With no output and no history, it is off.
#[derive(Clone)]
pub struct AuditConfig {
    /// Where the leader writes each event as a line of JSON.
    pub output: Option<AuditOutput>,
    /// How much of the metadata its stored history may take.
    pub history_bytes: u64,
}

/// Where lines of JSON go.
#[derive(Clone)]
pub enum AuditOutput {
    /// To the standard output.
    Stdout,
    /// To this file, which is rotated.
    File(PathBuf),
}

impl AuditConfig {
    pub(crate) fn is_on(&self) -> bool {
        self.output.is_some() || self.history_bytes > 0
    }
}

/// The settings of one member.
pub struct Config {
    /// Where it keeps its Raft log, Raft snapshots and state.
    pub dir: PathBuf,
    /// The `host:port` at which clients and other servers reach it.
    pub address: String,
    /// The addresses of all members, its own included.
    pub peers: Vec<String>,
    /// The cluster's secret, and TLS.
    pub security: Security,
    /// The key that may do anything.
    pub admin: AccessKey,
    /// The replicas of a locker that names none.
    pub default_replicas: u8,
    /// If set, a locker that names neither replicas nor a scheme gets this in their place.
    pub default_erasure: Option<Erasure>,
    /// The requests a second that all reservations together may ask of the leader.
    pub reservable_iops: u64,
    /// How long a read capability lasts, and so how long deleted pieces are kept. Write
    /// capabilities and sessions last four times as long.
    pub capability_ttl: Duration,
    /// The fewest commands between two Raft snapshots.
    pub snapshot_after_commands: u64,
    /// The memory for cached records.
    pub cache_bytes: u64,
    /// Runs functions that no trusted key has signed.
    pub allow_unsigned_functions: bool,
    /// How long a disk may be down before its pieces are copied elsewhere.
    pub repair_after: Duration,
    /// The time from the end of one scrub to the start of the next, or `None` to scrub only when
    /// asked.
    pub scrub_every: Option<Duration>,
    /// A multipart upload is given up when no part has come for this long.
    pub abandon_uploads_after: Duration,
    /// How long a day of a lifecycle rule lasts. Only tests shorten it.
    pub lifecycle_day: Duration,
    /// The audit log.
    pub audit: AuditConfig,
    /// The file with the master keys for encryption, if there is one.
    pub master_keys_file: Option<PathBuf>,
}

impl Config {
    pub(crate) fn check(&self) -> Result<()> {
        self.peers.iter().chain([&self.address]).try_for_each(|address| check_address(address))?;
        require((1..=REPLICAS_MAX).contains(&self.default_replicas), || {
            format!("the default replicas are 1 to {REPLICAS_MAX}, not {}", self.default_replicas)
        })?;
        require(
            (Duration::from_secs(1)..=LIFECYCLE_DAY_DEFAULT).contains(&self.lifecycle_day),
            || format!("a lifecycle day lasts from 1s to 1d, not {:?}", self.lifecycle_day),
        )?;
        require((1..=3600).contains(&self.capability_ttl.as_secs()), || {
            format!("a capability lasts from 1s to 1h, not {:?}", self.capability_ttl)
        })
    }
}
