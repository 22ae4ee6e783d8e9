//! Copies an object whose pieces cannot be shared, by reading its bytes and writing them again.
//!
//! `original.rs` opens the source. A table then goes through `table.rs`, an object with large holes
//! through `sparse.rs` where that is possible, and all else through `stream.rs`.

mod original;
mod sparse;
mod stream;
#[cfg(feature = "table")]
mod table;

use berth_types::Result;
use berth_types::object::ObjectInfo;

use self::original::{Content, Original};
use crate::Object;

/// Why the cluster did not share the pieces.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    /// The lockers store differently, or functions are involved.
    Unlike,
    /// The cluster is at format version 1.
    OldCluster,
}

pub struct Copied {
    /// The [`ObjectInfo::version`] of the source that was read.
    pub source_version: u64,
    pub info: ObjectInfo,
}

/// Makes `target` a copy of `source` in one step, if the conditions of both hold.
pub async fn by_bytes(source: &Object, target: &Object, cause: Cause) -> Result<Copied> {
    let mut original = Original::open(source, cause).await?;
    if cause == Cause::Unlike && sparse::is_worthwhile(&original.info) {
        let source_version = original.info.version;
        if let Some(info) = sparse::copy(original, target).await? {
            return Ok(Copied { source_version, info });
        }
        original = Original::open(source, cause).await?;
    }
    let Original { info, attributes, labels, content } = original;
    let copy = match content {
        Content::Bytes(reader) => stream::copy(reader, attributes, labels, target).await?,
        #[cfg(feature = "table")]
        Content::Table(session) => table::copy(session, attributes, labels, target).await?,
    };
    Ok(Copied { source_version: info.version, info: copy })
}
