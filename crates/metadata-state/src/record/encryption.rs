//! A locker's data key, as it is stored.

use berth_types::id::{DataKeyId, MasterKeyId};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

/// A data key, encrypted under a master key. The state never holds either in the clear.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct WrappedKey {
    #[n(0)] pub id: DataKeyId,
    #[n(1)] pub master: MasterKeyId,
    #[n(2)] pub bytes: ByteVec,
}
