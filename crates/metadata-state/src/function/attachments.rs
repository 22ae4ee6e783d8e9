//! The functions that are attached to the root, lockers, lists and objects.

use std::borrow::Cow;

use std::mem::discriminant;

use berth_protocol::metadata::change;
use berth_types::attribute::Target;
use berth_types::codec::encode;
use berth_types::collection::CollectionKind;
use berth_types::error::require;
use berth_types::function::{Attachment, Step, Trigger, attachment, parse_reference};
use berth_types::id::CollectionId;
use berth_types::key::Permission;
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::{ErrorKind, Result};

use super::catalog;
use crate::cluster::access::{ANY_GRANT, Caller};
use crate::cluster::{monitors, root};
use crate::keyspace::ATTACHMENTS;
use crate::locker::{LockerState, State, collections, edits, objects};
use crate::record::{Attached, Locker, Object};

/// Attaching or detaching needs all of these.
const TO_CHANGE: &[Permission] = &[Permission::SetAttr, Permission::FunExe];

/// What runs on `trigger`: the object's own functions, its lists', its locker's and the root's.
pub(crate) fn triggered(
    state: &LockerState,
    locker: &Locker,
    object: Option<&Object>,
    trigger: Trigger,
) -> Result<Vec<Step>> {
    let mut all = object.and_then(|object| object.attached.clone()).unwrap_or_default();
    if locker.usage.has_attachments {
        let mut lists: Vec<_> =
            object.iter().flat_map(|object| &object.lists).map(|(id, _)| id.0).collect();
        lists.sort();
        for id in lists.into_iter().chain([locker.id.0]) {
            all.extend(attached_to(state, id)?);
        }
    }
    if !locker.holds_functions() {
        all.extend(root::attached(state.cluster())?);
    }
    all.retain(|attached| attached.trigger == trigger);
    check_count("functions attached to one object", all.len(), CHAIN_MAX)?;
    let resolve = |attached: &Attached| {
        catalog::resolve(state, attached).map_err(|error| {
            error.kind().because(format!("{} is attached {trigger}, but {error}", attached.name()))
        })
    };
    all.iter().map(resolve).collect()
}

/// `id` is a locker's or a list's.
fn attached_to(state: &LockerState, id: u64) -> Result<Vec<Attached>> {
    Ok(state.get(&ATTACHMENTS.key(id))?.unwrap_or_default())
}

/// What is attached to `target` itself.
pub fn of_target(state: &LockerState, caller: &Caller, target: Target) -> Result<Vec<Attachment>> {
    let caller = &match &target {
        Target::Object(_, name) => caller.under(name),
        _ => Cow::Borrowed(caller),
    };
    let all = Holder::authorize(state, caller, target, &[Permission::GetAttr])?.load(state)?;
    Ok(all.into_iter().map(|attached| attachment(attached.call.into(), attached.trigger)).collect())
}

/// Checks that the caller may attach to `target`, and may use these added functions there. The
/// leader asks this before it spends anything on the calls. Gives the target's locker.
pub fn authorize_attach<'a>(
    state: &LockerState,
    caller: &Caller,
    target: Target,
    added: impl IntoIterator<Item = &'a str>,
) -> Result<Option<Locker>> {
    let holder = Holder::authorize(state, caller, target, TO_CHANGE)?;
    for function in added {
        match holder.locker() {
            Some(locker) => catalog::require_tenant(state, locker, function)?,
            None => drop(catalog::code(state, function)?),
        }
    }
    Ok(holder.locker().cloned())
}

/// Adds `new` to the calls that are there, or with `alone` puts them in place of those.
pub(crate) fn attach(
    state: &mut State,
    caller: &Caller,
    change::Attach { target, alone, .. }: change::Attach,
    new: Vec<Attached>,
) -> Result<()> {
    let holder = Holder::authorize(state.lockers(), caller, target, TO_CHANGE)?;
    let mut all = holder.load(state.lockers())?;
    let before = encode(&all);
    if alone {
        for old in all.drain(..) {
            holder.note_detached(state, old.name())?;
        }
    }
    for new in new {
        check_call(state.lockers(), &holder, &new)?;
        // A call of the same function with the same kind of trigger is replaced where it stands.
        let is_same = |old: &&mut Attached| {
            old.name() == new.name() && discriminant(&old.trigger) == discriminant(&new.trigger)
        };
        match all.iter_mut().find(is_same) {
            Some(old) => *old = new,
            None => all.push(new),
        }
        check_count("functions attached to one thing", all.len(), CHAIN_MAX)?;
    }
    // The operator cannot read secret arguments back, so it attaches them again and again.
    if encode(&all) == before {
        state.lockers_mut().note_unchanged();
    }
    holder.save(state, all)
}

fn check_call(state: &LockerState, holder: &Holder, new: &Attached) -> Result<()> {
    if let Some(locker) = holder.locker()
        && new.built_in.is_none()
    {
        catalog::require_tenant(state, locker, &new.call.function)?;
    }
    catalog::resolve(state, new)?;
    match new.trigger {
        Trigger::Every(period) => require(
            matches!(holder, Holder::Root) && (1..=86_400).contains(&period.as_secs()),
            || "a monitor function is attached to the root, and runs every 1s to 24h".into(),
        ),
        Trigger::Write => require(!new.call.args.iter().any(|arg| arg == "-d"), || {
            "leave out -d: a codec that is attached on write is undone on read by itself".into()
        }),
        _ => Ok(()),
    }
}

pub(crate) fn detach(
    state: &mut State,
    caller: &Caller,
    change::Detach { target, function }: change::Detach,
) -> Result<()> {
    let holder = Holder::authorize(state.lockers(), caller, target, TO_CHANGE)?;
    let (name, _) = parse_reference(&function)?;
    let mut all = holder.load(state.lockers())?;
    if all.extract_if(.., |attached| attached.name() == name).count() == 0 {
        return Err(ErrorKind::NotFound.because(format!("{name} is not attached there")));
    }
    holder.note_detached(state, name)?;
    holder.save(state, all)
}

/// Something that functions can be attached to.
enum Holder {
    Root,
    Locker(Locker),
    List(Locker, CollectionId),
    Object(Locker, String, Box<Object>),
}

impl Holder {
    /// Finds `target`, if the caller has all of these permissions there.
    fn authorize(
        state: &LockerState,
        caller: &Caller,
        target: Target,
        all_of: &[Permission],
    ) -> Result<Self> {
        let authorize_locker = |name: &str| -> Result<Locker> {
            let locker = state.authorize_locker(caller, name, ANY_GRANT)?;
            all_of.iter().try_for_each(|one| caller.require(&locker, &[*one]))?;
            Ok(locker)
        };
        match target {
            Target::Root => {
                caller.require_admin("use the root's functions")?;
                Ok(Self::Root)
            }
            Target::Locker(name) => Ok(Self::Locker(authorize_locker(&name)?)),
            Target::Object(locker, name) => {
                let locker = authorize_locker(&locker)?;
                let object = objects::existing(state, &locker, &name)?;
                Ok(Self::Object(locker, name, object.into()))
            }
            Target::Collection(list) if list.kind == CollectionKind::List => {
                let locker = authorize_locker(&list.locker)?;
                let id = collections::existing(state, &locker, list.kind, &list.name)?.id;
                Ok(Self::List(locker, id))
            }
            _ => {
                let message = "a function is attached to the root, a locker, a list or an object";
                Err(ErrorKind::Invalid.because(message))
            }
        }
    }

    fn locker(&self) -> Option<&Locker> {
        match self {
            Self::Root => None,
            Self::Locker(locker) | Self::List(locker, _) | Self::Object(locker, ..) => Some(locker),
        }
    }

    fn load(&self, state: &LockerState) -> Result<Vec<Attached>> {
        match self {
            Self::Root => root::attached(state.cluster()),
            Self::Locker(locker) => attached_to(state, locker.id.0),
            Self::List(_, id) => attached_to(state, id.0),
            Self::Object(.., object) => Ok(object.attached.clone().unwrap_or_default()),
        }
    }

    /// A function that leaves the root may have been a monitor, whose outputs go with it.
    fn note_detached(&self, state: &mut State, name: &str) -> Result<()> {
        match self {
            Self::Root => monitors::forget_outputs(state.cluster_mut(), name),
            _ => Ok(()),
        }
    }

    fn save(self, state: &mut State, all: Vec<Attached>) -> Result<()> {
        let on_write = all.iter().any(|attached| attached.trigger == Trigger::Write);
        let locker = match self {
            Self::Root => {
                root::set_attached(state.cluster_mut(), all);
                return Ok(());
            }
            Self::Locker(mut locker) => {
                state.lockers_mut().put(ATTACHMENTS.key(locker.id.0), &all);
                locker.usage.has_attachments = true;
                locker
            }
            Self::List(mut locker, id) => {
                state.lockers_mut().put(ATTACHMENTS.key(id.0), &all);
                collections::note_attachments(state.lockers_mut(), locker.id, id)?;
                locker.usage.has_attachments = true;
                locker.usage.chains_vary |= on_write;
                locker
            }
            Self::Object(mut locker, name, mut object) => {
                object.attached = (!all.is_empty()).then_some(all);
                objects::save(state.lockers_mut(), locker.id, &name, &object);
                locker.usage.chains_vary |= on_write;
                locker
            }
        };
        edits::require_data_locker(&locker)?;
        state.lockers_mut().seam().save_usage(&locker);
        Ok(())
    }
}
