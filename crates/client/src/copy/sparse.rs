//! Copies an object and keeps its holes.
//!
//! A put has no holes. So the runs of bytes are written to a scratch object in the target's locker,
//! and the target then shares that object's pieces, in one step.

use berth_protocol::metadata::change;
use berth_types::id::ChainId;
use berth_types::object::ObjectInfo;
use berth_types::{ErrorKind, Result};
use bytes::BytesMut;

use super::original::Original;
use crate::write::{AskLeader, WriteChain};
use crate::{Object, ObjectReader, Part};

/// Holes of fewer bytes than this in all are cheaper to write as zeros.
const HOLES_MIN_BYTES: u64 = 1 << 20;
/// A run is written once it is this long.
const RUN_BYTES: usize = 16 << 20;

pub fn is_worthwhile(source: &ObjectInfo) -> bool {
    source.records.is_none() && source.size.saturating_sub(source.used_bytes) >= HOLES_MIN_BYTES
}

/// Gives `None`, and leaves the target alone, if this locker or this key cannot do it.
pub async fn copy(original: Original, target: &Object) -> Result<Option<ObjectInfo>> {
    let name = format!(".berth-{}.part", hex::encode(berth_auth::secret::random::<12>()));
    let scratch = Object::new(target.cluster.clone(), target.subject.locker.clone(), name);
    if !may_use(&scratch, target).await? {
        return Ok(None);
    }
    let outcome = copy_through(&scratch, original, target).await;
    // The outcome is that of the copy, whether or not the scratch object goes.
    _ = scratch.delete().await;
    match outcome {
        // The scratch object takes a permission to read, and room, that the copy itself does not.
        Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::QuotaExceeded) => {
            Ok(None)
        }
        outcome => outcome,
    }
}

/// The scratch object must leave no old version, and must need no function.
async fn may_use(scratch: &Object, target: &Object) -> Result<bool> {
    let Object { cluster, subject, .. } = target;
    let locker = crate::Locker { cluster: cluster.clone(), name: subject.locker.clone() };
    if locker.info().await?.versioning.is_some()
        || WriteChain::resolve(cluster, subject, AskLeader::Always).await?.id != ChainId::NONE
    {
        return Ok(false);
    }
    // A key that could not delete it afterwards is denied here.
    Ok(scratch.delete().await.is_err_and(|error| error.kind() == ErrorKind::NotFound))
}

async fn copy_through(
    scratch: &Object,
    Original { info, attributes, labels, content }: Original,
    target: &Object,
) -> Result<Option<ObjectInfo>> {
    let Some(reader) = content.into_reader() else { return Ok(None) };
    scratch.put_with("", attributes).await?;
    write_runs(reader, scratch).await?;
    scratch.truncate(info.size).await?;
    let copy = change::CopyObject {
        source: scratch.to_read(),
        target: target.to_change()?.clone(),
        labels: Some(labels),
        lock: None,
    };
    target.cluster.change(copy).await
}

async fn write_runs(mut reader: Box<ObjectReader>, scratch: &Object) -> Result<()> {
    let mut offset = 0;
    let mut run = BytesMut::new();
    loop {
        let part = reader.next_part().await?;
        if let Some(Part::Data(bytes)) = &part {
            run.extend_from_slice(bytes);
            if run.len() < RUN_BYTES {
                continue;
            }
        }
        let run_bytes = run.len() as u64;
        if run_bytes > 0 {
            scratch.write_at(offset, run.split().freeze()).await?;
        }
        offset += run_bytes;
        match part {
            Some(Part::Data(_)) => {}
            Some(Part::Hole(len)) => offset += len,
            None => return Ok(()),
        }
    }
}
