//! Decides which call a request is, and refuses what that call would otherwise ignore.

pub mod absent_settings;
pub mod call;
mod header_rules;
pub mod route;
