//! Access keys, and what they permit.

use std::fmt;

use minicbor::{Decode, Encode};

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

/// Permissions in one locker, or in all.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Grant {
    /// The locker, or `None` for every locker, present and future.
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

    /// Permissions in every locker.
    pub fn every_locker(permissions: impl Into<Permissions>) -> Self {
        Self { locker: None, permissions: permissions.into() }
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

    /// The access key id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The secret.
    pub fn secret(&self) -> &str {
        &self.secret
    }
}

impl fmt::Debug for AccessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessKey").field("id", &self.id).finish_non_exhaustive()
    }
}
