//! The functions that are attached to the root, lockers, lists and objects.

use std::mem::discriminant;

use berth_types::attribute::Target;
use berth_types::collection::CollectionKind;
use berth_types::error::require;
use berth_types::function::{
    Attachment, Call, Scope, Step, Trigger, attachment, check_args, parse_reference,
};
use berth_types::key::Permission::{self, FunExe, GetAttr, SetAttr};
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::{ErrorKind, Result};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::function::bare;
use super::object::Object;
use super::{Locker, State, table};

/// Lockers and lists take their ids from one series, which starts after this.
const ROOT: u64 = 0;

#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Attached {
    #[n(0)] pub call: Call,
    #[n(1)] pub trigger: Trigger,
    /// Its scope, if it is a built-in.
    #[n(2)] pub built_in: Option<Scope>,
    #[n(3)] pub sealed: Option<ByteVec>,
}

impl Attached {
    pub fn name(&self) -> &str {
        bare(&self.call.function)
    }
}

/// Where a target's attachments are kept.
enum Holder {
    Root,
    Locker(Locker),
    List(Locker, u64),
    Object(Locker, String, Box<Object>),
}

impl State<'_> {
    /// The version that a call means now.
    pub fn resolve(&self, Attached { call, built_in, sealed, .. }: &Attached) -> Result<Step> {
        check_args(&call.args)?;
        let (name, args) = (parse_reference(&call.function)?.0.to_owned(), call.args.clone());
        let (code, scope, limits) = match built_in {
            Some(scope) => (None, *scope, Default::default()),
            None => {
                self.code(&call.function).map(|code| (Some(code.hash), code.scope, code.limits))?
            }
        };
        Ok(Step { name, code, scope, args, sealed: sealed.clone(), limits })
    }

    fn attached_to(&self, id: u64) -> Result<Vec<Attached>> {
        Ok(self.store.get(&table::attachments(id))?.unwrap_or_default())
    }

    pub fn attached_to_root(&self) -> Result<Vec<Attached>> {
        if self.globals.root_attaches { self.attached_to(ROOT) } else { Ok(Vec::new()) }
    }

    /// What runs on `trigger`: the object's own, its lists', its locker's and then the root's.
    pub(super) fn triggered(
        &self,
        locker: &Locker,
        object: Option<&Object>,
        trigger: Trigger,
    ) -> Result<Vec<Step>> {
        let mut all = object.and_then(|object| object.attached.clone()).unwrap_or_default();
        if locker.attaches {
            let mut lists: Vec<_> =
                object.iter().flat_map(|o| &o.lists).map(|(id, _)| id.0).collect();
            lists.sort();
            for id in lists.into_iter().chain([locker.id.0]) {
                all.extend(self.attached_to(id)?);
            }
        }
        if !locker.holds_functions() {
            all.extend(self.attached_to_root()?);
        }
        all.retain(|attached| attached.trigger == trigger);
        check_count("functions attached to one object", all.len(), CHAIN_MAX)?;
        let resolve = |attached: &Attached| {
            self.resolve(attached).map_err(|error| {
                error
                    .kind()
                    .because(format!("{} is attached {trigger}, but {error}", attached.name()))
            })
        };
        all.iter().map(resolve).collect()
    }

    fn holder(&self, caller: &Caller, target: Target, needed: &[Permission]) -> Result<Holder> {
        let enter = |name: &str| {
            let locker = self.enter(caller, name, &[])?;
            needed.iter().try_for_each(|one| caller.require(&locker, &[*one])).map(|()| locker)
        };
        Ok(match target {
            Target::Root => {
                caller.require_admin("use the root's functions").map(|()| Holder::Root)?
            }
            Target::Locker(name) => Holder::Locker(enter(&name)?),
            Target::Object(locker, name) => {
                let locker = enter(&locker)?;
                let object = self.existing(&locker, &name)?;
                Holder::Object(locker, name, object.into())
            }
            Target::Collection(list) if list.kind == CollectionKind::List => {
                let locker = enter(&list.locker)?;
                let id = self.collection(&locker, list.kind, &list.name)?.id;
                Holder::List(locker, id.0)
            }
            _ => {
                let message = "a function is attached to the root, a locker, a list or an object";
                return Err(ErrorKind::Invalid.because(message));
            }
        })
    }

    fn held(&self, holder: &Holder) -> Result<Vec<Attached>> {
        match holder {
            Holder::Root => self.attached_to(ROOT),
            Holder::Locker(locker) => self.attached_to(locker.id.0),
            Holder::List(_, id) => self.attached_to(*id),
            Holder::Object(.., object) => Ok(object.attached.clone().unwrap_or_default()),
        }
    }

    fn save_held(&mut self, holder: Holder, all: Vec<Attached>) -> Result<()> {
        let writes = all.iter().any(|attached| attached.trigger == Trigger::Write);
        let (mut locker, id) = match holder {
            Holder::Root => {
                self.globals.root_attaches = !all.is_empty();
                self.store.put(table::attachments(ROOT), &all);
                return Ok(());
            }
            Holder::Locker(locker) => (locker.clone(), Some(locker.id.0)),
            Holder::List(locker, id) => (locker, Some(id)),
            Holder::Object(locker, name, mut object) => {
                object.attached = (!all.is_empty()).then(|| all.clone());
                self.save_object(&locker, &name, &object);
                (locker, None)
            }
        };
        locker.require_ordinary()?;
        locker.attaches |= id.is_some();
        locker.chains_vary |= writes && id != Some(locker.id.0);
        self.save_locker(&locker);
        if let Some(id) = id {
            self.store.put(table::attachments(id), &all);
        }
        Ok(())
    }

    pub fn attachments(&self, caller: &Caller, target: Target) -> Result<Vec<Attachment>> {
        let all = self.held(&self.holder(caller, target, &[GetAttr])?)?;
        Ok(all.into_iter().map(|attached| attachment(attached.call, attached.trigger)).collect())
    }

    /// Adds `new` to those that are there, or with `alone` puts them in place of those. One of the
    /// same name and kind of trigger is replaced where it stands.
    pub(super) fn attach(
        &mut self,
        caller: &Caller,
        target: Target,
        new: Vec<Attached>,
        alone: bool,
    ) -> Result<()> {
        let holder = self.holder(caller, target, &[SetAttr, FunExe])?;
        let mut all = self.held(&holder)?;
        if alone {
            for old in std::mem::take(&mut all).iter().filter(|_| matches!(holder, Holder::Root)) {
                self.forget_monitor(old.name())?;
            }
        }
        new.into_iter().try_for_each(|new| self.add_attached(&holder, &mut all, new))?;
        self.save_held(holder, all)
    }

    fn add_attached(&self, holder: &Holder, all: &mut Vec<Attached>, new: Attached) -> Result<()> {
        if let (
            None,
            Holder::Locker(locker) | Holder::List(locker, _) | Holder::Object(locker, ..),
        ) = (new.built_in, holder)
        {
            self.require_tenant(locker, &new.call.function)?;
        }
        self.resolve(&new)?;
        match new.trigger {
            Trigger::Every(period) => require(
                matches!(holder, Holder::Root) && (1..=86_400).contains(&period.as_secs()),
                || "a monitor function is attached to the root, and runs every 1s to 24h".into(),
            )?,
            Trigger::Write => require(!new.call.args.iter().any(|arg| arg == "-d"), || {
                "leave out -d: a codec that is attached on write is undone on read by itself".into()
            })?,
            _ => {}
        }
        let same = |old: &&mut Attached| {
            old.name() == new.name() && discriminant(&old.trigger) == discriminant(&new.trigger)
        };
        match all.iter_mut().find(same) {
            Some(old) => *old = new,
            None => all.push(new),
        }
        check_count("functions attached to one thing", all.len(), CHAIN_MAX)
    }

    pub(super) fn detach(&mut self, caller: &Caller, target: Target, function: &str) -> Result<()> {
        let holder = self.holder(caller, target, &[SetAttr, FunExe])?;
        let (name, mut all) = (parse_reference(function)?.0, self.held(&holder)?);
        if all.extract_if(.., |attached| attached.name() == name).count() == 0 {
            return Err(ErrorKind::NotFound.because(format!("{name} is not attached there")));
        }
        if matches!(holder, Holder::Root) {
            self.forget_monitor(name)?;
        }
        self.save_held(holder, all)
    }
}
