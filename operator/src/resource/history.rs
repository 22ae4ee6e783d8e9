//! The fields of a `Locker` that say what it keeps of its past, and what it starts from.

use std::time::Duration;

use berth_client::{DefaultRetention, SnapshotSchedule};
use berth_types::limits::SNAPSHOTS_MAX;
use berth_types::lock::RETENTION_MAX;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::quantity::{self, Quantity};
use super::{range_rules, rule};
use crate::problem::{Reason, Result};

const DAY_SECONDS: u64 = 86_400;
const RETENTION_MAX_DAYS: u64 = RETENTION_MAX.as_secs() / DAY_SECONDS;
const ONE_SOURCE: &str = "give either locker, for a Locker, or snapshot, for a LockerSnapshot";

// These are S3's words. The CLI's `on` would be a boolean in YAML.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Versioning {
    Enabled,
    Suspended,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RetentionSpec {
    /// The admin can end a retention in Governance mode early. Nobody can in Compliance mode.
    mode: RetentionMode,
    /// How long a version is kept from its write.
    #[schemars(extend("x-kubernetes-validations" = range_rules("days", 1, RETENTION_MAX_DAYS)))]
    days: i32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
enum RetentionMode {
    Governance,
    Compliance,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScheduleSpec {
    /// The time between two snapshots, such as 1h or 24h.
    #[schemars(transform = quantity::time("1s", "8784h"))]
    every: Quantity,
    /// How many it keeps. It deletes the oldest of its own, and no other.
    #[schemars(extend("x-kubernetes-validations" = range_rules("keep", 1, SNAPSHOTS_MAX as u64)))]
    keep: i32,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [rule("has(self.locker) != has(self.snapshot)", ONE_SOURCE)]))]
pub struct SourceSpec {
    /// A Locker in this namespace, as it is when the clone begins.
    #[schemars(length(min = 1, max = 253))]
    locker: Option<String>,
    /// A LockerSnapshot in this namespace.
    #[schemars(length(min = 1, max = 253))]
    snapshot: Option<String>,
}

/// The name of the resource that a Locker is cloned from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source<'a> {
    Locker(&'a str),
    Snapshot(&'a str),
}

impl From<Versioning> for berth_client::Versioning {
    fn from(versioning: Versioning) -> Self {
        match versioning {
            Versioning::Enabled => Self::On,
            Versioning::Suspended => Self::Suspended,
        }
    }
}

impl From<berth_client::Versioning> for Versioning {
    fn from(versioning: berth_client::Versioning) -> Self {
        match versioning {
            berth_client::Versioning::On => Self::Enabled,
            _ => Self::Suspended,
        }
    }
}

impl RetentionSpec {
    pub fn retention(&self) -> Result<DefaultRetention> {
        let mode = match self.mode {
            RetentionMode::Governance => berth_client::RetentionMode::Governance,
            RetentionMode::Compliance => berth_client::RetentionMode::Compliance,
        };
        let days = super::within("defaultRetention.days", self.days, 1, RETENTION_MAX_DAYS)?;
        Ok(DefaultRetention::new(mode, Duration::from_secs(u64::from(days) * DAY_SECONDS)))
    }
}

impl ScheduleSpec {
    pub fn schedule(&self) -> Result<SnapshotSchedule> {
        let keep = super::within("snapshotSchedule.keep", self.keep, 1, SNAPSHOTS_MAX as u64)?;
        Ok(SnapshotSchedule::new(self.every.time("snapshotSchedule.every")?, keep))
    }
}

impl SourceSpec {
    pub fn source(&self) -> Result<Source<'_>> {
        match (&self.locker, &self.snapshot) {
            (Some(name), None) => Ok(Source::Locker(name)),
            (None, Some(name)) => Ok(Source::Snapshot(name)),
            _ => Err(Reason::InvalidSpec.because(format!("source: {ONE_SOURCE}"))),
        }
    }
}
