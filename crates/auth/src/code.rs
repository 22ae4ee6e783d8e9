//! The hash by which a function's code is named and checked.

use aws_lc_rs::digest::{SHA256, digest};
use berth_types::function::CodeHash;

/// The SHA-256 of `bytes`.
pub fn hash(bytes: &[u8]) -> CodeHash {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, bytes).as_ref());
    hash.into()
}
