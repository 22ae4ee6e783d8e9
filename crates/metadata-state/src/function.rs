//! Added functions, their versions, and the keys that are trusted to sign them.
//!
//! A function is the object `NAME` in the functions' locker. When it is replaced, the old version
//! stays as the object `NAME@HASH`.

use berth_types::error::require;
use berth_types::function::{
    CodeHash, FUNCTIONS_LOCKER, FunctionInfo, FunctionLimits, PublicKey, Scope, Signer,
    TENANT_ATTRIBUTE, parse_reference,
};
use berth_types::limits::{SIGNERS_MAX, check_count, check_label};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::access::Caller;
use super::extents::Extent;
use super::object::Object;
use super::{Locker, State, table};

/// What the leader found in a function's bytes and attributes.
#[derive(Clone, Copy, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Code {
    #[n(0)] pub hash: CodeHash,
    #[n(1)] pub scope: Scope,
    #[n(2)] pub signer: Option<PublicKey>,
    #[n(3)] pub limits: FunctionLimits,
}

pub fn version_name(name: &str, hash: CodeHash) -> String {
    format!("{name}@{}", hex::encode(*hash))
}

/// The `NAME` of `NAME` or `NAME@HASH`.
pub fn bare(reference: &str) -> &str {
    reference.split_once('@').map_or(reference, |(name, _)| name)
}

fn no_function(reference: &str) -> berth_types::Error {
    ErrorKind::FunctionFailed
        .because(format!("there is no function {reference}: see `berth function list`"))
}

fn tenant_of(function: &Object) -> Option<String> {
    let tenant = function.attributes.get(&TENANT_ATTRIBUTE.into());
    tenant.map(|tenant| String::from_utf8_lossy(tenant).into_owned())
}

impl Locker {
    pub fn holds_functions(&self) -> bool {
        self.info.name == FUNCTIONS_LOCKER
    }

    /// Code is checked when it is put, so nothing else may change it.
    pub(super) fn require_ordinary(&self) -> Result<()> {
        require(!self.holds_functions(), || {
            format!(
                "locker {FUNCTIONS_LOCKER} holds the cluster's functions: its objects are put \
                 whole (16 MiB at most), read and deleted, and it takes no other change"
            )
        })
    }
}

impl State<'_> {
    pub(super) fn functions_locker(&self) -> Result<Option<Locker>> {
        self.store.get(&table::lockers().bytes(FUNCTIONS_LOCKER))
    }

    /// The version that `NAME` or `NAME@HASH` means.
    fn version(&self, reference: &str) -> Result<(Locker, Object, Code)> {
        let (name, digits) = parse_reference(reference)?;
        let absent = || no_function(reference);
        let locker = self.functions_locker()?.ok_or_else(absent)?;
        let mut found = Vec::from_iter(self.object(&locker, name)?);
        if let Some(digits) = digits {
            found.retain(|now| {
                now.code.is_some_and(|code| hex::encode(*code.hash).starts_with(digits))
            });
            let older = self.store.scan(&table::objects(locker.id).bytes(reference), &[], 2)?;
            found.extend(older.into_iter().map(|(_, object)| object));
        }
        require(found.len() < 2, || format!("{reference} fits two versions: give more digits"))?;
        let object = found.pop().ok_or_else(absent)?;
        let code = object.code.ok_or_else(absent)?;
        Ok((locker, object, code))
    }

    pub fn code(&self, reference: &str) -> Result<Code> {
        Ok(self.version(reference)?.2)
    }

    /// Another tenant's function looks, from `locker`, like one that does not exist.
    pub fn require_tenant(&self, locker: &Locker, reference: &str) -> Result<()> {
        match tenant_of(&self.version(reference)?.1) {
            Some(tenant) if locker.info.tenant() != Some(&tenant) => Err(no_function(reference)),
            _ => Ok(()),
        }
    }

    /// Where one version's bytes are.
    pub fn code_extents(&self, name: &str, hash: CodeHash) -> Result<(Locker, Vec<Extent>)> {
        let (locker, object, _) = self.version(&version_name(name, hash))?;
        Ok((locker, self.extents(&object.layout, 0..object.size, usize::MAX)?))
    }

    pub(super) fn function_info(&self, name: &str, object: &Object) -> Result<FunctionInfo> {
        let mut info = FunctionInfo::default();
        (info.name, info.current) = (bare(name).into(), bare(name) == name);
        (info.size, info.added_unix_ms) = (object.size, object.modified_unix_ms);
        if let Some(code) = object.code {
            (info.hash, info.scope) = (hex::encode(*code.hash), code.scope);
            (info.limits, info.tenant) = (code.limits, tenant_of(object));
            info.signer = self.signer_of(&code)?;
        }
        Ok(info)
    }

    /// Before `new` is put as `name`: keeps the old version, and leaves `old` empty if it did.
    pub(super) fn make_way(
        &mut self,
        locker: &mut Locker,
        name: &str,
        old: Option<&mut Object>,
        new: CodeHash,
    ) -> Result<()> {
        let twin = version_name(name, new);
        if let Some(object) = self.object(locker, &twin)? {
            self.remove_object(locker, &twin, Object { code: None, ..object })?;
        }
        match old.filter(|old| old.code.is_some_and(|code| code.hash != new)) {
            Some(old) => self.archive(locker, name, old),
            None => Ok(()),
        }
    }

    /// Before an object is deleted: code that stored pieces need to be read is never lost.
    pub(super) fn spare_codec(
        &mut self,
        locker: &mut Locker,
        name: &str,
        object: &mut Object,
    ) -> Result<()> {
        let Some(code) = object.code else { return Ok(()) };
        let version = version_name(bare(name), code.hash);
        match self.store.scan(&table::pins(&version), &[], 1)?.is_empty() {
            true => Ok(()),
            false if version != name => self.archive(locker, name, object),
            false => Err(ErrorKind::NotEmpty.because(format!(
                "{name} is kept for as long as the lockers that were written through it"
            ))),
        }
    }

    fn archive(&mut self, locker: &mut Locker, name: &str, object: &mut Object) -> Result<()> {
        let Some(code) = object.code else { return Ok(()) };
        let layout = std::mem::replace(&mut object.layout, self.new_layout());
        let attributes = object.attributes.clone();
        let kept = Object {
            layout,
            attributes,
            lists: Vec::new(),
            attached: None,
            digest: None,
            labels: None,
            schema: None,
            ..*object
        };
        locker.info.objects += 1;
        self.save_object(locker, &version_name(name, code.hash), &kept);
        Ok(())
    }

    pub fn signers(&self) -> Result<Vec<Signer>> {
        let signers = self.store.scan(&table::signers(), &[], SIGNERS_MAX + 1)?;
        let signers = signers.into_iter().map(|(name, key)| {
            let mut signer = Signer::default();
            (signer.name, signer.public_key) = (name.text(), *key);
            signer
        });
        Ok(signers.collect())
    }

    /// The name of the key that signed `code`, if that is still trusted.
    pub fn signer_of(&self, code: &Code) -> Result<Option<String>> {
        let Some(key) = code.signer else { return Ok(None) };
        let mut signers = self.signers()?.into_iter();
        Ok(signers.find(|signer| signer.public_key == *key).map(|signer| signer.name))
    }

    pub(super) fn trust(
        &mut self,
        caller: &Caller,
        name: &str,
        key: Option<PublicKey>,
    ) -> Result<()> {
        caller.require_admin("choose whose code is trusted")?;
        check_label("a signer", name)?;
        let record = table::signers().bytes(name);
        match (key, self.store.get(&record)?) {
            (Some(key), Some(old)) if key != old => {
                let message =
                    format!("{name} names another key: choose a new name, or remove that");
                return Err(ErrorKind::AlreadyExists.because(message));
            }
            (Some(key), _) => self.store.put(record, &key),
            (None, Some(_)) => self.store.delete(record),
            (None, None) => {
                return Err(ErrorKind::NotFound.because(format!("no signer {name} is trusted")));
            }
        }
        check_count("trusted signers", self.signers()?.len(), SIGNERS_MAX)
    }
}
