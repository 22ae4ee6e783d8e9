//! The record of a list or a map. Its members or entries have records of their own.

use berth_types::attribute::Attributes;
use berth_types::collection::{CollectionInfo, CollectionKind};
use berth_types::id::CollectionId;
use minicbor::{Decode, Encode};

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Collection {
    #[n(0)] pub id: CollectionId,
    #[n(1)] pub kind: CollectionKind,
    #[n(2)] pub summary: CollectionSummary,
    #[n(3)] pub attributes: Attributes,
    /// The last position that a list has given out. None is used twice.
    #[n(4)] pub last_position: u64,
    /// The maps that have a list as a value, and under which keys.
    #[n(5)] pub in_maps: Vec<(CollectionId, String)>,
    /// From format version 2: the size of a list's record of attached functions, if it has one.
    #[n(6)] pub attached_bytes: Option<u64>,
    /// The newest snapshot that there was when its contents last changed. Two states of it whose
    /// contents differ have different ones.
    #[n(7)] pub changed_after: Option<u64>,
}

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct CollectionSummary {
    #[n(0)] pub name: String,
    /// How many members or entries it has.
    #[n(1)] pub len: u64,
    #[n(2)] pub created_unix_ms: u64,
    /// When its members or entries last changed.
    #[n(3)] pub modified_unix_ms: u64,
}

impl Collection {
    /// As the API shows it.
    pub fn into_info(self) -> CollectionInfo {
        let mut info = CollectionInfo::default();
        info.name = self.summary.name;
        info.len = self.summary.len;
        info.created_unix_ms = self.summary.created_unix_ms;
        info.modified_unix_ms = self.summary.modified_unix_ms;
        info
    }
}
