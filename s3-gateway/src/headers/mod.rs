//! What the headers of an object's calls mean: checksums, conditions, ranges, metadata, tags,
//! versions and locks.

pub mod acl;
pub mod checksum;
pub mod conditions;
pub mod dates;
pub mod encryption;
pub mod expiry;
pub mod labels;
pub mod lock;
pub mod range;
pub mod version;
