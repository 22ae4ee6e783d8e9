//! Whole-object puts. A large one is built as a draft, which nobody sees until its commit.

use berth_protocol::write::{Subject, Written};
use berth_types::attribute::Attributes;
use berth_types::error::{other_chain, require};
use berth_types::id::{ChainId, ExtentMapId, LockerId, SessionId};
use berth_types::key::Permission;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use berth_types::table::Schema;
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::{CREATORS, Caller};
use super::extents::Layout;
use super::garbage::Released;
use super::object::{Object, used_bytes};
use super::relation::{NO_TABLE, require_no_groups};
use super::{Code, Locker, State, table};

#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Draft {
    #[n(0)] locker: LockerId,
    /// It has no holes, so its size is its `used_bytes`.
    #[n(1)] pub layout: Layout,
    #[n(2)] chain: ChainId,
    /// The count of reviews at its start. Repair does not see a draft.
    #[n(3)] review: u64,
}

/// What a put makes an object of.
pub struct Content {
    pub draft: Option<ExtentMapId>,
    pub pieces: Vec<Written>,
    pub attributes: Attributes,
    pub code: Option<Code>,
    pub s3: Option<(Labels, Digest)>,
    pub schema: Option<Box<Schema>>,
}

impl State<'_> {
    /// Takes a draft out of the session, or starts one, and adds `pieces` to it.
    fn extend_draft(
        &mut self,
        session: SessionId,
        locker: &Locker,
        chain: ChainId,
        draft: Option<ExtentMapId>,
        pieces: &[Written],
    ) -> Result<(Layout, u64)> {
        let (mut layout, review) = match draft {
            None => (self.new_layout(), self.globals.reviews_with_cause()),
            Some(id) => {
                let draft = self.take_draft(session, id)?.filter(|draft| draft.locker == locker.id);
                let gone = "the first part of the put has been given up: write it again";
                let draft = draft.ok_or_else(|| ErrorKind::Expired.because(gone))?;
                (draft.chain == chain)
                    .then_some((draft.layout, draft.review))
                    .ok_or_else(other_chain)?
            }
        };
        let (end, pieces) =
            (layout.used_bytes, self.commit_pieces(session, locker.id, chain, pieces)?);
        if end == 0 && pieces.first().is_some_and(|first| first.group.is_some()) {
            // Extents with records of their own outlive their object, for its open sessions.
            (layout.inline, layout.shelves) = (None, Some(Vec::new()));
        }
        if let Some(rows) = layout.rows() {
            self.shelve(&mut layout, rows, pieces)?;
        } else {
            require_no_groups(&pieces)?;
            self.lay(&mut layout, end, pieces);
        }
        Ok((layout, review))
    }

    /// The layout of a draft and then `pieces`, which the caller puts where repair sees it.
    pub(super) fn finish_draft(
        &mut self,
        session: SessionId,
        locker: &Locker,
        chain: ChainId,
        draft: Option<ExtentMapId>,
        pieces: &[Written],
    ) -> Result<Layout> {
        let (layout, review) = self.extend_draft(session, locker, chain, draft, pieces)?;
        if review != self.globals.reviews_with_cause() {
            self.globals.review += 1;
            self.globals.echoes += 1;
        }
        Ok(layout)
    }

    fn take_draft(&mut self, session: SessionId, id: ExtentMapId) -> Result<Option<Draft>> {
        let key = table::drafts(session).number(id.0);
        let draft = self.store.get(&key)?;
        if draft.is_some() {
            self.store.delete(key);
            self.count_held(session, -1)?;
        }
        Ok(draft)
    }

    pub(super) fn stage(
        &mut self,
        caller: &Caller,
        session: SessionId,
        subject: &Subject,
        draft: Option<ExtentMapId>,
        pieces: Vec<Written>,
    ) -> Result<ExtentMapId> {
        let (locker, old) = self.subject(caller, subject, &[Permission::Write], CREATORS)?;
        locker.require_ordinary()?;
        let chain = self.write_chain(&locker, old.as_ref())?.id();
        let (layout, review) = self.extend_draft(session, &locker, chain, draft, &pieces)?;
        locker.check_quota(used_bytes(old.as_ref()), layout.used_bytes)?;
        let id = layout.id;
        self.store.put(
            table::drafts(session).number(id.0),
            &Draft { locker: locker.id, layout, chain, review },
        );
        self.count_held(session, 1)?;
        Ok(id)
    }

    /// A draft that is gone may have been committed, so that is no error.
    pub(super) fn abandon(&mut self, session: SessionId, id: ExtentMapId) -> Result<()> {
        if let Some(draft) = self.take_draft(session, id)? {
            let mut released = Released::default();
            self.discard(draft.layout, None, &mut released)?;
            self.free_after_reads(released);
        }
        Ok(())
    }

    pub(super) fn put(
        &mut self,
        caller: &Caller,
        session: SessionId,
        subject: &Subject,
        Content { draft, pieces, attributes, code, s3, schema }: Content,
    ) -> Result<ObjectInfo> {
        let (mut locker, mut old) =
            self.subject(caller, subject, &[Permission::Write], CREATORS)?;
        if attributes.iter().len() > 0 {
            caller.require(&locker, &[Permission::SetAttr])?;
            attributes.check()?;
        }
        match code {
            Some(code) => self.make_way(&mut locker, &subject.name, old.as_mut(), code.hash)?,
            None => locker.require_ordinary()?,
        }
        let (labels, digest) = s3.unzip();
        let labels = labels.unwrap_or_default();
        self.check_new_labels(&labels, caller, &locker)?;
        digest.as_ref().map(Digest::check).transpose()?;
        let chain = self.write_chain(&locker, old.as_ref())?;
        // What a filter stored is not what the writer summed.
        let digest = digest.filter(|_| chain.filters().is_empty());
        let layout = self.finish_draft(session, &locker, chain.id(), draft, &pieces)?;
        match &schema {
            Some(schema) if code.is_none() && layout.shelves.is_some() => schema.check()?,
            _ => require(schema.is_none() && layout.shelves.is_none(), || NO_TABLE.into())?,
        }
        locker.charge(used_bytes(old.as_ref()), layout.used_bytes)?;
        let object = self.replace(&mut locker, old, layout)?;
        let object = Object { attributes, code, digest, labels: labels.if_any(), schema, ..object };
        Ok(self.save_version(locker, &subject.name, object, true))
    }
}
