//! Who may reach a locker beside the keys that have grants in it, and keys that last a short time.

use minicbor::{Decode, Encode};

use crate::key::AccessKey;

/// A canned ACL that opens a bucket's listing, or one object, to more than its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Acl {
    /// Anybody may read.
    #[n(0)]
    PublicRead = 0,
    /// Any key of the cluster may read.
    #[n(1)]
    AuthenticatedRead = 1,
}

impl_words!(Acl, "a canned ACL");

/// S3's four switches that keep a bucket from being public.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[rustfmt::skip]
pub struct PublicAccessBlock {
    /// A new public ACL is refused.
    #[n(0)] pub block_public_acls: bool,
    /// Those that there are have no effect.
    #[n(1)] pub ignore_public_acls: bool,
    /// A new public policy is refused.
    #[n(2)] pub block_public_policy: bool,
    /// The public statements of the policy have no effect, and nor has the locker's setting.
    #[n(3)] pub restrict_public_buckets: bool,
}

impl PublicAccessBlock {
    /// Every switch on.
    pub const ALL: Self = Self {
        block_public_acls: true,
        ignore_public_acls: true,
        block_public_policy: true,
        restrict_public_buckets: true,
    };
}

/// The settings that open a locker to others.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct AccessInfo {
    /// Its policy's document. Only a query for that has it.
    #[n(0)] pub policy: Option<String>,
    /// Its own ACL, unless that is private.
    #[n(1)] pub acl: Option<Acl>,
    /// Its public access block, if one is set.
    #[n(2)] pub block: Option<PublicAccessBlock>,
    /// Whether its setting, its policy or its own ACL lets anybody in just now.
    #[n(3)] pub is_public: bool,
    /// Whether it has a policy.
    #[n(4)] pub has_policy: bool,
    /// The names in its policy that later keys have taken. Only a query for the document has them.
    #[n(5)] pub replaced_keys: Vec<String>,
}

/// A key that ends by itself, and can do no more than the key that it was made from.
#[derive(Clone)]
#[non_exhaustive]
pub struct TemporaryKey {
    /// Its id and its secret.
    pub key: AccessKey,
    /// It works only together with this.
    pub token: String,
    /// When it ends, in milliseconds since 1970.
    pub expires_unix_ms: u64,
    /// The name of the key that it was made from.
    pub parent: String,
}

impl std::fmt::Debug for TemporaryKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TemporaryKey").field("key", &self.key).finish_non_exhaustive()
    }
}

/// Makes a [`TemporaryKey`] in another crate.
pub fn temporary_key(
    key: AccessKey,
    token: String,
    expires_unix_ms: u64,
    parent: String,
) -> TemporaryKey {
    TemporaryKey { key, token, expires_unix_ms, parent }
}
