//! Berth's subset of AWS's policy language, with no I/O.
//!
//! [`Policy::of_bucket`] and [`Policy::of_session`] read a document, and refuse all that is outside
//! the subset. The result is what the Raft log and the state hold, so no member parses JSON when it
//! applies a command. [`Statement::applies`] then answers a [`Question`] about one request.
//!
//! This crate is internal to Berth: programs use `berth-client`.

mod action;
mod condition;
mod json;
mod parse;
mod pattern;
mod question;
mod statement;
#[cfg(test)]
mod tests;

pub use action::{Action, Actions};
pub use parse::{BUCKET_POLICY_MAX_BYTES, SESSION_POLICY_MAX_BYTES};
pub use question::{Fact, Facts, Question, Target, Truth};
pub use statement::{ADMIN, Effect, Policy, Statement};
