//! Lifecycle rules, by which a locker deletes old data or moves it to slower disks. They mean what
//! S3's do.

mod check;

use std::str::FromStr;

use minicbor::{Decode, Encode};

pub use self::check::check_rules;
use crate::locker::Tier;
use crate::{Error, ErrorKind, Result};

/// The length of a real day.
pub const DAY_MS: u64 = 86_400_000;
/// The last midnight of the year 9999. HTTP and XML can write no later date.
pub const DATE_MAX_UNIX_MS: u64 = 253_402_214_400_000;

/// What is done to the objects that pass a filter, and when. A rule needs at least one action.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct LifecycleRule {
    /// Its name among its locker's rules, of up to 255 characters. An empty one is stored as
    /// `rule-N`.
    #[n(0)]
    pub id: String,
    /// A rule that is not enabled is kept, and does nothing.
    #[n(1)]
    pub enabled: bool,
    /// What it applies to.
    #[n(2)]
    pub filter: LifecycleFilter,
    /// When a current object is deleted. With versioning, that leaves a delete marker.
    #[n(3)]
    pub expiration: Option<When>,
    /// Whether a delete marker is removed once its name has no other version.
    #[n(4)]
    pub expires_lone_markers: bool,
    /// When a current object moves to another storage class.
    #[n(5)]
    pub transitions: Vec<Transition<When>>,
    /// When a version that is no longer the newest is deleted for good.
    #[n(6)]
    pub noncurrent_expiration: Option<Noncurrent>,
    /// When such a version moves to another storage class.
    #[n(7)]
    pub noncurrent_transitions: Vec<Transition<Noncurrent>>,
    /// How many days after its start an unfinished multipart upload is aborted.
    #[n(8)]
    pub abort_uploads_after_days: Option<u32>,
    /// For the S3 gateway, which gives a rule back in the form that it came in. It is no part of
    /// the API.
    #[doc(hidden)]
    #[n(9)]
    pub has_bare_prefix: bool,
    /// Likewise: the gateway's other notes on that form, which mean nothing to the cluster.
    #[doc(hidden)]
    #[n(10)]
    pub s3_spelling: u8,
}

impl LifecycleRule {
    /// An enabled rule for every object, which has no action yet.
    pub fn new(id: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            enabled: true,
            filter: LifecycleFilter::default(),
            expiration: None,
            expires_lone_markers: false,
            transitions: Vec::new(),
            noncurrent_expiration: None,
            noncurrent_transitions: Vec::new(),
            abort_uploads_after_days: None,
            has_bare_prefix: false,
            s3_spelling: 0,
        }
    }
}

/// The conditions that an object must all meet. The default has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct LifecycleFilter {
    /// Its name starts with this.
    #[n(0)]
    pub prefix: String,
    /// It has each of these S3 tags, with that value. There are at most 10.
    #[n(1)]
    pub tags: Vec<(String, String)>,
    /// Its size is more than this.
    #[n(2)]
    pub larger_than_bytes: Option<u64>,
    /// Its size is less than this.
    #[n(3)]
    pub smaller_than_bytes: Option<u64>,
}

/// Whether `filter` has a condition on size.
pub fn limits_size(filter: &LifecycleFilter) -> bool {
    filter.larger_than_bytes.is_some() || filter.smaller_than_bytes.is_some()
}

/// When an action on a current object falls due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub enum When {
    /// At the first midnight UTC after its bytes have not changed for this many days.
    #[n(0)]
    Days(#[n(0)] u32),
    /// From this midnight UTC on, in milliseconds since 1970. That holds for later objects too.
    #[n(1)]
    Date(#[n(0)] u64),
}

/// When an action on a version that is no longer the newest falls due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Noncurrent {
    /// At the first midnight UTC after it has been so for this many days.
    #[n(0)]
    pub days: u32,
    /// This many of a name's newest such versions are spared at any age. It is from 1 to 100.
    #[n(1)]
    pub keep_newer: Option<u32>,
}

impl Noncurrent {
    /// After `days`, for all but the `keep_newer` newest.
    pub fn new(days: u32, keep_newer: Option<u32>) -> Self {
        Self { days, keep_newer }
    }
}

/// A move to another storage class. It leaves out objects under 128 KiB, unless its rule's filter
/// has a condition on size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Transition<T> {
    /// When it falls due.
    #[n(0)]
    pub when: T,
    /// The class that the object gets.
    #[n(1)]
    pub class: StorageClass,
}

impl<T> Transition<T> {
    /// A move to `class`.
    pub fn new(when: T, class: StorageClass) -> Self {
        Self { when, class }
    }
}

/// A class that a transition can move an object to. An object only ever moves to a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum StorageClass {
    /// `STANDARD_IA`, on `ssd`.
    #[n(0)]
    StandardIa,
    /// `INTELLIGENT_TIERING`, on `ssd`.
    #[n(1)]
    IntelligentTiering,
    /// `ONEZONE_IA`, on `hdd`. It is spread over zones like any other.
    #[n(2)]
    OnezoneIa,
    /// `GLACIER_IR`, on `hdd`.
    #[n(3)]
    GlacierIr,
}

impl StorageClass {
    /// Every value that this version knows.
    pub const ALL: &'static [Self] = <Self as strum::VariantArray>::VARIANTS;

    /// S3's name for it, which `Display` writes and `FromStr` reads.
    pub fn as_str(self) -> &'static str {
        self.into()
    }

    /// The disks that its objects are kept on, unless their locker's own tier is slower.
    pub fn tier(self) -> Tier {
        match self {
            Self::StandardIa | Self::IntelligentTiering => Tier::Ssd,
            Self::OnezoneIa | Self::GlacierIr => Tier::Hdd,
        }
    }
}

impl FromStr for StorageClass {
    type Err = Error;

    /// The classes that S3 tools will not read without a restore are `Unsupported`.
    fn from_str(text: &str) -> Result<Self> {
        let name = text.trim().to_ascii_uppercase().replace('-', "_");
        if let Some(class) = Self::ALL.iter().find(|class| class.as_str() == name) {
            return Ok(*class);
        }
        let is_archive = matches!(name.as_str(), "GLACIER" | "DEEP_ARCHIVE");
        let kind = if is_archive { ErrorKind::Unsupported } else { ErrorKind::Invalid };
        let shown: String = text.chars().take(40).collect();
        let known = Self::ALL.iter().map(|class| format!("{class} ({})", class.tier()));
        let known = Vec::from_iter(known).join(", ");
        Err(kind.because(format!("no transition goes to the class {shown:?}: use one of {known}")))
    }
}

/// When a lifecycle rule will delete an object, if neither changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Expiry {
    /// The midnight from which it is due, in milliseconds since 1970.
    #[n(0)]
    pub unix_ms: u64,
    /// The rule that falls due first.
    #[n(1)]
    pub rule_id: String,
}
