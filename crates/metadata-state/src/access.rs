//! Who may do what.

use berth_types::id::LockerId;
use berth_types::key::Permission;
use berth_types::limits::check_label;
use berth_types::{Error, ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::key::KeyRecord;
use super::{Locker, State, table};

/// Any of these lets a key see names, sizes and members.
pub const LOOKERS: &[Permission] = &[Permission::Read, Permission::GetAttr];
/// Any of these lets a key make an object that does not exist.
pub const CREATORS: &[Permission] = &[Permission::Write, Permission::Create];
/// Any of these lets a key send bytes to the disks.
pub const WRITERS: &[Permission] = &[Permission::Write, Permission::Create, Permission::Append];

/// The holder of a key, who has proved it to the leader.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Encode, Decode)]
pub enum Principal {
    #[n(0)]
    Admin,
    #[n(1)]
    Key(#[n(0)] String),
}

/// A principal whose key has not been revoked.
pub enum Caller {
    Admin,
    Key(KeyRecord),
}

/// One error for a key that never was, a revoked key and a wrong secret.
pub fn unknown_key() -> Error {
    ErrorKind::Unauthenticated
        .because("the access key is unknown or revoked, or its secret is wrong")
}

impl Caller {
    pub fn require_admin(&self, action: &str) -> Result<()> {
        match self {
            Self::Admin => Ok(()),
            Self::Key(key) => Err(ErrorKind::Denied
                .because(format!("only the admin's key may {action}, and this is {}", key.name))),
        }
    }

    /// Whether it holds one of `any` there. An empty `any` asks only that it reach the locker.
    fn holds(&self, locker: LockerId, any: &[Permission]) -> bool {
        let Self::Key(key) = self else { return true };
        let mut grants = key.grants.iter().filter(|(id, _)| id.is_none_or(|id| id == locker));
        grants.any(|(_, held)| any.is_empty() || any.iter().any(|wanted| held.contains(*wanted)))
    }

    /// Requires one of `any`.
    pub fn require(&self, locker: &Locker, any: &[Permission]) -> Result<()> {
        if self.holds(locker.id, any) {
            return Ok(());
        }
        let wanted = any.iter().map(|permission| permission.as_str()).collect::<Vec<_>>();
        Err(ErrorKind::Denied.because(format!(
            "this needs the permission {} in locker {}, which the access key lacks",
            wanted.join(" or "),
            locker.info.name
        )))
    }
}

impl State<'_> {
    pub fn caller(&self, principal: &Principal) -> Result<Caller> {
        match principal {
            Principal::Admin => Ok(Caller::Admin),
            Principal::Key(id) => {
                self.store.get(&table::keys().bytes(id))?.map(Caller::Key).ok_or_else(unknown_key)
            }
        }
    }

    /// The locker of this name, if `caller` holds one of `any` in it. One that the caller has no
    /// grant in looks exactly like one that does not exist.
    pub fn enter(&self, caller: &Caller, name: &str, any: &[Permission]) -> Result<Locker> {
        check_label("a locker", name)?;
        let locker = self.store.get(&table::lockers().bytes(name))?;
        let locker = locker.filter(|locker| caller.holds(locker.id, &[])).ok_or_else(|| {
            ErrorKind::NoSuchLocker.because(format!(
                "there is no locker {name} for this access key: see `berth locker list`"
            ))
        })?;
        caller.require(&locker, any)?;
        Ok(locker)
    }
}
