//! The client library of Berth, a distributed object service.
//!
//! A [`Client`] reaches a cluster, a [`Locker`] is a namespace in it, and an [`Object`], a [`List`]
//! and a [`Map`] are things in a locker. All five are cheap handles: making one sends nothing.
//! Their calls need a tokio runtime; a program that has none uses [`Requests`]. The feature
//! `table` adds tables, and the Arrow crates that they need.
//!
//! ```no_run
//! use berth_client::{Client, Condition, Config};
//!
//! # async fn run() -> berth_client::Result<()> {
//! let client = Client::connect(Config::from_env()?).await?;
//! let note = client.locker("docs").object("notes/today");
//! let first = note.put("one").await?;
//! note.clone().only_if(Condition::Version(first.version)).put("two").await?;
//! assert_eq!(note.get().await?, "two");
//! client.close().await;
//! # Ok(())
//! # }
//! ```
//!
//! Each call follows the leader and retries until [`Config::timeout`], and a change is made once
//! however often it is retried. A change that succeeded is durable. One that failed was not made,
//! unless its error is [`ErrorKind::OutcomeUnknown`].

// `api`, `table` and `requests` are the public handles. They move bytes through `write`, `read`
// and `copy`, and all of them reach the servers through `connection`.
mod api;
mod connection;
mod copy;
mod read;
mod requests;
#[cfg(feature = "table")]
pub mod table;
mod task;
mod write;

pub use api::{
    Attachments, AttributePages, AuditEvents, AuditFilter, Client, FunctionOptions, Functions,
    KeyOptions, List, Locker, Map, Object, Pages, TemporaryKeyOptions, Undelete, UndeleteStep,
};
#[doc(hidden)]
pub use api::{diagnosis, gateway, s3};
pub use berth_types::access::TemporaryKey;
pub use berth_types::attribute::{AttributeKey, Attributes, Criterion, Filter};
pub use berth_types::audit::AuditEvent;
pub use berth_types::burst::{Burst, Bursts, MissCause};
pub use berth_types::collection::{CollectionInfo, MapEntry};
pub use berth_types::encryption::{EncryptionStatus, MasterKeyStatus};
pub use berth_types::erasure::Erasure;
pub use berth_types::function::{
    Attachment, Call, FunctionInfo, FunctionLimits, Scope, Signer, Trigger,
};
pub use berth_types::health::{Margin, RepairStatus, Safety, ScrubReport};
pub use berth_types::history::{HistoryUsage, ObjectVersion, VersionId, Versioning};
pub use berth_types::key::{AccessKey, Grant, KeyInfo, LockerAllowance, Permission, Permissions};
pub use berth_types::lifecycle::{
    Expiry, LifecycleFilter, LifecycleRule, Noncurrent, StorageClass, Transition, When,
};
pub use berth_types::lock::{DefaultRetention, LockInfo, ObjectLock, Retention, RetentionMode};
pub use berth_types::locker::{LockerInfo, LockerOptions, Tier};
pub use berth_types::object::{Condition, ObjectInfo};
pub use berth_types::reservation::{DiskSpeed, Reservation, SlotOwner};
pub use berth_types::snapshot::{
    ChangeKind, Difference, ItemKind, LockerTask, SnapshotInfo, SnapshotSchedule,
};
pub use berth_types::space::Space;
pub use berth_types::status::{ClusterStatus, DiskStatus, MemberStatus};
pub use berth_types::version::{ServerVersion, UpgradeStatus};
pub use berth_types::{Error, ErrorKind, Result};
pub use bytes::Bytes;
pub use connection::Config;
#[doc(hidden)]
pub use read::{LocalInput, LocalRun};
pub use read::{ObjectReader, Part, ReadOptions};
pub use requests::{QueueLimits, Request, RequestGroup, RequestId, RequestState, Requests};
