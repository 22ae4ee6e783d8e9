//! Who may do what.
//!
//! A check counts only a key's grants of whole lockers. A request that is about one object, or about
//! the names under one prefix, first asks for the caller [`under`](Caller::under) that name. So a
//! request that forgets to is refused to a key with a prefix, and never shows it too much.

use std::borrow::Cow;

use berth_types::id::LockerId;
use berth_types::key::{Permission, Permissions};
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
#[allow(clippy::large_enum_variant, reason = "it lives for one request, on the stack")]
pub enum Caller {
    Admin,
    Key(KeyRecord),
}

impl Caller {
    /// The caller in a request that touches only names which start with `name`. Its grants of
    /// prefixes of that name then count as if they were of the whole locker.
    pub fn under(&self, name: &str) -> Cow<'_, Self> {
        self.with_prefixes(|prefix| name.starts_with(prefix))
    }

    /// The caller in a request that touches no object, and only prepares one that will.
    pub fn under_any_prefix(&self) -> Cow<'_, Self> {
        self.with_prefixes(|_| true)
    }

    fn with_prefixes(&self, counts: impl Fn(&str) -> bool) -> Cow<'_, Self> {
        match self {
            Self::Key(key) if !key.prefix_grants().is_empty() => {
                let counted = key.prefix_grants().iter().filter(|grant| counts(&grant.prefix));
                let mut widened = key.clone();
                widened.grants.extend(counted.map(|grant| (Some(grant.locker), grant.permissions)));
                Cow::Owned(Self::Key(widened))
            }
            _ => Cow::Borrowed(self),
        }
    }

    /// All that it holds in `locker`.
    pub fn permissions(&self, locker: LockerId) -> Permissions {
        Permissions::all().iter().filter(|one| self.holds(Some(locker), &[*one])).collect()
    }

    /// Its key, if that has ever been allowed to create lockers.
    pub fn as_creator(&self) -> Option<&KeyRecord> {
        match self {
            Self::Key(key) if key.allowance.is_some() => Some(key),
            _ => None,
        }
    }

    pub fn require_admin(&self, action: &str) -> Result<()> {
        match self {
            Self::Admin => Ok(()),
            Self::Key(key) => Err(ErrorKind::Denied
                .because(format!("only the admin's key may {action}, and this is {}", key.name))),
        }
    }

    /// Whether it has at least one of these permissions in `locker`. With no locker, only grants
    /// in all lockers count.
    pub fn holds(&self, locker: Option<LockerId>, any_of: &[Permission]) -> bool {
        let Self::Key(key) = self else { return true };
        let applies = |id: Option<LockerId>| id.is_none() || id == locker;
        if any_of == ANY_GRANT {
            return key.all_grants().any(|(id, _)| applies(id));
        }
        key.locker_grants().any(|(id, granted)| {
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
        let Self::Key(key) = self else { return String::new() };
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

pub fn caller(cluster: &ClusterState, principal: &Principal) -> Result<Caller> {
    match principal {
        Principal::Admin => Ok(Caller::Admin),
        Principal::Key(id) => {
            let key = cluster.records.get(&KEYS.key(id))?.ok_or_else(unknown_key)?;
            if key.has_expired(cluster.both_clocks()) {
                let message =
                    format!("the access key {} has expired: ask the admin for more time", key.name);
                return Err(ErrorKind::Unauthenticated.because(message));
            }
            Ok(Caller::Key(key))
        }
    }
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
    let locker =
        locker.filter(|locker| caller.holds(Some(locker.id), ANY_GRANT)).ok_or_else(|| {
            ErrorKind::NoSuchLocker.because(format!(
                "there is no locker {name} for this access key: see `berth locker list`"
            ))
        })?;
    caller.require(&locker, any_of)?;
    Ok(locker)
}
