//! An upload's record, from its start until it is completed or given up.

use berth_protocol::metadata::change;
use berth_types::id::{ChainId, LockerId};
use berth_types::key::Permission;
use berth_types::limits::check_name;
use berth_types::lock::LockInfo;
use berth_types::{ErrorKind, Result};

use crate::cluster::access::{Caller, MAY_CREATE};
use crate::function::chains;
use crate::history::locks;
use crate::keyspace::{Key, OfLockers, UPLOADS};
use crate::locker::edits::Edit;
use crate::locker::objects::Needs;
use crate::locker::{LockerState, edits, objects};
use crate::object::labels;
use crate::record::{Job, Locker, Object, STEP_RECORDS, Upload, UploadHeader};

pub(crate) fn key(locker: LockerId, name: &str, id: u64) -> Key<OfLockers, Upload> {
    UPLOADS.key(locker).bytes(name).bytes([0]).number(id)
}

fn key_name(caller: &Caller) -> Option<String> {
    caller.key().map(|key| key.name.clone())
}

pub fn existing(state: &LockerState, locker: &Locker, name: &str, id: u64) -> Result<Upload> {
    check_name(name)?;
    state.get(&key(locker.id, name, id))?.ok_or_else(|| {
        ErrorKind::NotFound.because("the upload was completed, aborted or left to expire")
    })
}

/// The upload, if the caller may change it. To change another key's upload is to change something
/// that exists, which the permission `create` does not allow.
pub fn authorize(
    state: &LockerState,
    caller: &Caller,
    locker: &Locker,
    name: &str,
    id: u64,
) -> Result<Upload> {
    let upload = existing(state, locker, name, id)?;
    let is_own = upload.key_name == key_name(caller);
    caller.require(locker, if is_own { MAY_CREATE } else { &[Permission::Write] })?;
    Ok(upload)
}

/// Saves an upload, and puts off its expiry.
pub fn save(state: &mut LockerState, locker: LockerId, mut upload: Upload) {
    upload.expires = state.globals().now.plus_ms(upload.life_ms);
    state.put(key(locker, &upload.header.name, upload.header.id), &upload);
}

/// The chain that the parts of `object` need. It may have codecs but no filters, because a part
/// may end in the middle of a record.
pub fn chain_of_parts(
    state: &LockerState,
    locker: &Locker,
    object: Option<&Object>,
) -> Result<ChainId> {
    let chain = chains::for_write(state, locker, object)?;
    match chain.first_filter() {
        None => Ok(chain.id()),
        Some(filter) => Err(ErrorKind::Invalid.because(format!(
            "function {filter} filters this object's writes: put it whole, not in parts"
        ))),
    }
}

/// Gives the new upload's id. `lock` is what its object is to have.
pub fn begin(
    state: &mut LockerState,
    caller: &Caller,
    change::BeginUpload { subject, labels, checksum }: change::BeginUpload,
    life_ms: u64,
    lock: Option<LockInfo>,
) -> Result<u64> {
    let (locker, old) = objects::authorize(state, caller, &subject, Needs::WRITE_OR_CREATE)?;
    edits::check(&locker, &subject.name, old.as_ref(), Edit::Whole)?;
    objects::check_room(&locker, old.as_ref())?;
    chain_of_parts(state, &locker, old.as_ref())?;
    let labels = labels::admit_new(state, caller, &locker, labels)?;
    let lock = locks::asked_with_write(state, caller, &locker, lock)?;
    let id = state.seam().next_serial();
    let expires = state.globals().now.plus_ms(life_ms);
    let expiry_job =
        state.seam().schedule(expires, &Job::ExpireUpload(locker.id, subject.name.clone(), id));
    let upload = Upload {
        header: UploadHeader { name: subject.name, id, created_unix_ms: state.unix_ms(), checksum },
        labels,
        life_ms,
        expires,
        expiry_job,
        completion: None,
        key_name: key_name(caller),
        needs_repair: None,
        began_at: state.globals().time_to_record(),
        lock,
    };
    save(state, locker.id, upload);
    Ok(id)
}

pub fn abort(
    state: &mut LockerState,
    caller: &Caller,
    change::AbortUpload { subject, upload }: change::AbortUpload,
) -> Result<()> {
    let locker = state.authorize_locker(caller, &subject.locker, MAY_CREATE)?;
    let upload = authorize(state, caller, &locker, &subject.name, upload)?;
    end(state, locker.id, &upload);
    Ok(())
}

/// Removes an upload's record. A job frees whatever parts it still has.
pub fn end(state: &mut LockerState, locker: LockerId, upload: &Upload) {
    state.delete(key(locker, &upload.header.name, upload.header.id));
    state.seam().cancel(upload.expiry_job);
    state.seam().schedule_now(&Job::DropParts(locker, upload.header.id));
}

/// Runs [`Job::ExpireUpload`]. If a part has come since, the job is queued again.
pub fn expire(state: &mut LockerState, locker: LockerId, name: &str, id: u64) -> Result<()> {
    let Some(mut upload) = state.get(&key(locker, name, id))? else { return Ok(()) };
    if upload.expires <= state.globals().now {
        end(state, locker, &upload);
    } else {
        let job = Job::ExpireUpload(locker, name.to_owned(), id);
        upload.expiry_job = state.seam().schedule(upload.expires, &job);
        state.put(key(locker, name, id), &upload);
    }
    Ok(())
}

/// One step of ending a deleted locker's uploads. Returns how many it found.
pub fn purge_step(state: &mut LockerState, locker: LockerId) -> Result<usize> {
    let uploads = state.take(&UPLOADS.key(locker), STEP_RECORDS)?;
    for (_, upload) in &uploads {
        end(state, locker, upload);
    }
    Ok(uploads.len())
}
