//! Berth's operator: the `Locker`, `LockerSnapshot` and `FunctionObject` resources, and what makes
//! a cluster match them.
//!
//! `provision` changes a Berth cluster and knows no API server, so that both the `controller` and
//! [`apply`] can use it. This crate is internal to Berth.

mod access;
pub mod apply;
pub mod certificate;
mod controller;
mod metrics;
mod problem;
mod provision;
mod resource;
mod rollout;
mod server;

pub use problem::{Problem, Reason};
pub use provision::locker::AWS_DEFAULTS;
pub use resource::definitions;
pub use rollout::Rollout;
pub use server::{Config, run};
