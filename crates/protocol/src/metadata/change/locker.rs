//! Changes to lockers.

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

/// Gives a locker a data key, unless it has one, so that an object in it can be encrypted. Since
/// format version 2.
#[derive(Clone, Debug, Encode, Decode)]
pub struct PrepareEncryption {
    #[n(0)]
    pub locker: String,
}
