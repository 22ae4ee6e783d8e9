//! The actions that a policy can name. Their numbers are stored, and so are kept for good.

use minicbor::{Decode, Encode};
use strum::VariantArray;

use self::Action::*;

/// Something that a request does. All but the last three are S3's, and have S3's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, strum::IntoStaticStr, VariantArray)]
#[cbor(index_only)]
#[allow(missing_docs, reason = "the names are those that policies use")]
#[rustfmt::skip]
pub enum Action {
    #[n(0)] GetObject = 0,
    #[n(1)] GetObjectVersion = 1,
    #[n(2)] GetObjectAttributes = 2,
    #[n(3)] GetObjectVersionAttributes = 3,
    #[n(4)] GetObjectTagging = 4,
    #[n(5)] GetObjectVersionTagging = 5,
    #[n(6)] GetObjectAcl = 6,
    #[n(7)] GetObjectVersionAcl = 7,
    #[n(8)] GetObjectRetention = 8,
    #[n(9)] GetObjectLegalHold = 9,
    #[n(10)] ListMultipartUploadParts = 10,
    #[n(11)] PutObject = 11,
    #[n(12)] DeleteObject = 12,
    #[n(13)] DeleteObjectVersion = 13,
    #[n(14)] PutObjectTagging = 14,
    #[n(15)] PutObjectVersionTagging = 15,
    #[n(16)] DeleteObjectTagging = 16,
    #[n(17)] DeleteObjectVersionTagging = 17,
    #[n(18)] PutObjectAcl = 18,
    #[n(19)] PutObjectVersionAcl = 19,
    #[n(20)] PutObjectRetention = 20,
    #[n(21)] PutObjectLegalHold = 21,
    #[n(22)] BypassGovernanceRetention = 22,
    #[n(23)] AbortMultipartUpload = 23,

    #[n(24)] ListBucket = 24,
    #[n(25)] ListBucketVersions = 25,
    #[n(26)] ListBucketMultipartUploads = 26,
    #[n(27)] GetBucketLocation = 27,
    #[n(28)] GetBucketVersioning = 28,
    #[n(29)] PutBucketVersioning = 29,
    #[n(30)] GetBucketObjectLockConfiguration = 30,
    #[n(31)] PutBucketObjectLockConfiguration = 31,
    #[n(32)] GetBucketAcl = 32,
    #[n(33)] PutBucketAcl = 33,
    #[n(34)] #[strum(serialize = "GetBucketCORS")] GetBucketCors = 34,
    #[n(35)] #[strum(serialize = "PutBucketCORS")] PutBucketCors = 35,
    #[n(36)] GetBucketTagging = 36,
    #[n(37)] PutBucketTagging = 37,
    #[n(38)] GetLifecycleConfiguration = 38,
    #[n(39)] PutLifecycleConfiguration = 39,
    #[n(40)] GetBucketPolicy = 40,
    #[n(41)] PutBucketPolicy = 41,
    #[n(42)] DeleteBucketPolicy = 42,
    #[n(43)] GetBucketPolicyStatus = 43,
    #[n(44)] GetBucketPublicAccessBlock = 44,
    #[n(45)] PutBucketPublicAccessBlock = 45,
    #[n(46)] GetEncryptionConfiguration = 46,
    #[n(47)] PutEncryptionConfiguration = 47,
    #[n(48)] CreateBucket = 48,
    #[n(49)] DeleteBucket = 49,
    #[n(50)] ListAllMyBuckets = 50,

    /// Reading an object through a function that the request names.
    #[n(51)] RunFunction = 51,
    /// Reading a locker's lists and maps.
    #[n(52)] ReadCollections = 52,
    /// All else that S3 has no name for: changing lists, maps, snapshots, attachments and quotas.
    #[n(53)] Manage = 53,
}

/// Each action on the current object, and the one for an old version or a snapshot.
const OF_VERSIONS: [(Action, Action); 9] = [
    (GetObject, GetObjectVersion),
    (GetObjectAttributes, GetObjectVersionAttributes),
    (GetObjectTagging, GetObjectVersionTagging),
    (GetObjectAcl, GetObjectVersionAcl),
    (DeleteObject, DeleteObjectVersion),
    (PutObjectTagging, PutObjectVersionTagging),
    (DeleteObjectTagging, DeleteObjectVersionTagging),
    (PutObjectAcl, PutObjectVersionAcl),
    (ListBucket, ListBucketVersions),
];

impl Action {
    /// Its name without the service.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// The service in its full name, which is `SERVICE:NAME`.
    pub fn service(self) -> &'static str {
        if self as u8 >= RunFunction as u8 { "berth" } else { "s3" }
    }

    /// The action that does the same to an old version, or in a snapshot.
    pub fn in_the_past(self) -> Self {
        OF_VERSIONS.iter().find(|(current, _)| *current == self).map_or(self, |(_, past)| *past)
    }

    /// Whether its resource is an object, and not the bucket.
    pub fn is_on_an_object(self) -> bool {
        self as u8 <= AbortMultipartUpload as u8 || self == RunFunction
    }

    /// Whether it shows or changes what is in a bucket, and not the bucket's settings.
    pub fn is_on_contents(self) -> bool {
        self as u8 <= ListBucketMultipartUploads as u8
            || matches!(self, RunFunction | ReadCollections)
    }

    /// Whether it changes nothing.
    pub fn is_a_read(self) -> bool {
        ["Get", "List", "Read", "Run"].iter().any(|verb| self.name().starts_with(verb))
    }
}

/// A set of actions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Actions(#[n(0)] u64);

impl Actions {
    /// No action.
    pub const NONE: Self = Self(0);
    /// Every action, even those that later versions add.
    pub const ALL: Self = Self(u64::MAX);

    /// These and `other`.
    pub fn with(self, other: impl Into<Self>) -> Self {
        Self(self.0 | other.into().0)
    }

    /// Whether the two have an action in common.
    pub fn meets(self, other: impl Into<Self>) -> bool {
        self.0 & other.into().0 != 0
    }

    /// All but these.
    pub(crate) fn complement(self) -> Self {
        Self(!self.0)
    }

    /// Those of them that this version knows.
    pub fn iter(self) -> impl Iterator<Item = Action> {
        Action::VARIANTS.iter().copied().filter(move |action| self.meets(*action))
    }
}

impl From<Action> for Actions {
    fn from(action: Action) -> Self {
        Self(1 << action as u8)
    }
}

impl FromIterator<Action> for Actions {
    fn from_iter<I: IntoIterator<Item = Action>>(actions: I) -> Self {
        actions.into_iter().fold(Self::NONE, Self::with)
    }
}
