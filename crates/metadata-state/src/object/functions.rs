//! Keeps the old versions of a function when its object is replaced or deleted. An old version is
//! the object `NAME@HASH`.

use berth_types::function::CodeHash;
use berth_types::{ErrorKind, Result};

use super::delete;
use crate::cluster::seam;
use crate::extent::extents;
use crate::locker::{LockerState, objects};
use crate::record::{Code, Locker, Object, bare_name, version_name};

/// Before code with the hash `new` is put as `name`: keeps the version that `old` holds, and leaves
/// `old` empty if it did.
pub fn before_put(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    old: Option<&mut Object>,
    new: CodeHash,
) -> Result<()> {
    // If the same code is there as an old version, it is about to be the current one again.
    let same_code = version_name(name, new);
    if let Some(object) = objects::find(state, locker, &same_code)? {
        delete::remove_record(state, locker, &same_code, object)?;
    }
    if let Some(old) = old
        && let Some(code) = old.code()
        && code.hash != new
    {
        keep_as_old_version(state, locker, &version_name(name, code.hash), old);
    }
    Ok(())
}

/// Before a function is deleted: makes sure that code which stored pieces need is never lost.
pub fn before_delete(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    function: &mut Object,
    code: Code,
) -> Result<()> {
    let version = version_name(bare_name(name), code.hash);
    if !seam::is_pinned(state.cluster(), &version)? {
        return Ok(());
    }
    if version == name {
        return Err(ErrorKind::NotEmpty.because(format!(
            "{name} is kept for as long as the lockers that were written through it"
        )));
    }
    keep_as_old_version(state, locker, &version, function);
    Ok(())
}

/// Moves a function's bytes to a new object named `version`.
fn keep_as_old_version(
    state: &mut LockerState,
    locker: &mut Locker,
    version: &str,
    function: &mut Object,
) {
    let kept = Object {
        kind: function.kind.clone(),
        extent_map: std::mem::replace(&mut function.extent_map, extents::new_map(state)),
        attributes: function.attributes.clone(),
        lists: Vec::new(),
        attached: None,
        digest: None,
        labels: None,
        ..*function
    };
    locker.usage.objects += 1;
    objects::save(state, locker.id, version, &kept);
}
