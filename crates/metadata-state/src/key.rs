//! Access keys, and the generations of the key that signs capabilities.

use berth_types::error::require;
use berth_types::id::LockerId;
use berth_types::key::{Grant, KeyInfo, Permissions};
use berth_types::limits::{GRANTS_MAX, KEYS_MAX, check_count, check_label};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::garbage::Job;
use super::{State, table};

const ROTATE_AFTER_MS: u64 = 3_600_000;

/// An access key. Its secret is derived from its id, and stored nowhere.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct KeyRecord {
    #[n(0)] pub name: String,
    /// By id, so that a later locker of the same name is not covered. `None` is every locker.
    #[n(1)] pub grants: Vec<(Option<LockerId>, Permissions)>,
    #[n(2)] created_unix_ms: u64,
}

impl State<'_> {
    pub(super) fn create_key(
        &mut self,
        caller: &Caller,
        name: String,
        id: String,
        grants: Vec<Grant>,
    ) -> Result<String> {
        caller.require_admin("create keys")?;
        check_label("an access key", &name)?;
        check_count("grants", grants.len(), GRANTS_MAX)?;
        check_count("access keys", self.globals.keys as usize + 1, KEYS_MAX as usize)?;
        if self.store.get(&table::key_ids().bytes(&name))?.is_some() {
            let message = format!("there is a key named {name}: revoke it, or choose another name");
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        let mut record = KeyRecord { name, grants: Vec::new(), created_unix_ms: self.unix_ms };
        for grant in grants {
            require(!grant.permissions.is_empty(), || "a grant needs a permission".into())?;
            let locker = grant.locker.map(|name| self.enter(caller, &name, &[])).transpose()?;
            record.grants.push((locker.map(|locker| locker.id), grant.permissions));
        }
        self.store.put(table::key_ids().bytes(&record.name), &id);
        self.store.put(table::keys().bytes(&id), &record);
        self.globals.keys += 1;
        Ok(id)
    }

    fn find_key(&self, name_or_id: &str) -> Result<(String, KeyRecord)> {
        check_count("bytes in a key's name", name_or_id.len(), 63)?;
        let named = self.store.get(&table::key_ids().bytes(name_or_id))?;
        let id = named.unwrap_or_else(|| name_or_id.to_owned());
        let key = self.store.get(&table::keys().bytes(&id))?.ok_or_else(|| {
            ErrorKind::NotFound
                .because(format!("there is no key {name_or_id:?}: see `berth key list`"))
        })?;
        Ok((id, key))
    }

    pub fn key_named(&self, caller: &Caller, name_or_id: &str) -> Result<KeyInfo> {
        caller.require_admin("read a key's secret")?;
        self.key_info(self.find_key(name_or_id)?.0)
    }

    /// Capabilities do not name their holder, so all those of the key's lockers end. Other keys'
    /// clients fetch new ones.
    pub(super) fn revoke_key(&mut self, caller: &Caller, name_or_id: &str) -> Result<()> {
        caller.require_admin("revoke keys")?;
        let (id, key) = self.find_key(name_or_id)?;
        self.store.delete(table::keys().bytes(&id));
        self.store.delete(table::key_ids().bytes(&key.name));
        self.globals.keys -= 1;
        for (locker, _) in key.grants {
            match locker {
                None => self.globals.min_key_epoch = self.rotate_key(),
                Some(id) => {
                    if let Some(mut locker) = self.locker_by_id(id)? {
                        self.raise_policy_tag(&mut locker);
                        self.save_locker(&locker);
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn key_info(&self, id: String) -> Result<KeyInfo> {
        let key = self.store.referred(&table::keys().bytes(&id))?;
        let mut info = KeyInfo::default();
        (info.name, info.id, info.created_unix_ms) = (key.name, id, key.created_unix_ms);
        for (locker, permissions) in key.grants {
            info.grants.extend(match locker {
                None => Some(Grant::every_locker(permissions)),
                Some(id) => {
                    let name = self.store.get(&table::locker_name(id))?;
                    name.map(|name| Grant::locker(name, permissions))
                }
            });
        }
        Ok(info)
    }

    /// The old key stays good until all that it signed has expired.
    pub(super) fn rotate_key(&mut self) -> u64 {
        self.globals.key_epoch += 1;
        self.globals.key_rotated = self.globals.now;
        self.schedule(self.globals.writes_end(), &Job::RetireKeysBelow(self.globals.key_epoch));
        self.globals.key_epoch
    }

    pub(super) fn rotate_key_if_due(&mut self) {
        if self.globals.now >= self.globals.key_rotated.plus_ms(ROTATE_AFTER_MS) {
            self.rotate_key();
        }
    }
}
