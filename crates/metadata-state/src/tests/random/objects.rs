//! The steps that change objects: a client's writes and uploads, and the leader's merges.

use super::*;
use crate::tests::multipart::{DIGEST, LIFE_MS};

pub struct OpenDraft {
    name: &'static str,
    id: ExtentMapId,
    bytes: Vec<u8>,
}

pub struct OpenUpload {
    name: &'static str,
    id: u64,
    /// The version and the bytes of each part, by its number.
    parts: BTreeMap<u32, (u64, Vec<u8>)>,
    /// It may have expired from then on.
    expires: ClusterTime,
}

/// A merged piece that is on its disks, and not yet committed.
pub struct OpenMerge {
    target: MergeTarget,
    result: MergeResult,
}

impl Model {
    pub fn delete(&mut self, name: &str) -> bool {
        self.lists.values_mut().for_each(|members| members.retain(|member| *member != name));
        self.objects.remove(name).is_some()
    }

    fn overwrite(&mut self, name: &'static str, offset: usize, bytes: &[u8]) {
        let object = self.objects.entry(name).or_default();
        object.resize(object.len().max(offset + bytes.len()), 0);
        object[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

impl Run {
    /// Half the time a few bytes, and otherwise up to several pieces.
    fn any_bytes(&mut self) -> Vec<u8> {
        let max_len: usize = self.any(&[20, 400]);
        let len = self.rng.random_range(1..max_len);
        (0..len).map(|_| self.rng.random_range(1..=u8::MAX)).collect()
    }

    /// An offset that is usually within the object, and otherwise leaves a hole after it.
    fn any_offset(&mut self, name: &str) -> usize {
        let size = self.model.objects.get(name).map_or(0, Vec::len);
        self.rng.random_range(0..size + 100)
    }

    fn is_trimming(&self) -> bool {
        let state = self.world.state();
        let mut queued = jobs::first(state.cluster(), usize::MAX).unwrap();
        queued.any(|(_, job)| matches!(job, Job::Trim(..)))
    }

    /// Unwraps the result of a change that may have to wait for a truncation's job.
    fn unless_trimming<T>(&self, result: Result<T>) -> Option<T> {
        match result {
            Err(error) if error.kind() == ErrorKind::Busy && self.is_trimming() => None,
            result => Some(result.unwrap()),
        }
    }

    pub fn put_bytes(&mut self, name: &str, bytes: &[u8]) {
        let pieces = self.store(bytes);
        self.world.commit(name, None, pieces).unwrap();
    }

    pub fn put(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        let bytes = self.any_bytes();
        self.put_bytes(name, &bytes);
        self.model.objects.insert(name, bytes);
        true
    }

    /// Adds pieces to the open draft, or starts one.
    pub fn stage_draft(&mut self) -> bool {
        let (name, draft, mut bytes) = match self.draft.take() {
            Some(OpenDraft { name, id, bytes }) => (name, Some(id), bytes),
            None => (self.any(&OBJECTS), None, Vec::new()),
        };
        let more = self.any_bytes();
        let stage = change::Stage { subject: subject(name), draft, pieces: self.store(&more) };
        let id = self.world.change(stage.into()).unwrap();
        bytes.extend(more);
        self.draft = Some(OpenDraft { name, id, bytes });
        true
    }

    pub fn commit_draft(&mut self) -> bool {
        let Some(OpenDraft { name, id, bytes }) = self.draft.take() else { return false };
        let tail = self.any_bytes();
        let pieces = self.store(&tail);
        self.world.commit(name, Some(id), pieces).unwrap();
        self.model.objects.insert(name, [bytes, tail].concat());
        true
    }

    pub fn abandon_draft(&mut self) -> bool {
        let Some(draft) = self.draft.take() else { return false };
        self.world.change::<()>(change::Abandon { draft: draft.id }.into()).unwrap();
        true
    }

    /// Writes at `offset`, or appends if there is none.
    fn splice(&mut self, name: &'static str, offset: Option<usize>) -> bool {
        let bytes = self.any_bytes();
        let pieces = self.store(&bytes);
        let splice =
            change::Splice { subject: subject(name), offset: offset.map(|at| at as u64), pieces };
        let result = self.world.change::<(u64, ObjectInfo)>(splice.into());
        let Some((landed, _)) = self.unless_trimming(result) else { return false };
        let offset = offset.unwrap_or(self.model.objects.get(name).map_or(0, Vec::len));
        assert_eq!(landed, offset as u64);
        self.model.overwrite(name, offset, &bytes);
        true
    }

    pub fn write_at_offset(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        let offset = self.any_offset(name);
        self.splice(name, Some(offset))
    }

    pub fn append(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        self.splice(name, None)
    }

    fn truncate_to(&mut self, name: &str, size: usize) -> bool {
        let truncate = change::Truncate { subject: subject(name), size: size as u64 };
        let result = self.world.change::<ObjectInfo>(truncate.into());
        if !self.model.objects.contains_key(name) {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::NotFound);
            return false;
        }
        if self.unless_trimming(result).is_none() {
            return false;
        }
        self.model.objects.get_mut(name).unwrap().resize(size, 0);
        true
    }

    pub fn truncate(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        let size = self.any_offset(name).saturating_sub(50);
        self.truncate_to(name, size)
    }

    /// Cuts off more extents than one command removes, which leaves the rest to a job.
    pub fn truncate_in_steps(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        let bytes = vec![1; 64 * (STEP_RECORDS + 5)];
        self.put_bytes(name, &bytes);
        self.model.objects.insert(name, bytes);
        self.truncate_to(name, 100) && self.is_trimming()
    }

    pub fn delete(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        let result = self.world.change::<()>(change::Delete { subject: subject(name) }.into());
        assert_eq!(result.is_ok(), self.model.delete(name));
        result.is_ok()
    }

    /// Unwraps the result of a change to an upload that may have expired.
    fn unless_expired<T>(&self, upload: &OpenUpload, result: Result<T>) -> Option<T> {
        match result {
            Err(error) if error.kind() == ErrorKind::NotFound && upload.expires <= self.now() => {
                None
            }
            result => Some(result.unwrap()),
        }
    }

    /// Adds or replaces a part of the open upload, or of a new one.
    pub fn put_part(&mut self) -> bool {
        let expires = self.now().plus_ms(LIFE_MS);
        let mut upload = self.upload.take().unwrap_or_else(|| {
            let name = self.any(&OBJECTS);
            OpenUpload { name, id: self.world.begin(name), parts: BTreeMap::new(), expires }
        });
        let number = self.rng.random_range(1..=4);
        let bytes = self.any_bytes();
        let part = change::PutPart {
            subject: subject(upload.name),
            upload: upload.id,
            number,
            draft: None,
            pieces: self.store(&bytes),
            digest: DIGEST,
        };
        let result = self.world.change::<ObjectInfo>(part.into());
        let Some(info) = self.unless_expired(&upload, result) else { return false };
        upload.parts.insert(number, (info.version, bytes));
        upload.expires = expires;
        self.upload = Some(upload);
        true
    }

    /// Completes the open upload, at times without its first part.
    pub fn complete_upload(&mut self) -> bool {
        let Some(mut upload) = self.upload.take() else { return false };
        if upload.parts.len() > 1 && self.rng.random::<bool>() {
            upload.parts.pop_first();
        }
        let complete = change::CompleteUpload {
            subject: subject(upload.name),
            upload: upload.id,
            parts: upload.parts.iter().map(|(number, (version, _))| (*number, *version)).collect(),
            digest: DIGEST,
        };
        let result = self.world.change::<Option<ObjectInfo>>(complete.into());
        let Some(completed) = self.unless_expired(&upload, result) else { return false };
        assert!(completed.is_some(), "a few parts take one step");
        let bytes = upload.parts.into_values().flat_map(|(_, bytes)| bytes).collect();
        self.model.objects.insert(upload.name, bytes);
        true
    }

    pub fn abort_upload(&mut self) -> bool {
        let Some(upload) = self.upload.take() else { return false };
        let abort = change::AbortUpload { subject: subject(upload.name), upload: upload.id };
        let result = self.world.change::<()>(abort.into());
        self.unless_expired(&upload, result).is_some()
    }

    /// Writes an object's first adjoining extents as one piece. Any merge that is open is given up.
    pub fn begin_merge(&mut self) -> bool {
        let name = self.any(&OBJECTS);
        let target = MergeTarget { locker: self.world.locker("l").id, name: name.into() };
        let found = merge::candidates(self.world.state().lockers(), &target, 0..u64::MAX, 9);
        let Some((_, extents)) = found.unwrap() else { return false };
        let Some(run) = extents.chunk_by(|a, b| a.end() == b.offset).next() else { return false };
        let disks = self.any_placement();
        let reserved: ReservedPiece = self.world.act(Action::ReservePiece(disks.clone())).unwrap();
        let mut bytes = Vec::new();
        for extent in run {
            let source = &self.world.disk[&extent.piece.id][extent.piece_offset as usize..];
            bytes.extend_from_slice(&source[..extent.len as usize]);
        }
        let piece = Fingerprint { id: reserved.piece, len: bytes.len() as u32, crc: 0 };
        self.world.disk.insert(piece.id, bytes);
        self.disks.copies.extend(disks.iter().map(|disk| (*disk, piece.id)));
        let result = MergeResult {
            reserved,
            written: without_receipts(piece),
            disks,
            offset: run[0].offset,
            sources: run.iter().map(|of| (of.piece.id, of.piece_offset, of.len)).collect(),
            placement_epoch: 0,
        };
        self.merge = Some(OpenMerge { target, result });
        true
    }

    /// Commits the open merge, which is refused if its extents have changed.
    pub fn end_merge(&mut self) -> bool {
        let Some(OpenMerge { target, result }) = self.merge.take() else { return false };
        let merged = self.world.act::<()>(Action::Merged(target, result));
        merged.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Changed)).is_ok()
    }

    pub fn assert_objects_match(&mut self, when: &str) {
        let is_trimming = self.is_trimming();
        for name in OBJECTS {
            let expected = self.model.objects.get(name);
            assert_eq!(self.world.get(name).ok().as_ref(), expected, "{when}: {name}");
            if let Some(bytes) = expected.filter(|_| !is_trimming) {
                let written = bytes.iter().filter(|byte| **byte != 0).count() as u64;
                assert_eq!(self.world.open(name).unwrap().0.used_bytes, written, "{when}: {name}");
            }
        }
        let objects = self.world.locker("l").usage.objects;
        assert_eq!(objects, self.model.objects.len() as u64, "{when}");
    }
}
