//! Access keys, and what they permit.

use std::fmt;

use minicbor::{Decode, Encode};

use crate::error::require;
use crate::limits::{IDENTITY_MAX_BYTES, KEY_ID_MAX_BYTES, check_count, check_label};

const IMPORTED_ID_MIN_BYTES: usize = 3;
/// Other stores allow secrets this short.
const IMPORTED_SECRET_MIN_BYTES: usize = 8;
const IMPORTED_SECRET_MAX_BYTES: usize = 256;

/// The id of the key that everybody holds. No other key can have it.
pub const ANONYMOUS_ID: &str = "*";
/// Stands for anonymous callers where keys go by their names.
pub const ANONYMOUS_NAME: &str = "(anonymous)";

/// Something that a key may do in a locker. The set follows T10 OSD.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Permission {
    /// Read objects, and see the names, sizes and members of things.
    #[n(0)]
    Read = 0,
    /// Create, replace, overwrite, append to and truncate objects.
    #[n(1)]
    Write = 1,
    /// Append to objects that exist.
    #[n(2)]
    Append = 2,
    /// Create objects that do not exist.
    #[n(3)]
    Create = 3,
    /// Delete objects.
    #[n(4)]
    Remove = 4,
    /// Read attributes, and see the names, sizes and members of things.
    #[n(5)]
    GetAttr = 5,
    /// Change attributes.
    #[n(6)]
    SetAttr = 6,
    /// Create, change and destroy lists and maps. Snapshots, locks and a change to versioning need
    /// it too.
    #[n(7)]
    ObjMgmt = 7,
    /// Find members of a list by their attributes.
    #[n(8)]
    Query = 8,
    /// Act on all members of a list at once, given the permission for the act itself.
    #[n(9)]
    MObject = 9,
    /// Run functions: those named in a read, those attached, and the codecs of stored bytes.
    #[n(10)]
    FunExe = 10,
}

impl_words!(Permission, "a permission");

/// A set of [`Permission`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub struct Permissions(#[n(0)] u32);

impl Permissions {
    /// Every permission that this version knows.
    pub fn all() -> Self {
        Permission::ALL.iter().copied().collect()
    }

    /// All that reads: `read`, `get-attr`, `query` and `fun-exe`.
    pub fn read_only() -> Self {
        [Permission::Read, Permission::GetAttr, Permission::Query, Permission::FunExe].into()
    }

    /// Those, and all that writes, deletes and tags objects. It leaves out `obj-mgmt` and `m-object`,
    /// and so lists, maps, snapshots, locks and a change to versioning.
    pub fn read_write() -> Self {
        use Permission::{Append, Create, Remove, SetAttr, Write};
        Self::read_only().iter().chain([Write, Append, Create, Remove, SetAttr]).collect()
    }

    /// Whether `permission` is in the set.
    pub fn contains(self, permission: Permission) -> bool {
        self.0 & (1 << permission as u32) != 0
    }

    /// Whether the set is empty.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The permissions in the set.
    pub fn iter(self) -> impl Iterator<Item = Permission> {
        Permission::ALL.iter().copied().filter(move |permission| self.contains(*permission))
    }
}

impl FromIterator<Permission> for Permissions {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().fold(0, |bits, permission| bits | 1 << permission as u32))
    }
}

impl<const N: usize> From<[Permission; N]> for Permissions {
    fn from(permissions: [Permission; N]) -> Self {
        permissions.into_iter().collect()
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.iter().map(Permission::as_str).collect::<Vec<_>>().join(","))
    }
}

/// Permissions under a prefix in a locker, in all of one locker, or in all lockers.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Grant {
    /// `LOCKER` or `LOCKER/PREFIX`, or `None` for every locker, present and future. So a program that
    /// knows of no prefixes never takes such a grant for one of the whole locker.
    #[n(0)]
    pub locker: Option<String>,
    /// What is allowed there.
    #[n(1)]
    pub permissions: Permissions,
}

impl Grant {
    /// Permissions in the locker that has this name now. A later one of that name is not covered.
    pub fn locker(name: impl Into<String>, permissions: impl Into<Permissions>) -> Self {
        Self { locker: Some(name.into()), permissions: permissions.into() }
    }

    /// Permissions on the objects in `locker` whose names start with `prefix`, and on listings of
    /// those. They do not cover its lists, maps, snapshots or settings.
    pub fn under(locker: &str, prefix: &str, permissions: impl Into<Permissions>) -> Self {
        match prefix {
            "" => Self::locker(locker, permissions),
            _ => Self::locker(format!("{locker}/{prefix}"), permissions),
        }
    }

    /// The locker's name alone, or `None` for every locker.
    pub fn locker_name(&self) -> Option<&str> {
        self.locker.as_deref()?.split('/').next()
    }

    /// What the names that it covers start with. It is empty for a whole locker.
    pub fn prefix(&self) -> &str {
        self.locker
            .as_deref()
            .and_then(|place| place.split_once('/'))
            .map_or("", |(_, prefix)| prefix)
    }

    /// Permissions in every locker.
    pub fn every_locker(permissions: impl Into<Permissions>) -> Self {
        Self { locker: None, permissions: permissions.into() }
    }
}

/// The lockers that a key may create for itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct LockerAllowance {
    /// How many it may own at a time.
    #[n(0)]
    pub lockers: u32,
    /// The most that their quotas may come to together, if there is a limit.
    #[n(1)]
    pub quota_bytes: Option<u64>,
}

impl LockerAllowance {
    /// Up to this many lockers, with quotas that come to at most `quota_bytes`.
    pub fn new(lockers: u32, quota_bytes: Option<u64>) -> Self {
        Self { lockers, quota_bytes }
    }
}

/// An access key, without its secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct KeyInfo {
    /// The name that the admin gave it.
    #[n(0)]
    pub name: String,
    /// Its access key id.
    #[n(1)]
    pub id: String,
    /// What it may do.
    #[n(2)]
    pub grants: Vec<Grant>,
    /// When it was created, in milliseconds since 1970.
    #[n(3)]
    pub created_unix_ms: u64,
    /// When it stops working, if it does.
    #[n(4)]
    pub expires_unix_ms: Option<u64>,
    /// When it was last used, to within five minutes. Uses under format version 1 are not noted.
    #[n(5)]
    pub last_used_unix_ms: Option<u64>,
    /// The lockers that it may create.
    #[n(6)]
    #[cbor(default)]
    pub allowance: LockerAllowance,
    /// The names of those that it has created, and owns.
    #[n(7)]
    #[cbor(default)]
    pub own_lockers: Vec<String>,
    /// The web identities that may get a temporary key from it, each as `ISSUER:SUBJECT`.
    #[n(8)]
    #[cbor(default)]
    pub identities: Vec<String>,
}

/// An access key's id and secret. The secret does not print, and never crosses the wire.
#[derive(Clone)]
pub struct AccessKey {
    id: String,
    secret: String,
}

impl AccessKey {
    /// The key with this id and secret.
    pub fn new(id: impl Into<String>, secret: impl Into<String>) -> Self {
        Self { id: id.into(), secret: secret.into() }
    }

    /// The key that everybody holds. It can read what is public, and do nothing else.
    pub fn anonymous() -> Self {
        Self::new(ANONYMOUS_ID, "this is no secret")
    }

    /// The access key id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The secret.
    pub fn secret(&self) -> &str {
        &self.secret
    }
}

/// What the id of a temporary key starts with. 24 hexadecimal digits follow.
pub const TEMPORARY_ID_PREFIX: &str = "BT";

/// Whether `id` has the form of a temporary key's. A session token beside any other is left over in
/// some environment, and has no effect.
pub fn is_temporary_id(id: &str) -> bool {
    id.strip_prefix(TEMPORARY_ID_PREFIX)
        .is_some_and(|rest| rest.len() == 24 && rest.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Checks an id and a secret that come from another store. The id has to fit in a signature's text.
pub fn check_imported(key: &AccessKey) -> crate::Result<()> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@+=".contains(&byte);
    let id_lengths = IMPORTED_ID_MIN_BYTES..=KEY_ID_MAX_BYTES;
    require(id_lengths.contains(&key.id.len()) && key.id.bytes().all(is_plain), || {
        format!(
            "a key's id has {IMPORTED_ID_MIN_BYTES} to {KEY_ID_MAX_BYTES} letters, digits and any of -_.@+="
        )
    })?;
    let secret_lengths = IMPORTED_SECRET_MIN_BYTES..=IMPORTED_SECRET_MAX_BYTES;
    let is_one_line = key.secret.trim() == key.secret && !key.secret.contains(char::is_control);
    require(secret_lengths.contains(&key.secret.len()) && is_one_line, || {
        format!(
            "a secret is one line of {IMPORTED_SECRET_MIN_BYTES} to {IMPORTED_SECRET_MAX_BYTES} \
             characters, with no space at either end"
        )
    })
}

/// Checks a web identity that a key is to trust. A `*` at its end stands for any rest of a subject.
pub fn check_identity(identity: &str) -> crate::Result<()> {
    check_count("bytes in an identity", identity.len(), IDENTITY_MAX_BYTES)?;
    let (issuer, subject) = identity.split_once(':').unwrap_or_default();
    let is_plain = !subject.strip_suffix('*').unwrap_or(subject).contains('*');
    require(!subject.is_empty() && is_plain && !subject.contains(char::is_control), || {
        format!("{identity:?} is no identity: write ISSUER:SUBJECT, with a * only at its end")
    })?;
    check_label("an issuer", issuer)
}

impl fmt::Debug for AccessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessKey").field("id", &self.id).finish_non_exhaustive()
    }
}
