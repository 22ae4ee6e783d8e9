//! Makes a part of a range of an object, by sharing that object's pieces.
//!
//! A long range takes several steps. Between them the part is an object in the parts namespace that
//! has no number yet, and whose size says how far it has come. So it counts against the quota, and
//! goes with its upload.

use std::ops::Range;

use berth_protocol::metadata::change::{self, PartCopy};
use berth_types::error::require;
use berth_types::id::ExtentMapId;
use berth_types::object::Condition;
use berth_types::s3::PART_MAX_BYTES;
use berth_types::{ErrorKind, Result};

use super::parts;
use crate::cluster::access::Caller;
use crate::extent::extents;
use crate::locker::{LockerState, objects};
use crate::object::copy::Ends;
use crate::record::{Locker, Object, ObjectKind};
use crate::share::{maps, pieces};

pub fn step(
    state: &mut LockerState,
    caller: &Caller,
    request: change::CopyPart,
) -> Result<PartCopy> {
    let step_extents = request.step_extents();
    let change::CopyPart { source, range, subject, upload: id, number, digest, resumes } = request;
    require(matches!(source.condition, Condition::Version(_)), || {
        "a part is copied from one version of its source, which the request must name".into()
    })?;
    let mut ends = Ends::authorize(state, caller, &source, &subject)?;
    parts::check_number(number)?;
    digest.check()?;
    check_range(&range, ends.original.size)?;
    let upload =
        parts::open_upload(state, &caller.under(&subject.name), &ends.target, &subject.name, id)?;
    // A table's pieces are row groups, and not the bytes that a read of it gives.
    let is_table = !matches!(ends.original.kind, ObjectKind::Bytes);
    // The pieces that a lifecycle rule has moved are not on the tier of a new object.
    if is_table
        || ends.original.transitioned.is_some()
        || !ends.begin_sharing(state, upload.labels.is_encrypted())?
    {
        return Ok(PartCopy::Unlike);
    }

    let mut part = begin_or_resume(state, &mut ends.target, id, number, resumes)?;
    require(part.size <= range.end - range.start, || "this is the copy of another range".into())?;
    state.cluster().begin_step();
    copy_extents(state, &mut ends, &source.name, &range, step_extents, &mut part)?;

    let mut locker = ends.target;
    if part.size == range.end - range.start {
        let part = Object { digest: Some(digest), ..part };
        return Ok(PartCopy::Done(parts::commit(state, locker, upload, number, part)?.into()));
    }
    locker.charge(0, part.extent_map.used_bytes)?;
    state.seam().save_usage(&locker);
    state.put(parts::unfinished_key(locker.id, id, number), &part);
    Ok(PartCopy::Unfinished(part.extent_map.id))
}

fn check_range(range: &Range<u64>, size: u64) -> Result<()> {
    require(range.start <= range.end && range.end <= size, || {
        format!("{range:?} is not within the source's {size} bytes")
    })?;
    require(range.end - range.start <= PART_MAX_BYTES, || "a part has at most 5 GiB".into())
}

/// The part as far as it has come. It then has no record, and `locker` is not charged for it.
fn begin_or_resume(
    state: &mut LockerState,
    locker: &mut Locker,
    upload: u64,
    number: u32,
    resumes: Option<ExtentMapId>,
) -> Result<Object> {
    let Some(map) = resumes else {
        parts::drop_unfinished(state, locker, upload, number)?;
        return Ok(Object::new(extents::new_map(state), state.unix_ms()));
    };
    let part = parts::take_unfinished(state, locker, upload, number)?;
    part.filter(|part| part.extent_map.id == map).ok_or_else(|| {
        ErrorKind::Changed.because(format!("part {number} has been sent again meanwhile"))
    })
}

/// Gives `part` up to `limit` more of the extents that the source has in `range`.
fn copy_extents(
    state: &mut LockerState,
    Ends { source, original, .. }: &mut Ends,
    name: &str,
    range: &Range<u64>,
    limit: usize,
    part: &mut Object,
) -> Result<()> {
    let map = &mut original.extent_map;
    // Only a current object has private pieces, and its record has them only if they are inline.
    let changes_record = map.inline.is_some() && maps::is_private(map);
    let rest = range.start + part.size..range.end;
    let next = extents::overlapping(state, map, rest.clone(), limit + 1)?;

    part.size = range.end - range.start;
    for (index, extent) in next.iter().filter_map(|it| it.within(rest.clone())).enumerate() {
        let offset = extent.offset - range.start;
        if index == limit || (index > 0 && state.budget().is_spent()) {
            part.size = offset;
            break;
        }
        pieces::copy_extent_to(
            state,
            source.locker.id,
            map,
            &extent,
            &mut part.extent_map,
            offset,
        )?;
    }
    if changes_record {
        objects::save(state, source.locker.id, name, original);
    }
    Ok(())
}
