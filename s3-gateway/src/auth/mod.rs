//! Finds out which access key signed a request and which tenant pays for it, and keeps a client for
//! each key. What a key may do is for the cluster to decide.

pub mod keys;
pub mod payers;
pub mod refusal;
pub mod signature;
pub mod sigv2;
pub mod sigv4;
