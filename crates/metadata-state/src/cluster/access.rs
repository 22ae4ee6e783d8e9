//! Who may do what, by a key's grants. The layer `policy` adds what a locker's policy allows, and
//! refuses what it denies.
//!
//! A check counts only a key's grants of whole lockers. A request that is about one object, or about
//! the names under one prefix, first asks for the caller [`under`](Caller::under) that name. So a
//! request that forgets to is refused to a key with a prefix, and never shows it too much.

use std::borrow::Cow;
use std::sync::Arc;

use berth_policy::ADMIN;
use berth_types::id::LockerId;
use berth_types::key::{ANONYMOUS_NAME, Permission, Permissions};
use berth_types::limits::check_label;
use berth_types::snapshot::ViewName;
use berth_types::{Error, ErrorKind, Result};

use super::ClusterState;
use crate::keyspace::{KEYS, LOCKERS};
use crate::record::{KeyRecord, Locker, PrefixGrant, Principal};

/// Any of these lets a key see names, sizes and members.
pub const MAY_LOOK: &[Permission] = &[Permission::Read, Permission::GetAttr];
/// Any of these lets a key make an object that does not exist.
pub const MAY_CREATE: &[Permission] = &[Permission::Write, Permission::Create];
/// Any of these lets a key send bytes to the disks.
pub const MAY_SEND_BYTES: &[Permission] =
    &[Permission::Write, Permission::Create, Permission::Append];
/// Asks only that a key have some grant in the locker, even one of a prefix.
pub const ANY_GRANT: &[Permission] = &[];

/// How many of a key's prefixes a refusal names.
const NAMED_PREFIXES_MAX: usize = 3;

/// A principal whose key has not been revoked, and has not expired.
#[derive(Clone)]
pub enum Caller {
    Admin,
    Key(KeyCaller),
}

/// Any caller but the admin. A temporary key has its parent's record, and an anonymous caller one
/// with no grants.
#[derive(Clone)]
pub struct KeyCaller {
    record: Arc<KeyRecord>,
    /// What policies allow in this one request, each on the one object with that name.
    on_objects: Vec<(LockerId, String, Permissions)>,
    /// What counts as a grant of a whole locker in this one request.
    counted: Vec<(LockerId, Permissions)>,
    /// It has no grant in the locker, and is let in only because that is public.
    is_public: bool,
}

impl Caller {
    pub fn of_key(record: KeyRecord) -> Self {
        Self::Key(KeyCaller {
            record: record.into(),
            on_objects: Vec::new(),
            counted: Vec::new(),
            is_public: false,
        })
    }

    /// Its key's record, unless it is the admin.
    pub fn key(&self) -> Option<&KeyRecord> {
        match self {
            Self::Admin => None,
            Self::Key(key) => Some(&key.record),
        }
    }

    /// The name by which policies and the audit log know it.
    pub fn name(&self) -> &str {
        self.key().map_or(ADMIN, |key| &key.name)
    }

    /// Whether it is let in only because something is public.
    pub fn is_public(&self) -> bool {
        matches!(self, Self::Key(key) if key.is_public)
    }

    /// Whether its key has a grant in `locker`, whatever a policy allows.
    pub fn has_grant_in(&self, locker: LockerId) -> bool {
        self.key()
            .is_none_or(|key| key.all_grants().any(|(id, _)| id.is_none_or(|id| id == locker)))
    }

    /// Adds what a policy allows, on the object of this name or else in all of `locker`.
    pub(crate) fn allow(
        &mut self,
        locker: LockerId,
        name: Option<&str>,
        permissions: Permissions,
        is_public: bool,
    ) {
        let is_outsider = !self.has_grant_in(locker);
        let Self::Key(key) = self else { return };
        key.is_public |= is_public && is_outsider;
        match name {
            Some(name) => key.on_objects.push((locker, name.into(), permissions)),
            None => key.counted.push((locker, permissions)),
        }
    }

    /// The caller in a request that touches only names which start with `name`. Its grants of
    /// prefixes of that name then count as if they were of the whole locker.
    pub fn under(&self, name: &str) -> Cow<'_, Self> {
        self.counting(|prefix| name.starts_with(prefix), |object| object == name)
    }

    /// The caller in a request that touches no object, and only prepares one that will.
    pub fn under_any_prefix(&self) -> Cow<'_, Self> {
        self.counting(|_| true, |_| true)
    }

    fn counting(
        &self,
        prefix_counts: impl Fn(&str) -> bool,
        object_counts: impl Fn(&str) -> bool,
    ) -> Cow<'_, Self> {
        let Self::Key(key) = self else { return Cow::Borrowed(self) };
        let of_prefixes =
            key.record.prefix_grants().iter().filter(|grant| prefix_counts(&grant.prefix));
        let of_prefixes = of_prefixes.map(|grant| (grant.locker, grant.permissions));
        let of_objects = key.on_objects.iter().filter(|(_, name, _)| object_counts(name));
        let of_objects = of_objects.map(|(locker, _, permissions)| (*locker, *permissions));
        let mut more = of_prefixes.chain(of_objects).peekable();
        if more.peek().is_none() {
            return Cow::Borrowed(self);
        }
        let mut widened = key.clone();
        widened.counted.extend(more);
        Cow::Owned(Self::Key(widened))
    }

    /// All that it holds in `locker`.
    pub fn permissions(&self, locker: LockerId) -> Permissions {
        Permissions::all().iter().filter(|one| self.holds(Some(locker), &[*one])).collect()
    }

    /// Its key, if that has ever been allowed to create lockers.
    pub fn as_creator(&self) -> Option<&KeyRecord> {
        self.key().filter(|key| key.allowance.is_some())
    }

    pub fn require_admin(&self, action: &str) -> Result<()> {
        match self {
            Self::Admin => Ok(()),
            Self::Key(key) => Err(ErrorKind::Denied.because(format!(
                "only the admin's key may {action}, and this is {}",
                key.record.name
            ))),
        }
    }

    /// Whether it has every permission in all of `locker`, as its owner does.
    pub fn holds_all(&self, locker: LockerId) -> bool {
        self.permissions(locker) == Permissions::all()
    }

    /// Whether it has at least one of these permissions in `locker`. With no locker, only grants
    /// in all lockers count.
    pub fn holds(&self, locker: Option<LockerId>, any_of: &[Permission]) -> bool {
        let Self::Key(key) = self else { return true };
        let applies = |id: Option<LockerId>| id.is_none() || id == locker;
        let counted = key.counted.iter().map(|(id, granted)| (Some(*id), *granted));
        if any_of == ANY_GRANT {
            return key.record.all_grants().chain(counted).any(|(id, _)| applies(id));
        }
        key.record.locker_grants().chain(counted).any(|(id, granted)| {
            applies(id) && any_of.iter().any(|wanted| granted.contains(*wanted))
        })
    }

    /// Requires at least one of these permissions in `locker`.
    pub fn require(&self, locker: &Locker, any_of: &[Permission]) -> Result<()> {
        if self.holds(Some(locker.id), any_of) {
            return Ok(());
        }
        let wanted = any_of.iter().map(|permission| permission.as_str()).collect::<Vec<_>>();
        Err(ErrorKind::Denied.because(format!(
            "this needs the permission {} in locker {}, which the access key lacks{}",
            wanted.join(" or "),
            locker.name,
            self.prefixes_hint(locker.id, any_of)
        )))
    }

    /// The end of a refusal, which says where the key does have one of these permissions.
    fn prefixes_hint(&self, locker: LockerId, any_of: &[Permission]) -> String {
        let Some(key) = self.key() else { return String::new() };
        let helps = |grant: &&PrefixGrant| {
            grant.locker == locker
                && any_of.iter().any(|wanted| grant.permissions.contains(*wanted))
        };
        let grants = key.prefix_grants().iter().filter(helps).take(NAMED_PREFIXES_MAX);
        let prefixes: Vec<_> = grants.map(|grant| format!("{:?}", grant.prefix)).collect();
        if prefixes.is_empty() {
            return String::new();
        }
        format!(" here: it has that only for names that start with {}", prefixes.join(" or "))
    }
}

/// One error for a key that never was, a revoked key and a wrong secret.
pub fn unknown_key() -> Error {
    ErrorKind::Unauthenticated
        .because("the access key is unknown or revoked, or its secret is wrong")
}

pub fn temporary_key_expired() -> Error {
    ErrorKind::Unauthenticated.because("the temporary key has expired: get another")
}

/// The caller with its key's own grants. That is not yet the right to do anything in a locker: a
/// request gets its caller from `policy::decide`.
pub fn identify(cluster: &ClusterState, principal: &Principal) -> Result<Caller> {
    let now = cluster.both_clocks();
    if let Principal::Temporary { expires, .. } = principal
        && expires.has_come_by_either_clock(now)
    {
        return Err(temporary_key_expired());
    }
    let stand_in = |grants| {
        Caller::of_key(KeyRecord {
            name: stand_in_name(principal).into(),
            grants,
            ..KeyRecord::default()
        })
    };
    match principal {
        Principal::Admin => Ok(Caller::Admin),
        Principal::Anonymous => Ok(stand_in(Vec::new())),
        // It has the admin's rights in the lockers, and none over the cluster.
        Principal::Temporary { parent: None, .. } => Ok(stand_in(vec![(None, Permissions::all())])),
        Principal::Key(id) | Principal::Temporary { parent: Some(id), .. } => {
            let key = cluster.records.get(&KEYS.key(id))?.ok_or_else(unknown_key)?;
            if key.has_expired(now) {
                let message =
                    format!("the access key {} has expired: ask the admin for more time", key.name);
                return Err(ErrorKind::Unauthenticated.because(message));
            }
            Ok(Caller::of_key(key))
        }
    }
}

/// The name of a principal that has no key's record.
pub fn stand_in_name(principal: &Principal) -> &'static str {
    if *principal == Principal::Anonymous { ANONYMOUS_NAME } else { ADMIN }
}

/// One error for a locker that does not exist, and for one that the caller may not know of.
pub fn no_such_locker(name: &str) -> Error {
    ErrorKind::NoSuchLocker
        .because(format!("there is no locker {name} for this access key: see `berth locker list`"))
}

/// The locker of this name, if `caller` has at least one of these permissions in it. A locker in
/// which the caller has no grant looks exactly like one that does not exist.
pub fn authorize_locker(
    cluster: &ClusterState,
    caller: &Caller,
    name: &str,
    any_of: &[Permission],
) -> Result<Locker> {
    if name.contains('@') && cluster.globals.can_share() {
        ViewName::parse(name)?;
        let message = format!("{name} is in the past, and can only be read: copy or clone it");
        return Err(ErrorKind::Invalid.because(message));
    }
    check_label("a locker", name)?;
    let locker = cluster.records.get(&LOCKERS.key(name))?;
    let locker = locker
        .filter(|locker| caller.holds(Some(locker.id), ANY_GRANT))
        .ok_or_else(|| no_such_locker(name))?;
    caller.require(&locker, any_of)?;
    Ok(locker)
}
