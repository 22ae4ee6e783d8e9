//! Changes to lockers and to access keys.

use berth_types::key::Grant;
use berth_types::locker::LockerOptions;
use minicbor::{Decode, Encode};

/// Creates a locker.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CreateLocker {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub options: LockerOptions,
}

/// Changes the settings that `options` names.
#[derive(Clone, Debug, Encode, Decode)]
pub struct UpdateLocker {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub options: LockerOptions,
}

/// [`CreateLocker`] with a setting of version 2. A leader of version 1 refuses this request, where
/// it would drop the setting from the other and succeed.
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct CreateLockerV2(#[n(0)] pub CreateLocker);

/// [`UpdateLocker`] with a setting of version 2, for the same reason as [`CreateLockerV2`].
#[derive(Clone, Debug, Encode, Decode)]
#[cbor(transparent)]
pub struct UpdateLockerV2(#[n(0)] pub UpdateLocker);

/// Deletes a locker. Without `force` it must be empty.
#[derive(Clone, Debug, Encode, Decode)]
pub struct DeleteLocker {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub force: bool,
}

/// Creates an access key. The response is its id and its secret.
#[derive(Clone, Debug, Encode, Decode)]
pub struct CreateKey {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub grants: Vec<Grant>,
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
