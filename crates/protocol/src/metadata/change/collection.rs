//! Changes to lists and maps.

use berth_types::collection::{CollectionName, MemberAction};
use minicbor::{Decode, Encode};

use crate::metadata::Cursor;

/// Creates a list or a map unless it exists. The response says whether this request created it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct GetOrCreateCollection {
    #[n(0)]
    pub name: CollectionName,
}

/// Destroys a list or a map.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DestroyCollection {
    #[n(0)]
    pub name: CollectionName,
}

/// Adds objects to a list. The response counts those that were not members before.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ListInsert {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub list: String,
    #[n(2)]
    pub objects: Vec<String>,
}

/// Takes objects out of a list. The response counts those that were members.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ListRemove {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub list: String,
    #[n(2)]
    pub objects: Vec<String>,
}

/// Acts on one page of a list's members. The response counts them, and says where to go on.
#[derive(Clone, Debug, Encode, Decode)]
pub struct EachMember {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub list: String,
    #[n(2)]
    pub action: MemberAction,
    #[n(3)]
    pub cursor: Cursor,
}

/// Puts `list` under `key`, or removes the key if there is no list. The response is the list that
/// was there.
#[derive(Clone, Debug, Encode, Decode)]
pub struct MapSet {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub map: String,
    #[n(2)]
    pub key: String,
    #[n(3)]
    pub list: Option<String>,
}
