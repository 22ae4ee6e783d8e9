//! Finds out which access key signed a request, and keeps a client for each key.
//! What a key may do is for the cluster to decide.

mod refusal;
pub mod signature;
pub mod signed_text;
pub mod tenants;
mod verifier;
