//! Object lock: retentions and legal holds, under which a version cannot be deleted.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::Result;
use crate::error::require;

/// The longest retention: 100 years.
pub const RETENTION_MAX: Duration = Duration::from_secs(36_525 * 86_400);

/// Who can end a retention early.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum RetentionMode {
    /// The admin can, by asking to bypass it.
    #[n(0)]
    Governance,
    /// Nobody can.
    #[n(1)]
    Compliance,
}

impl_words!(RetentionMode, "a mode of retention");

/// Keeps one version until a date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Retention {
    /// Who can end it early.
    #[n(0)]
    pub mode: RetentionMode,
    /// When it ends, in milliseconds since 1970.
    #[n(1)]
    pub until_unix_ms: u64,
}

impl Retention {
    /// A retention that ends at this time, in milliseconds since 1970.
    pub fn new(mode: RetentionMode, until_unix_ms: u64) -> Self {
        Self { mode, until_unix_ms }
    }
}

/// The retention that each new version in a locker gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct DefaultRetention {
    /// Who can end it early.
    #[n(0)]
    pub mode: RetentionMode,
    /// How long it lasts from the write.
    #[n(1)]
    pub period: Duration,
}

impl DefaultRetention {
    /// A retention for `period`, which is from a second to 100 years.
    pub fn new(mode: RetentionMode, period: Duration) -> Self {
        Self { mode, period }
    }

    pub(crate) fn check(self) -> Result<()> {
        require((Duration::from_secs(1)..=RETENTION_MAX).contains(&self.period), || {
            format!("a retention lasts from 1s to 100 years, not {:?}", self.period)
        })
    }
}

/// The setting of a locker whose versions can be locked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct ObjectLock {
    /// What each new version gets, if anything.
    #[n(0)]
    pub default_retention: Option<DefaultRetention>,
}

/// What keeps one version from being deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct LockInfo {
    /// Its retention, which may have ended.
    #[n(0)]
    pub retention: Option<Retention>,
    /// Whether it is kept until somebody lifts the hold.
    #[n(1)]
    pub legal_hold: bool,
}
