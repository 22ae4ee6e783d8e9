//! Secrets, and the proofs that are made from them: capabilities, which a client carries to a disk,
//! and receipts, which it carries back. The [`keyring`] signs and checks both.
//!
//! This crate is internal to Berth: programs use `berth-client`.

pub mod capability;
pub mod code;
pub mod encryption;
pub mod keyring;
pub mod receipt;
pub mod secret;
