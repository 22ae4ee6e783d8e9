//! Copies and moves that share the source's pieces, and so move no bytes.

use berth_protocol::metadata::change;
use berth_protocol::write::Subject;
use berth_types::Result;
use berth_types::error::require;
use berth_types::function::Trigger;
use berth_types::key::Permission;
use berth_types::limits::check_count;
use berth_types::object::ObjectInfo;
use berth_types::s3::{Labels, RENAME_TOKEN};

use super::{delete, labels};
use crate::cluster::access::Caller;
use crate::extent::retired;
use crate::function::{attachments, chains};
use crate::history::{self, Effect, locks};
use crate::locker::edits::Edit;
use crate::locker::kept::Keeper;
use crate::locker::objects::{Needs, OldBytes};
use crate::locker::view::{Moment, View};
use crate::locker::{LockerState, collections, edits, objects};
use crate::record::{Lock, Locker, Object};
use crate::share::{borrowers, maps};

const TOKEN_MAX_BYTES: usize = 64;

/// Both ends of a copy or a move that the caller may make.
pub struct Ends {
    pub source: View,
    pub original: Object,
    pub target: Locker,
    replaced: Option<Object>,
}

impl Ends {
    pub fn authorize(
        state: &LockerState,
        caller: &Caller,
        from: &Subject,
        to: &Subject,
    ) -> Result<Self> {
        let source =
            View::authorize(state, &caller.under(&from.name), &from.locker, &[Permission::Read])?;
        edits::require_data_locker(&source.locker)?;
        let original = source.existing_object(state, &from.name)?;
        objects::check_condition(from, Some(original.version))?;
        let (target, replaced) =
            objects::authorize(state, &caller.under(&to.name), to, Needs::WRITE_OR_CREATE)?;
        edits::check(&target, &to.name, replaced.as_ref(), Edit::Whole)?;
        Ok(Self { source, original, target, replaced })
    }

    fn is_within_a_locker(&self) -> bool {
        self.source.locker.id == self.target.id
    }

    /// A copy must not be a way to read or to set attributes without the permissions for that.
    fn check_attributes(&self, reader: &Caller, writer: &Caller) -> Result<()> {
        if self.original.attributes.iter().len() > 0 {
            reader.require(&self.source.locker, &[Permission::GetAttr])?;
            writer.require(&self.target, &[Permission::SetAttr])?;
        }
        Ok(())
    }

    /// Whether writing the bytes anew would store what is there already, in the same way. If so,
    /// the target becomes a borrower of the source. `asks_encryption` is what the request says.
    pub fn begin_sharing(&self, state: &mut LockerState, asks_encryption: bool) -> Result<bool> {
        let (from, to) = (&self.source.locker, &self.target);
        let must_encrypt = asks_encryption || to.settings.encrypts;
        let has_other_key = from.data_key.is_some() && from.data_key != to.data_key;
        if has_other_key || (must_encrypt && !self.original.is_encrypted()) {
            return Ok(false);
        }
        let runs_functions = from.usage.chains > 0
            || !attachments::triggered(state, from, Some(&self.original), Trigger::Read)?
                .is_empty()
            || !chains::for_write(state, to, self.replaced.as_ref())?.is_empty();
        if runs_functions || state.cluster().require_counted().is_err() {
            return Ok(false);
        }
        if self.is_within_a_locker() {
            return Ok(true);
        }
        // A reservation holds only for pieces on the disks where it is booked.
        let store_alike = from.settings.places_like(&to.settings) && !to.settings.is_reserved();
        Ok(store_alike && borrowers::borrow(state, to.id, from.id)?)
    }
}

pub fn copy(
    state: &mut LockerState,
    caller: &Caller,
    change::CopyObject { source, target, labels, lock }: change::CopyObject,
) -> Result<Option<ObjectInfo>> {
    let ends = Ends::authorize(state, caller, &source, &target)?;
    let writer = &caller.under(&target.name);
    // A new version of the same name keeps the bytes and the attributes where they were, as a
    // rename does. So it runs no function, and shows the caller nothing.
    let is_own_version = ends.is_within_a_locker()
        && source.name == target.name
        && ends.target.settings.versioning.is_some();
    if is_own_version {
        state.cluster().require_counted()?;
    } else {
        ends.check_attributes(&caller.under(&source.name), writer)?;
    }
    let own = ends.original.labels.clone().unwrap_or_default();
    let labels = labels.unwrap_or(Labels { acl: None, encrypted: None, ..own });
    let asks_encryption = labels.is_encrypted();
    let labels = labels::admit_new(state, writer, &ends.target, labels)?;
    // The copy has the same pieces, so it is as encrypted as they are.
    let labels = Labels { encrypted: own.encrypted, ..labels };
    let is_own_version = is_own_version && (labels.is_encrypted() || !asks_encryption);
    let lock = locks::asked_with_write(state, writer, &ends.target, lock)?;
    if ends.original.would_leave_its_class(&labels)
        || !(is_own_version || ends.begin_sharing(state, asks_encryption)?)
    {
        return Ok(None);
    }

    let mut copy = Object {
        labels: labels.if_any(),
        created_unix_ms: state.unix_ms(),
        attached: None,
        ..take_copy(state, &ends.source, &source.name, ends.original)?
    };
    objects::touch(state, &mut copy);
    let (info, locker) = install_with_lock(state, ends.target.clone(), &target.name, copy, lock)?;
    locker.check_growth(&ends.target.usage)?;
    Ok(Some(info))
}

/// Within a locker this is a rename, and the object keeps its lists and its attached functions.
pub fn move_object(
    state: &mut LockerState,
    caller: &Caller,
    change::MoveObject { source, target, token }: change::MoveObject,
) -> Result<Option<ObjectInfo>> {
    let reader = &caller.under(&source.name);
    let writer = &caller.under(&target.name);
    let mut from = state.authorize_locker(reader, &source.locker, &[Permission::Remove])?;
    let ends = Ends::authorize(state, caller, &source, &target)?;
    let is_rename = ends.is_within_a_locker();
    // A rename shows and sets nothing new, unless the caller's permissions differ by name.
    let changes_permissions =
        is_rename && reader.permissions(from.id) != writer.permissions(from.id);
    if changes_permissions && from.usage.chains > 0 {
        // The bytes may be encoded, and it takes this permission to have them decoded.
        reader.require(&from, &[Permission::FunExe])?;
    }
    if !is_rename || changes_permissions {
        ends.check_attributes(reader, writer)?;
        let labels = ends.original.labels.clone().unwrap_or_default();
        labels::check_new(state, writer, &ends.target, &labels)?;
    }
    if is_rename {
        require(source.name != target.name, || "an object cannot be moved onto itself".into())?;
        state.cluster().require_counted()?;
    } else if !ends.begin_sharing(state, false)? {
        return Ok(None);
    }

    let mut original = ends.original;
    let mut moved = maps::copy_object(state, from.id, &mut original)?;
    moved.make_private();
    if let Some(token) = token {
        keep_token(state, &mut moved, token)?;
    }
    let prepared =
        history::prepare(state, &mut from, &source.name, Some(&mut original), Effect::Replace)?;
    let lists = if is_rename { std::mem::take(&mut original.lists) } else { Vec::new() };
    let attached = original.attached.clone();
    delete::remove_record(state, &mut from, &source.name, original)?;
    prepared.mark_deleted(state, &mut from, &source.name);
    state.seam().save_usage(&from);

    let to = state.referred_locker(ends.target.id)?;
    let (info, to) = install(state, to, &target.name, Object { attached: None, ..moved })?;
    to.check_growth(&ends.target.usage)?;
    if is_rename {
        let mut renamed = Object { attached, ..objects::existing(state, &to, &target.name)? };
        for (list, position) in std::mem::take(&mut renamed.lists) {
            collections::remove_member(state, Keeper::of(&to), list, position)?;
        }
        for (list, position) in lists {
            // The job that empties a destroyed list would not find the object by its new name.
            if collections::exists(state, list)? {
                collections::rename_member(state, Keeper::of(&to), list, position, &target.name)?;
                renamed.lists.push((list, position));
            }
        }
        objects::save(state, to.id, &target.name, &renamed);
    }
    Ok(Some(info))
}

fn keep_token(state: &LockerState, moved: &mut Object, token: String) -> Result<()> {
    check_count("bytes in a token", token.len(), TOKEN_MAX_BYTES)?;
    let labels = moved.labels.get_or_insert_default();
    labels.headers.retain(|(name, _)| name != RENAME_TOKEN);
    labels.headers.push((RENAME_TOKEN.into(), token));
    labels.check(state.globals().format_version)
}

/// A copy of `original`, which `view` has under `name`. It is in no list, and is no version yet.
pub fn take_copy(
    state: &mut LockerState,
    view: &View,
    name: &str,
    mut original: Object,
) -> Result<Object> {
    // Old versions and kept records have nothing private, so such a record is the current one.
    let is_current = view.moment == Moment::Now || maps::is_private(&original.extent_map);
    let copy = maps::copy_object(state, view.locker.id, &mut original)?;
    if is_current {
        objects::save(state, view.locker.id, name, &original);
    }
    Ok(Object { lists: Vec::new(), stamp: None, lock: None, ..copy })
}

/// Puts `copy` under `name`, as a put would, whatever the locker's quota. It saves the locker, and
/// gives it as it is then. It fails only if the object that is there is being trimmed.
pub fn install(
    state: &mut LockerState,
    locker: Locker,
    name: &str,
    copy: Object,
) -> Result<(ObjectInfo, Locker)> {
    install_with_lock(state, locker, name, copy, None)
}

fn install_with_lock(
    state: &mut LockerState,
    mut locker: Locker,
    name: &str,
    copy: Object,
    lock: Option<Lock>,
) -> Result<(ObjectInfo, Locker)> {
    let mut old = objects::find(state, &locker, name)?;
    let prepared = history::prepare(state, &mut locker, name, old.as_mut(), Effect::Replace)?;
    locker.usage.used_bytes += copy.extent_map.used_bytes;
    // A table's row groups name versions of it, which must not be ahead of its own.
    locker.usage.last_version = locker.usage.last_version.max(copy.version);

    let mut object = Object { lists: Vec::new(), stamp: None, lock: None, ..copy };
    match old {
        Some(old) => {
            locker.charge(old.extent_map.used_bytes, 0)?;
            retired::retire(state, locker.id, name, &old)?;
            object.created_unix_ms = old.created_unix_ms;
            object.lists = old.lists;
            object.attached = old.attached;
        }
        None => locker.usage.objects += 1,
    }
    let id = locker.id;
    let info =
        prepared.with_lock(lock).save_dated(state, locker, name, object, OldBytes::Rewritten);
    Ok((info, state.referred_locker(id)?))
}
