//! The public handles, in a file for each kind of thing in a cluster.
//!
//! A handle holds a name and the shared connection. Most of its calls are one request to the
//! leader. Those that move an object's bytes go on to `crate::write`, `crate::read` or
//! `crate::copy`.

mod access;
mod attributes;
mod audit;
mod backup;
mod client;
mod collection;
mod copies;
pub mod diagnosis;
mod encryption;
mod functions;
pub mod gateway;
mod keys;
mod lifecycle;
mod list;
mod locker;
mod map;
mod object;
mod paging;
pub mod s3;
mod snapshots;
mod undelete;
mod upgrade;
mod versions;

pub use access::TemporaryKeyOptions;
pub use attributes::AttributePages;
pub use audit::{AuditEvents, AuditFilter};
pub use client::Client;
pub use functions::{Attachments, FunctionOptions, Functions};
pub use keys::KeyOptions;
pub use list::List;
pub use locker::Locker;
pub use map::Map;
pub use object::Object;
pub use paging::Pages;
pub use undelete::{Undelete, UndeleteStep};
