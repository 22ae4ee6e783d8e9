//! The old versions of objects, which a locker with versioning keeps.

use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Encode};

use crate::object::ObjectInfo;
use crate::{Error, ErrorKind, Result};

/// Whether a locker keeps the versions that writes and deletes replace. Once it has been on, it can
/// only be suspended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Versioning {
    /// Each new version gets an id, and the one before it is kept.
    #[n(0)]
    On,
    /// Each new version is the [null](VersionId::NULL) one. Versions with an id are still kept.
    #[n(1)]
    Suspended,
}

impl_words!(Versioning, "a state of versioning");

/// Names one version of an object, or a delete marker. It stays the same through appends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub struct VersionId(#[n(0)] u64);

impl VersionId {
    /// The version that was written while versioning was not on. A name has at most one.
    pub const NULL: Self = Self(0);
}

/// The id of the version with this sequence number.
pub fn version_id(sequence: u64) -> VersionId {
    VersionId(sequence)
}

/// The sequence number that an id stands for. The null id stands for none.
pub fn sequence_of(id: VersionId) -> Option<u64> {
    (id != VersionId::NULL).then_some(id.0)
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NULL { f.pad("null") } else { self.0.fmt(f) }
    }
}

impl FromStr for VersionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.parse() {
            Ok(sequence @ 1..) => Ok(Self(sequence)),
            _ if text == "null" => Ok(Self::NULL),
            _ => {
                let shown: String = text.chars().take(40).collect();
                let message = format!("{shown:?} is not a version id: use a number, or null");
                Err(ErrorKind::Invalid.because(message))
            }
        }
    }
}

/// What a delete leaves in a locker with versioning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct DeleteMarker {
    /// Its id among the versions of its name.
    #[n(0)]
    pub id: VersionId,
    /// When it was made, in milliseconds since 1970.
    #[n(1)]
    pub began_unix_ms: u64,
}

/// One entry in a listing of versions.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct ObjectVersion {
    /// The object's name.
    #[n(0)]
    pub name: String,
    /// The version's id.
    #[n(1)]
    pub id: VersionId,
    /// Whether it is the newest of its name.
    #[n(2)]
    pub is_latest: bool,
    /// When it became the newest, in milliseconds since 1970.
    #[n(3)]
    pub began_unix_ms: u64,
    /// The object as of this version, or `None` for a delete marker.
    #[n(4)]
    pub object: Option<ObjectInfo>,
}

/// A delete marker that is not the latest, for a listing to fill in.
pub fn listed_version(name: String, id: VersionId, began_unix_ms: u64) -> ObjectVersion {
    ObjectVersion { name, id, is_latest: false, began_unix_ms, object: None }
}

/// What a locker's old versions and snapshots hold. Their bytes are part of its used bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct HistoryUsage {
    /// How many versions are not current. Delete markers are among them.
    #[n(0)]
    pub old_versions: u64,
    /// The bytes in those, each version counted whole.
    #[n(1)]
    pub old_version_bytes: u64,
    /// How many snapshots it has.
    #[n(2)]
    pub snapshots: u64,
    /// The bytes that snapshots hold, and that the current objects no longer do.
    #[n(3)]
    pub snapshot_bytes: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_a_positive_number_or_null() {
        for id in [VersionId::NULL, version_id(1), version_id(u64::MAX)] {
            assert_eq!(id.to_string().parse(), Ok(id));
        }
        for bad in ["", "0", "-1", "NULL", "1.0", "18446744073709551616"] {
            assert!(bad.parse::<VersionId>().is_err(), "{bad}");
        }
    }
}
