//! Changes to access keys.

use berth_types::key::{Grant, LockerAllowance};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

/// Creates an access key. The response is its id and its secret.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CreateKey {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub grants: Vec<Grant>,
}

impl CreateKey {
    /// The same request, in the form that has room for more.
    pub fn into_v2(self) -> CreateKeyV2 {
        let edit = KeyEdit { grants: Some(self.grants), ..KeyEdit::default() };
        CreateKeyV2 { name: self.name, edit, imported: None }
    }
}

/// As [`CreateKey`], with the settings of version 2. The response has the id and the secret that
/// the cluster made, even if the key is imported.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CreateKeyV2 {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub edit: KeyEdit,
    #[n(2)]
    pub imported: Option<ImportedKey>,
}

/// An id and a secret that come from elsewhere. On the wire the secret is sealed under the admin's.
/// The leader seals it under the cluster's before it enters the log.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ImportedKey {
    #[n(0)]
    pub id: String,
    #[n(1)]
    pub sealed_secret: ByteVec,
}

/// Changes an access key's settings. Its id and its secret stay.
#[derive(Clone, Debug, Encode, Decode)]
pub struct UpdateKey {
    #[n(0)]
    pub name_or_id: String,
    #[n(1)]
    pub edit: KeyEdit,
}

/// New settings for a key. Those that are `None` stay as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct KeyEdit {
    #[n(0)]
    pub grants: Option<Vec<Grant>>,
    #[n(1)]
    pub expiry: Option<KeyExpiry>,
    #[n(2)]
    pub allowance: Option<LockerAllowance>,
    #[n(3)]
    pub identities: Option<Vec<String>>,
}

/// When a key stops working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum KeyExpiry {
    #[n(0)]
    Never,
    #[n(1)]
    AtUnixMs(#[n(0)] u64),
}

/// Revokes an access key, and the capabilities in its lockers.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RevokeKey {
    #[n(0)]
    pub name_or_id: String,
}

/// Replaces the key that signs capabilities. The response is the new key's epoch.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RotateCapabilityKey;
