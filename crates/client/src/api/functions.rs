//! The calls on a cluster's functions, and on what they are attached to.

use std::sync::Arc;

use berth_auth::code::hash;
use berth_protocol::metadata::{change, listing, query};
use berth_types::attribute::{Attributes, Target};
use berth_types::function::{
    Attachment, Call, FUNCTIONS_LOCKER, FunctionInfo, FunctionLimits, SCOPE_ATTRIBUTE,
    SIGNATURE_ATTRIBUTE, Scope, Signer, TENANT_ATTRIBUTE, Trigger, parse_reference, write_limits,
};
use berth_types::limits::{MODULE_MAX_BYTES, check_count, check_label};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use super::object::changeable;
use crate::connection::Cluster;
use crate::{Locker, LockerOptions, Pages};

/// How a function is added, for [`Functions::add_with`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FunctionOptions {
    /// How its input may be split.
    pub scope: Scope,
    /// The Ed25519 signature of its code by a key that the cluster trusts.
    pub signature: Option<[u8; 64]>,
    /// What a run may take.
    pub limits: FunctionLimits,
    /// The only [tenant](crate::LockerInfo::owner) that may see and run it.
    pub tenant: Option<String>,
}

/// The cluster's added functions, from [`Client::functions`](crate::Client::functions). They are
/// the objects of the locker `berth.functions`, so changing them needs permissions there.
#[derive(Clone)]
pub struct Functions(Locker);

impl Functions {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self(Locker { cluster, name: FUNCTIONS_LOCKER.into() })
    }

    /// Adds a WASI command, or a new version of one, and returns its hash in hexadecimal.
    /// `signature` is the Ed25519 signature of `code` by a key that the cluster trusts.
    pub async fn add(
        &self,
        name: &str,
        code: impl Into<Bytes>,
        scope: Scope,
        signature: Option<[u8; 64]>,
    ) -> Result<String> {
        self.add_with(name, code, FunctionOptions { scope, signature, ..Default::default() }).await
    }

    /// As [`add`](Self::add), with limits or a tenant.
    pub async fn add_with(
        &self,
        name: &str,
        code: impl Into<Bytes>,
        options: FunctionOptions,
    ) -> Result<String> {
        let code = code.into();
        let FunctionOptions { scope, signature, limits, tenant } = options;
        check_label("a function", name)?;
        check_count("bytes in a function", code.len(), MODULE_MAX_BYTES)?;
        let mut attributes = Attributes::new().with(SCOPE_ATTRIBUTE, scope.to_string());
        if let Some(signature) = signature {
            attributes.insert(SIGNATURE_ATTRIBUTE, hex::encode(signature));
        }
        if let Some(tenant) = tenant {
            attributes.insert(TENANT_ATTRIBUTE, tenant.as_str());
        }
        write_limits(limits, &mut attributes);
        self.create_locker_if_missing().await?;
        self.0.object(name).put_with(code.clone(), attributes).await?;
        Ok(hex::encode(*hash(&code)))
    }

    /// Creates the locker that holds the functions, when the first one is added.
    async fn create_locker_if_missing(&self) -> Result<()> {
        if !self.0.info().await.is_err_and(|error| error.kind() == ErrorKind::NoSuchLocker) {
            return Ok(());
        }
        let create =
            change::CreateLocker { name: FUNCTIONS_LOCKER.into(), options: LockerOptions::new() };
        let Err(error) = self.0.cluster.change(create).await else { return Ok(()) };
        match error.kind() {
            ErrorKind::AlreadyExists => Ok(()),
            ErrorKind::Denied => Err(ErrorKind::Denied.because(format!(
                "adding a function needs the admin's key, or one with write and set-attr in \
                 locker {FUNCTIONS_LOCKER}"
            ))),
            _ => Err(error),
        }
    }

    /// Every version of every added function, by name, less those of other tenants.
    pub fn list(&self) -> Pages<FunctionInfo> {
        Pages::new(self.0.cluster.clone(), listing::Functions)
    }

    /// Removes every version of `NAME`, or the one of `NAME@HASH`. Returns how many of those are
    /// kept as `NAME@HASH` all the same, because some locker has been written through them.
    pub async fn remove(&self, function: &str) -> Result<u64> {
        let (name, digits) = parse_reference(function)?;
        let named = async || -> Result<Vec<FunctionInfo>> {
            let mut all = self.list().collect().await?;
            all.retain(|info| info.name == name && info.hash.starts_with(digits.unwrap_or("")));
            Ok(all)
        };
        let versions = named().await?;
        match (versions.len(), digits) {
            (0, _) => {
                return Err(
                    ErrorKind::NotFound.because(format!("there is no added function {function}"))
                );
            }
            (2.., Some(_)) => {
                return Err(ErrorKind::Invalid
                    .because(format!("{function} fits two versions: give more digits")));
            }
            _ => {}
        }
        for FunctionInfo { current, hash, .. } in versions {
            let object =
                self.0.object(if current { name.to_owned() } else { format!("{name}@{hash}") });
            // A version that stored data needs is refused as `NotEmpty`, and stays.
            match object.delete().await {
                Err(error)
                    if !matches!(error.kind(), ErrorKind::NotEmpty | ErrorKind::NotFound) =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        Ok(named().await?.len() as u64)
    }

    /// Accepts code that this Ed25519 key has signed. It needs the admin's key.
    pub async fn trust(&self, name: &str, public_key: [u8; 32]) -> Result<()> {
        self.0
            .cluster
            .change(change::Trust { name: name.to_owned(), key: Some(public_key.into()) })
            .await
    }

    /// Stops accepting and running a key's code. What was stored through its codecs still reads.
    pub async fn distrust(&self, name: &str) -> Result<()> {
        self.0.cluster.change(change::Trust { name: name.to_owned(), key: None }).await
    }

    /// The trusted keys, by name.
    pub async fn signers(&self) -> Result<Vec<Signer>> {
        self.0.cluster.query(query::Signers).await
    }
}

/// The functions that are attached to the cluster's root, a locker, a list or an object.
///
/// An object's own run first, then its lists', its locker's and the root's, each in the order of
/// their attaching.
#[derive(Clone)]
pub struct Attachments {
    cluster: Arc<Cluster>,
    target: Target,
}

impl Attachments {
    pub(crate) fn new(cluster: Arc<Cluster>, target: Target) -> Self {
        Self { cluster, target }
    }

    /// All of them, in order.
    pub async fn get(&self) -> Result<Vec<Attachment>> {
        self.cluster.query(query::Attachments { target: self.target.clone() }).await
    }

    /// Attaches one at the end, or in place of one with the same name and trigger. Bytes that are
    /// stored already stay as they are. A built-in's `key=` is kept where no call can read it.
    pub async fn attach(&self, call: Call, trigger: Trigger) -> Result<()> {
        let target = changeable(&self.target)?;
        let calls = vec![(call, trigger)];
        self.cluster.change(change::Attach { target, calls, alone: false }).await
    }

    /// Attaches these in place of all others, in one step.
    pub async fn replace(&self, calls: impl IntoIterator<Item = (Call, Trigger)>) -> Result<()> {
        let target = changeable(&self.target)?;
        let calls = calls.into_iter().collect();
        self.cluster.change(change::Attach { target, calls, alone: true }).await
    }

    /// Detaches the function of this name. What was stored through it still reads.
    pub async fn detach(&self, function: &str) -> Result<()> {
        self.cluster
            .change(change::Detach {
                target: changeable(&self.target)?,
                function: function.to_owned(),
            })
            .await
    }
}
