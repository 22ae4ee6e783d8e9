//! The calls on buckets: to create and delete them, to list what they hold, and their settings.

pub mod absent;
pub mod create;
pub mod encryption;
pub mod lifecycle;
pub mod list;
pub mod list_versions;
pub mod manage;
pub mod object_lock;
pub mod policy;
pub mod settings;
pub mod versioning;
