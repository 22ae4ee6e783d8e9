//! Changes to part of an object: writes at an offset, appends and truncation.

use berth_protocol::write::{Subject, Written};
use berth_types::error::require;
use berth_types::id::{LockerId, SessionId};
use berth_types::key::Permission::{Append, Write};
use berth_types::limits::OBJECT_MAX_BYTES;
use berth_types::object::ObjectInfo;
use berth_types::{ErrorKind, Result};

use super::access::{CREATORS, Caller};
use super::garbage::{Job, Progress, STEP};
use super::object::{Object, no_object};
use super::relation::require_no_groups;
use super::{Locker, State};

fn check_size(size: Option<u64>) -> Result<u64> {
    let size = size.unwrap_or(u64::MAX);
    require(size <= OBJECT_MAX_BYTES, || format!("an object ends by byte {OBJECT_MAX_BYTES}"))?;
    Ok(size)
}

/// Growth would bring back extents that a truncation has yet to remove.
fn check_growth(object: &Object, size: u64) -> Result<()> {
    match object.trimming && size > object.size {
        true => {
            Err(ErrorKind::Busy.because("the object is still being trimmed after a truncation"))
        }
        false => Ok(()),
    }
}

impl State<'_> {
    pub(super) fn splice(
        &mut self,
        caller: &Caller,
        session: SessionId,
        subject: &Subject,
        offset: Option<u64>,
        pieces: Vec<Written>,
    ) -> Result<(u64, ObjectInfo)> {
        let changers: &[_] = if offset.is_some() { &[Write] } else { &[Write, Append] };
        let (mut locker, old) = self.subject(caller, subject, changers, CREATORS)?;
        locker.require_ordinary()?;
        old.iter().try_for_each(|old| old.require_plain(&subject.name))?;
        let chain = self.write_chain(&locker, old.as_ref())?;
        if let (Some(_), [filter, ..]) = (offset, chain.filters()) {
            return Err(ErrorKind::Invalid.because(format!("function {} filters this object's writes, so they have no fixed length: put or append, or detach it", filter.name)));
        }
        let start = offset.or(old.as_ref().map(|old| old.size)).unwrap_or(0);
        let len: u64 = pieces.iter().map(|written| u64::from(written.object_bytes())).sum();
        let end = check_size(start.checked_add(len))?;
        let mut object = match old {
            Some(old) if len == 0 => return Ok((start, old.info(&subject.name))),
            Some(old) => old,
            None => {
                let layout = self.new_layout();
                self.new_object(&mut locker, layout)
            }
        };
        check_growth(&object, end)?;
        let pieces = self.commit_pieces(session, locker.id, chain.id(), &pieces)?;
        require_no_groups(&pieces)?;
        let (used_before, rewrote) = (object.layout.used_bytes, start < object.size);
        if rewrote {
            self.punch(&mut object.layout, start..end, usize::MAX)?;
        }
        self.lay(&mut object.layout, start, pieces);
        locker.charge(used_before, object.layout.used_bytes)?;
        object.digest = None;
        if len > 0 {
            object.size = object.size.max(end);
        }
        if rewrote || object.layout.inline.is_none() {
            self.note_for_merging(locker.id, &subject.name, start..end)?;
        }
        Ok((start, self.save_version(locker, &subject.name, object, rewrote)))
    }

    pub(super) fn truncate(
        &mut self,
        caller: &Caller,
        subject: &Subject,
        size: u64,
    ) -> Result<ObjectInfo> {
        let (mut locker, object) = self.subject(caller, subject, &[Write], &[Write])?;
        locker.require_ordinary()?;
        let mut object = object.ok_or_else(|| no_object(&locker, &subject.name))?;
        object.require_plain(&subject.name)?;
        check_growth(&object, check_size(Some(size))?)?;
        let shrinks = size < object.size;
        (object.size, object.digest) = (size, None);
        if shrinks && size == 0 {
            locker.charge(object.layout.used_bytes, 0)?;
            let old = std::mem::replace(&mut object.layout, self.new_layout());
            self.retire(&locker, old, object.rewritten)?;
            object.trimming = false;
        } else if shrinks {
            self.note_for_merging(locker.id, &subject.name, size - 1..size)?;
            if self.trim(&mut locker, &mut object)?.more {
                self.schedule(self.globals.now, &Job::Trim(locker.id, subject.name.clone()));
            }
        }
        Ok(self.save_version(locker, &subject.name, object, shrinks))
    }

    fn trim(&mut self, locker: &mut Locker, object: &mut Object) -> Result<Progress> {
        let used_before = object.layout.used_bytes;
        let work = self.punch(&mut object.layout, object.size..u64::MAX, STEP)?;
        object.trimming = work == STEP;
        locker.charge(used_before, object.layout.used_bytes)?;
        Ok(Progress { work, more: object.trimming })
    }

    /// One more step of a large truncation.
    pub(super) fn trim_more(&mut self, locker: LockerId, name: &str) -> Result<Progress> {
        let Some(mut locker) = self.locker_by_id(locker)? else { return Ok(Progress::after(0)) };
        let object = self.object(&locker, name)?.filter(|object| object.trimming);
        let Some(mut object) = object else { return Ok(Progress::after(0)) };
        let progress = self.trim(&mut locker, &mut object)?;
        self.save_object(&locker, name, &object);
        self.save_locker(&locker);
        Ok(progress)
    }
}
