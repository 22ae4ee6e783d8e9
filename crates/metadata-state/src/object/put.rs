//! Making or replacing a whole object.

use berth_protocol::metadata::change;
use berth_types::Result;
use berth_types::id::ExtentMapId;
use berth_types::key::Permission;
use berth_types::lock::LockInfo;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, Labels};
use berth_types::table::Schema;

use super::{functions, labels};
use crate::cluster::access::{Caller, MAY_CREATE};
use crate::extent::{extents, retired};
use crate::function::chains;
use crate::history::{self, Effect, locks};
use crate::locker::edits::Edit;
use crate::locker::objects::{Needs, OldBytes};
use crate::locker::{LockerState, edits, objects};
use crate::record::{Code, ExtentMap, Locker, Object, ObjectKind, RepairNote};
use crate::session::drafts;
use crate::session::drafts::{Batch, Finished};
use crate::session::sessions::Client;
use berth_types::history::Versioning;

/// Commits a put: the object is the request's draft, if it has one, and then its pieces. `code` is
/// what the leader found in the bytes, if the put is into the functions' locker. `lock` is what the
/// new version is to have.
pub fn put(
    state: &mut LockerState,
    client: Client,
    request: change::Put,
    code: Option<Code>,
    lock: Option<LockInfo>,
) -> Result<ObjectInfo> {
    let change::Put { subject, draft, pieces, attributes, s3, schema } = request;
    let (mut locker, mut old) =
        objects::authorize(state, client.caller, &subject, Needs::WRITE_OR_CREATE)?;
    if attributes.iter().len() > 0 {
        client.caller.require(&locker, &[Permission::SetAttr])?;
        attributes.check()?;
    }
    match code {
        Some(code) => {
            functions::before_put(state, &mut locker, &subject.name, old.as_mut(), code.hash)?
        }
        None => edits::check(&locker, &subject.name, old.as_ref(), Edit::Whole)?,
    }
    let (labels, digest) = s3.unzip();
    let labels = labels::admit_new(state, client.caller, &locker, labels.unwrap_or_default())?;
    digest.as_ref().map(Digest::check).transpose()?;
    let lock = locks::asked_with_write(state, client.caller, &locker, lock)?;

    let chain = chains::for_write(state, &locker, old.as_ref())?;
    let batch =
        Batch { draft, pieces: &pieces, chain: chain.id(), must_encrypt: labels.is_encrypted() };
    let Finished { extent_map, needs_note } =
        drafts::finish(state, client.session, &locker, batch)?;
    if needs_note {
        state.seam().note_for_repair(&RepairNote::whole(locker.id, &subject.name));
    }
    let kind = kind_of(code, schema, &extent_map)?;
    let prepared =
        history::prepare(state, &mut locker, &subject.name, old.as_mut(), Effect::Replace)?;
    locker.charge(objects::used_bytes(old.as_ref()), extent_map.used_bytes)?;

    let object = Object {
        attributes,
        // The writer summed the bytes that it sent, and a filter stores others.
        digest: digest.filter(|_| chain.first_filter().is_none()),
        labels: labels.if_any(),
        ..replace(state, &mut locker, &subject.name, old, kind, extent_map)?
    };
    prepared.with_lock(lock).save(state, locker, &subject.name, object, OldBytes::Rewritten)
}

/// What a put makes. Only a table has a schema, and only a table has row groups.
fn kind_of(code: Option<Code>, schema: Option<Box<Schema>>, map: &ExtentMap) -> Result<ObjectKind> {
    match (code, schema, map.rows()) {
        (None, None, None) => Ok(ObjectKind::Bytes),
        (Some(code), None, None) => Ok(ObjectKind::Function(code)),
        (None, Some(schema), Some(_)) => schema.check().map(|()| ObjectKind::Table(schema)),
        _ => Err(edits::not_a_table()),
    }
}

/// Adds pieces to the draft of a large put, and gives the draft's id.
pub fn stage(
    state: &mut LockerState,
    client: Client,
    change::Stage { subject, draft, pieces }: change::Stage,
) -> Result<ExtentMapId> {
    let (locker, old) = objects::authorize(state, client.caller, &subject, Needs::WRITE_OR_CREATE)?;
    edits::check(&locker, &subject.name, old.as_ref(), Edit::Whole)?;
    objects::check_room(&locker, old.as_ref())?;
    let chain = chains::for_write(state, &locker, old.as_ref())?.id();
    let batch = Batch { draft, pieces: &pieces, chain, must_encrypt: locker.settings.encrypts };
    let is_kept = locker.settings.versioning == Some(Versioning::On);
    let replaced_bytes = if is_kept { 0 } else { objects::used_bytes(old.as_ref()) };
    drafts::stage(state, client.session, &locker, batch, replaced_bytes)
}

/// Gives the object, and whether this call created it, empty.
pub fn get_or_create(
    state: &mut LockerState,
    caller: &Caller,
    change::GetOrCreate { locker, name }: change::GetOrCreate,
) -> Result<(ObjectInfo, bool)> {
    let mut locker = state.authorize_locker(caller, &locker, MAY_CREATE)?;
    edits::require_data_locker(&locker)?;
    if let Some(object) = objects::find(state, &locker, &name)? {
        return Ok((object.info(name), false));
    }
    let prepared = history::prepare(state, &mut locker, &name, None, Effect::Replace)?;
    let object = create_empty(state, &mut locker)?;
    Ok((prepared.save(state, locker, &name, object, OldBytes::Kept)?, true))
}

/// Counts a new object in `locker`. The caller saves both.
pub fn create_empty(state: &mut LockerState, locker: &mut Locker) -> Result<Object> {
    locker.count_new_object()?;
    let labels =
        Labels { encrypted: locker.settings.encrypts.then_some(true), ..Labels::default() };
    Ok(Object { labels: labels.if_any(), ..Object::new(extents::new_map(state), state.unix_ms()) })
}

/// The object that is all of `extent_map`, in place of any `old` one, whose lists, attachments and
/// time of creation it keeps. The caller charges the locker for the bytes, and saves both.
pub fn replace(
    state: &mut LockerState,
    locker: &mut Locker,
    name: &str,
    old: Option<Object>,
    kind: ObjectKind,
    extent_map: ExtentMap,
) -> Result<Object> {
    let Some(old) = old else {
        locker.count_new_object()?;
        return Ok(Object { kind, ..Object::new(extent_map, state.unix_ms()) });
    };
    retired::retire(state, locker.id, name, &old)?;
    let size = extent_map.used_bytes;
    Ok(Object { kind, size, extent_map, trimming: false, transitioned: None, ..old })
}
