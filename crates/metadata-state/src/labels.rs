//! An object's S3 headers, tags and parts.

use berth_protocol::write::Subject;
use berth_types::Result;
use berth_types::key::Permission::{SetAttr, Write};
use berth_types::limits::PAGE_MAX_ITEMS;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Described, Labels, Pairs};

use super::access::{Caller, LOOKERS};
use super::object::no_object;
use super::{Locker, State, table};

impl State<'_> {
    /// Tags are attributes, so giving a new object some needs the same permission.
    pub(super) fn check_new_labels(
        &self,
        labels: &Labels,
        caller: &Caller,
        locker: &Locker,
    ) -> Result<()> {
        labels.check(self.globals.version)?;
        if labels.tags.is_empty() { Ok(()) } else { caller.require(locker, &[SetAttr]) }
    }

    /// With at most `count` of its parts, after the first `skip`.
    pub fn describe(
        &self,
        caller: &Caller,
        locker: &str,
        name: &str,
        (skip, count): (u32, u32),
    ) -> Result<Described> {
        let object = self.existing(&self.enter(caller, locker, LOOKERS)?, name)?;
        let mut parts = Vec::new();
        if count > 0 && object.digest.as_ref().is_some_and(|digest| digest.upload.is_some()) {
            let (from, count) = (u64::from(skip) + 1, (count as usize).min(PAGE_MAX_ITEMS));
            let spans =
                self.store.scan(&table::spans(object.layout.id), &from.to_be_bytes(), count)?;
            parts.extend(spans.into_iter().map(|(_, span)| span));
        }
        Ok(Described { info: object.info(name), labels: object.labels.unwrap_or_default(), parts })
    }

    /// New headers stand for a copy of the object onto itself, which moves its time of change.
    pub(super) fn relabel(
        &mut self,
        caller: &Caller,
        subject: &Subject,
        headers: Option<Pairs>,
        tags: Option<Pairs>,
    ) -> Result<ObjectInfo> {
        let needed = &[if headers.is_some() { Write } else { SetAttr }];
        let (locker, object) = self.subject(caller, subject, needed, needed)?;
        locker.require_ordinary()?;
        let mut object = object.ok_or_else(|| no_object(&locker, &subject.name))?;
        let old = object.labels.take().unwrap_or_default();
        if tags.is_some() {
            caller.require(&locker, &[SetAttr])?;
        }
        if headers.is_some() {
            object.modified_unix_ms = self.unix_ms;
        }
        let new =
            Labels { headers: headers.unwrap_or(old.headers), tags: tags.unwrap_or(old.tags) };
        new.check(self.globals.version)?;
        object.labels = new.if_any();
        self.save_object(&locker, &subject.name, &object);
        Ok(object.info(&subject.name))
    }
}
