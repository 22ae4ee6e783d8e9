//! Decides which call a request is, and refuses what that call would otherwise ignore.

pub mod header_rules;
pub mod route;
