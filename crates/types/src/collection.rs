//! Lists of objects, and maps of lists.

use minicbor::{Decode, Encode};

use crate::attribute::AttributeEdit;

/// Lists and maps each have their own names within a locker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum CollectionKind {
    /// Objects, in the order of their insertion.
    #[n(0)]
    List = 0,
    /// Lists, under keys.
    #[n(1)]
    Map = 1,
}

impl_words!(CollectionKind, "a kind of collection");

/// The full name of a list or map.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CollectionName {
    /// Its locker.
    #[n(0)]
    pub locker: String,
    /// Which of the two it is.
    #[n(1)]
    pub kind: CollectionKind,
    /// Its name there.
    #[n(2)]
    pub name: String,
}

/// A list or map as it was at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct CollectionInfo {
    /// Its name.
    #[n(0)]
    pub name: String,
    /// How many members or entries it has.
    #[n(1)]
    pub len: u64,
    /// When it was created, in milliseconds since 1970.
    #[n(2)]
    pub created_unix_ms: u64,
    /// When its members or entries last changed, in milliseconds since 1970.
    #[n(3)]
    pub modified_unix_ms: u64,
}

/// A key of a map, and the list under it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct MapEntry {
    /// The key.
    #[n(0)]
    pub key: String,
    /// The list's name.
    #[n(1)]
    pub list: String,
}

/// What to do to each member of a list.
#[derive(Clone, Debug, Encode, Decode)]
pub enum MemberAction {
    /// Take it out of the list.
    #[n(0)]
    Remove,
    /// Delete the object.
    #[n(1)]
    Delete,
    /// Change the object's attributes.
    #[n(2)]
    Edit(#[n(0)] AttributeEdit),
}
