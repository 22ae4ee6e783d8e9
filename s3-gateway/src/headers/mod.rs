//! What the headers of an object's calls mean: checksums, conditions, ranges, metadata and tags.

pub mod checksum;
pub mod conditions;
pub mod dates;
pub mod labels;
pub mod range;
