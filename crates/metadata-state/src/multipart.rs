//! Multipart uploads, from their start until they are completed or given up.
//!
//! A part is an object in its locker's annex, so repair, scrub and backup cover it like any other.

use berth_protocol::write::{Subject, Written};
use berth_types::error::require;
use berth_types::id::{ChainId, ClusterTime, ExtentMapId, LockerId, SessionId};
use berth_types::key::Permission::{Create, GetAttr, Read, Write};
use berth_types::limits::{PAGE_MAX_ITEMS, check_name};
use berth_types::object::ObjectInfo;
use berth_types::s3::{Algorithm, Digest, Labels, PARTS_MAX, UploadInfo};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::{CREATORS, Caller};
use super::assembly::Assembly;
use super::extents::Layout;
use super::garbage::{Job, JobId, Progress, Released, STEP};
use super::object::{Object, used_bytes};
use super::store::Key;
use super::{Locker, State, table};

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Multipart {
    #[n(0)] pub info: UploadInfo,
    #[n(1)] pub labels: Labels,
    /// It is given up when no part has come for this long.
    #[n(2)] life_ms: u64,
    #[n(3)] expires: ClusterTime,
    #[n(4)] expiry: JobId,
    /// Set once a completion has taken a step and not finished.
    #[n(5)] pub assembly: Option<Assembly>,
    /// The name of the key that began it, unless that is the admin's.
    #[n(6)] key: Option<String>,
}

impl Multipart {
    pub fn into_info(self) -> UploadInfo {
        UploadInfo { storage_class: self.labels.storage_class(), ..self.info }
    }
}

pub struct NewPart {
    pub upload: u64,
    pub number: u32,
    pub draft: Option<ExtentMapId>,
    pub pieces: Vec<Written>,
    pub digest: Digest,
}

/// Everything of one upload in the annex.
pub fn annexed(locker: LockerId, upload: u64) -> Key<Object> {
    table::objects(locker.parts_namespace()).bytes(format!("(upload {upload:016x})/"))
}

pub fn part_key(locker: LockerId, upload: u64, number: u32) -> Key<Object> {
    annexed(locker, upload).bytes(format!("{number:05}"))
}

fn key_name(caller: &Caller) -> Option<String> {
    if let Caller::Key(key) = caller { Some(key.name.clone()) } else { None }
}

impl State<'_> {
    /// To change another key's upload is to change what exists, which `create` does not allow.
    pub(super) fn own_multipart(
        &self,
        caller: &Caller,
        locker: &Locker,
        name: &str,
        id: u64,
    ) -> Result<Multipart> {
        let upload = self.multipart(locker, name, id)?;
        caller.require(locker, if upload.key == key_name(caller) { CREATORS } else { &[Write] })?;
        Ok(upload)
    }

    fn multipart(&self, locker: &Locker, name: &str, id: u64) -> Result<Multipart> {
        check_name(name)?;
        self.store.get(&table::upload(locker.id, name, id))?.ok_or_else(|| {
            ErrorKind::NotFound.because("the upload was completed, aborted or left to expire")
        })
    }

    pub(super) fn save_multipart(&mut self, locker: LockerId, mut upload: Multipart) {
        upload.expires = self.globals.now.plus_ms(upload.life_ms);
        self.store.put(table::upload(locker, &upload.info.name, upload.info.id), &upload);
    }

    /// Parts end at any byte, which a filter of records cannot take. Gives the codecs' chain.
    pub(super) fn require_unfiltered(
        &self,
        locker: &Locker,
        object: Option<&Object>,
    ) -> Result<ChainId> {
        let chain = self.write_chain(locker, object)?;
        match chain.filters() {
            [] => Ok(chain.id()),
            [filter, ..] => Err(ErrorKind::Invalid.because(format!(
                "function {} filters this object's writes: put it whole, not in parts",
                filter.name
            ))),
        }
    }

    pub(super) fn begin_upload(
        &mut self,
        caller: &Caller,
        subject: &Subject,
        labels: Labels,
        checksum: Option<(Algorithm, bool)>,
        life_ms: u64,
    ) -> Result<u64> {
        let (locker, old) = self.subject(caller, subject, &[Write], CREATORS)?;
        locker.require_ordinary()?;
        self.require_unfiltered(&locker, old.as_ref())?;
        self.check_new_labels(&labels, caller, &locker)?;
        let (name, id) = (subject.name.clone(), self.globals.serial());
        let expires = self.globals.now.plus_ms(life_ms);
        let expiry = self.schedule(expires, &Job::ExpireUpload(locker.id, name.clone(), id));
        let info =
            UploadInfo { name, id, created_unix_ms: self.unix_ms, checksum, storage_class: None };
        let upload = Multipart {
            info,
            labels,
            life_ms,
            expires,
            expiry,
            assembly: None,
            key: key_name(caller),
        };
        self.save_multipart(locker.id, upload);
        Ok(id)
    }

    pub(super) fn put_part(
        &mut self,
        caller: &Caller,
        session: SessionId,
        subject: &Subject,
        NewPart { upload: id, number, draft, pieces, digest }: NewPart,
    ) -> Result<ObjectInfo> {
        let (mut locker, target) = self.subject(caller, subject, &[Write], CREATORS)?;
        require((1..=PARTS_MAX).contains(&number), || format!("there is no part {number}"))?;
        digest.check()?;
        let upload = self.own_multipart(caller, &locker, &subject.name, id)?;
        if upload.assembly.is_some() {
            return Err(ErrorKind::NotFound.because("the upload is being completed"));
        }
        let chain = self.require_unfiltered(&locker, target.as_ref())?;
        let layout = self.finish_draft(session, &locker, chain, draft, &pieces)?;
        require(layout.shelves.is_none(), || super::relation::NO_TABLE.into())?;
        let old = self.store.get(&part_key(locker.id, id, number))?;
        locker.charge(used_bytes(old.as_ref()), layout.used_bytes)?;
        self.drop_annexed(id, old.map(|old| old.layout))?;
        let part = Object {
            size: layout.used_bytes,
            version: locker.next_version(),
            digest: Some(digest),
            ..self.blank_object(layout)
        };
        self.store.put(part_key(locker.id, id, number), &part);
        self.save_multipart(locker.id, upload);
        self.save_locker(&locker);
        Ok(part.info(number.to_string()))
    }

    /// The upload, and its parts past `after`. Their names are their numbers.
    pub fn upload_parts(
        &self,
        caller: &Caller,
        (locker, name, id): (&str, &str, u64),
        after: u32,
        limit: u32,
    ) -> Result<(UploadInfo, Vec<ObjectInfo>)> {
        let locker = self.enter(caller, locker, &[Read, GetAttr, Write, Create])?;
        let upload = self.multipart(&locker, name, id)?;
        let from = format!("{:05}", after.min(PARTS_MAX) + 1);
        let parts = match (limit as usize).min(PAGE_MAX_ITEMS + 1) {
            0 => Vec::new(),
            limit => self.store.scan(&annexed(locker.id, id), from.as_bytes(), limit)?,
        };
        let numbered = parts.into_iter().filter_map(|(suffix, part)| {
            Some(part.info(suffix.text().parse::<u32>().ok()?.to_string()))
        });
        Ok((upload.into_info(), numbered.collect()))
    }

    pub(super) fn abort_upload(
        &mut self,
        caller: &Caller,
        subject: &Subject,
        id: u64,
    ) -> Result<()> {
        let locker = self.enter(caller, &subject.locker, CREATORS)?;
        let upload = self.own_multipart(caller, &locker, &subject.name, id)?;
        self.end_upload(locker.id, &upload);
        Ok(())
    }

    /// Whatever it still has in the annex is freed in the background.
    pub(super) fn end_upload(&mut self, locker: LockerId, upload: &Multipart) {
        self.store.delete(table::upload(locker, &upload.info.name, upload.info.id));
        self.store.delete(upload.expiry.key());
        self.schedule(self.globals.now, &Job::DropParts(locker, upload.info.id));
    }

    pub(super) fn expire_upload(&mut self, locker: LockerId, name: &str, id: u64) -> Result<()> {
        match self.store.get(&table::upload(locker, name, id))? {
            Some(upload) if upload.expires <= self.globals.now => self.end_upload(locker, &upload),
            Some(upload) => {
                let job = Job::ExpireUpload(locker, name.to_owned(), id);
                let expiry = self.schedule(upload.expires, &job);
                self.store.put(table::upload(locker, name, id), &Multipart { expiry, ..upload });
            }
            None => {}
        }
        Ok(())
    }

    /// One step of freeing an ended upload's parts.
    pub(super) fn drop_parts(&mut self, locker: LockerId, upload: u64) -> Result<Progress> {
        let parts = self.store.take(&annexed(locker, upload), STEP)?;
        if let Some(mut locker) = self.locker_by_id(locker)? {
            locker.charge(parts.iter().map(|(_, part)| part.layout.used_bytes).sum(), 0)?;
            self.save_locker(&locker);
        }
        let progress = Progress::after(parts.len());
        self.drop_annexed(upload, parts.into_iter().map(|(_, part)| part.layout))?;
        Ok(progress)
    }

    /// An upload from a backup may have been completed since, so its pieces are left as orphans.
    fn drop_annexed(
        &mut self,
        upload: u64,
        layouts: impl IntoIterator<Item = Layout>,
    ) -> Result<()> {
        let mut released = Released::default();
        for layout in layouts {
            if upload > self.globals.restored_serial {
                self.discard(layout, None, &mut released)?;
            } else {
                self.schedule(self.globals.now, &Job::ForgetLayout(layout.id));
            }
        }
        self.free_after_reads(released);
        Ok(())
    }

    /// One step of ending a deleted locker's uploads. Returns how many it found.
    pub(super) fn purge_uploads(&mut self, locker: LockerId) -> Result<usize> {
        let uploads = self.store.scan(&table::uploads(locker), &[], STEP)?;
        uploads.iter().for_each(|(_, upload)| self.end_upload(locker, upload));
        Ok(uploads.len())
    }
}
