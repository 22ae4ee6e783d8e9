//! Completes a multipart upload by moving its parts' extents into one layout, in bounded steps.
//!
//! Each piece has one owner throughout, and moves only to later keys: from its part to the whole,
//! and from the annex to the locker. So a walk of the records cannot miss it.

use berth_auth::code::hash;
use berth_protocol::write::Subject;
use berth_types::attribute::Attributes;
use berth_types::codec::encode;
use berth_types::error::require;
use berth_types::function::CodeHash;
use berth_types::key::Permission::Write;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, PARTS_MAX, PartSpan};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::{CREATORS, Caller};
use super::extents::Layout;
use super::multipart::{annexed, part_key};
use super::object::{Object, used_bytes};
use super::{Locker, State, table};

/// The extents and parts that one step moves. Other commands wait behind it.
const STEP_RECORDS: usize = 2048;
/// Sorts after the numbers of the parts.
const WHOLE: &str = "whole";

#[derive(Clone, Copy, Encode, Decode)]
#[rustfmt::skip]
pub struct Assembly {
    /// Of the list of parts, which each step brings again.
    #[n(0)] plan: CodeHash,
    #[n(1)] parts_done: u32,
}

impl State<'_> {
    /// `parts` has the number and version of each. Gives the object, or `None` if more steps are needed.
    pub(super) fn complete_upload(
        &mut self,
        caller: &Caller,
        subject: &Subject,
        id: u64,
        parts: &[(u32, u64)],
        digest: Digest,
    ) -> Result<Option<ObjectInfo>> {
        let mut upload = self.own_multipart(
            caller,
            &self.enter(caller, &subject.locker, CREATORS)?,
            &subject.name,
            id,
        )?;
        let (mut locker, old) = self.subject(caller, subject, &[Write], CREATORS)?;
        self.require_unfiltered(&locker, old.as_ref())?;
        digest.check()?;
        let (plan, whole_key) = (hash(&encode(&parts)), || annexed(locker.id, id).bytes(WHOLE));
        let (mut assembly, mut whole) = match upload.assembly {
            Some(assembly) if assembly.plan == plan => {
                (assembly, self.store.referred(&whole_key())?)
            }
            Some(_) => {
                let message = "the upload is being completed from another list of parts";
                return Err(ErrorKind::Changed.because(message));
            }
            None => {
                self.check_parts(&locker, id, parts)?;
                let layout = Layout { inline: None, ..self.new_layout() };
                (Assembly { plan, parts_done: 0 }, self.blank_object(layout))
            }
        };
        let mut budget = STEP_RECORDS;
        while let Some((number, _)) = parts.get(assembly.parts_done as usize) {
            if budget == 0 {
                self.store.put(whole_key(), &whole);
                upload.assembly = Some(assembly);
                self.save_multipart(locker.id, upload);
                return Ok(None);
            }
            let mut part = self.store.referred(&part_key(locker.id, id, *number))?;
            budget = budget.saturating_sub(1 + self.move_extents(&mut part, &mut whole, budget)?);
            self.store.put(part_key(locker.id, id, *number), &part);
            if part.layout.used_bytes == 0 {
                assembly.parts_done += 1;
                let checksum = part.digest.and_then(|digest| digest.checksums.into_iter().next());
                let span = PartSpan { offset: whole.size, size: part.size, checksum };
                self.store
                    .put(table::spans(whole.layout.id).number(assembly.parts_done.into()), &span);
                whole.size += part.size;
            }
        }
        self.store.delete(whole_key());
        self.end_upload(locker.id, &upload);
        locker.charge(used_bytes(old.as_ref()), 0)?;
        let object = Object {
            attributes: Attributes::new(),
            labels: upload.labels.if_any(),
            digest: Some(Digest { upload: Some((id, assembly.parts_done)), ..digest }),
            ..self.replace(&mut locker, old, whole.layout)?
        };
        Ok(Some(self.save_version(locker, &subject.name, object, true)))
    }

    fn check_parts(&self, locker: &Locker, upload: u64, parts: &[(u32, u64)]) -> Result<()> {
        let ordered = parts.is_sorted_by(|a, b| a.0 < b.0);
        require(ordered && parts.last().is_some_and(|last| last.0 <= PARTS_MAX), || {
            format!("an upload has 1 to {PARTS_MAX} parts, in rising order")
        })?;
        parts.iter().try_for_each(|(number, version)| {
            let part = self.store.get(&part_key(locker.id, upload, *number))?;
            part.filter(|part| part.version == *version).map(drop).ok_or_else(|| {
                ErrorKind::Changed
                    .because(format!("part {number} is missing, or has been replaced"))
            })
        })
    }

    /// Moves up to `limit` extents from the start of a part, and says how many. A part has no holes,
    /// and each of its extents is a whole piece.
    fn move_extents(
        &mut self,
        part: &mut Object,
        whole: &mut Object,
        limit: usize,
    ) -> Result<usize> {
        let extents = match &mut part.layout.inline {
            Some(inline) => std::mem::take(inline),
            None => {
                let taken = self.store.take(&table::extents(part.layout.id), limit)?;
                taken.into_iter().map(|(_, extent)| extent).collect()
            }
        };
        let (count, before) = (extents.len(), whole.layout.used_bytes);
        let pieces = extents.into_iter().map(|extent| extent.piece).collect();
        part.layout.used_bytes -= self.lay(&mut whole.layout, before, pieces) - before;
        if part.layout.used_bytes == 0 {
            part.layout.inline = Some(Vec::new());
        }
        Ok(count)
    }
}
