//! Who may do what.

use berth_types::id::LockerId;
use berth_types::key::Permission;
use berth_types::limits::check_label;
use berth_types::snapshot::ViewName;
use berth_types::{Error, ErrorKind, Result};

use super::ClusterState;
use crate::keyspace::{KEYS, LOCKERS};
use crate::record::{KeyRecord, Locker, Principal};

/// Any of these lets a key see names, sizes and members.
pub const MAY_LOOK: &[Permission] = &[Permission::Read, Permission::GetAttr];
/// Any of these lets a key make an object that does not exist.
pub const MAY_CREATE: &[Permission] = &[Permission::Write, Permission::Create];
/// Any of these lets a key send bytes to the disks.
pub const MAY_SEND_BYTES: &[Permission] =
    &[Permission::Write, Permission::Create, Permission::Append];
/// Asks only that a key have some grant in the locker.
pub const ANY_GRANT: &[Permission] = &[];

/// A principal whose key has not been revoked.
pub enum Caller {
    Admin,
    Key(KeyRecord),
}

impl Caller {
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
        let mut grants = key.grants.iter().filter(|(id, _)| id.is_none() || *id == locker);
        grants.any(|(_, granted)| {
            any_of == ANY_GRANT || any_of.iter().any(|wanted| granted.contains(*wanted))
        })
    }

    /// Requires at least one of these permissions in `locker`.
    pub fn require(&self, locker: &Locker, any_of: &[Permission]) -> Result<()> {
        if self.holds(Some(locker.id), any_of) {
            return Ok(());
        }
        let wanted = any_of.iter().map(|permission| permission.as_str()).collect::<Vec<_>>();
        Err(ErrorKind::Denied.because(format!(
            "this needs the permission {} in locker {}, which the access key lacks",
            wanted.join(" or "),
            locker.name
        )))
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
            cluster.records.get(&KEYS.key(id))?.map(Caller::Key).ok_or_else(unknown_key)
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
