//! The master keys, under which each encrypted locker's own key is stored.

use minicbor::{Decode, Encode};

/// Which master keys are in use, and which members have them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct EncryptionStatus {
    /// Each that wraps a locker's key, or is in a member's file. The active one comes first.
    #[n(0)]
    pub master_keys: Vec<MasterKeyStatus>,
}

/// One master key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct MasterKeyStatus {
    /// A fingerprint that reveals nothing of it, or `cluster-secret` for the one that a cluster has
    /// until it is given another.
    #[n(0)]
    pub id: String,
    /// Whether new lockers' keys are wrapped under it.
    #[n(1)]
    pub active: bool,
    /// How many lockers' keys are wrapped under it.
    #[n(2)]
    pub lockers: u64,
    /// The addresses of the members that lack it, or did not answer.
    #[n(3)]
    pub missing_at: Vec<String>,
}
