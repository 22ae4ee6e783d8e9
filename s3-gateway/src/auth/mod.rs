//! Finds out which access key signed a request and which tenant pays for it, and keeps a client for
//! each key. What a key may do is for the cluster to decide.

pub mod keys;
pub mod payers;
mod refusal;
pub mod signature;
pub mod signed_text;
mod verifier;
