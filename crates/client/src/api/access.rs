//! Policies, public access and temporary keys.

use std::time::Duration;

use berth_protocol::metadata::change::{self, AccessEdit};
use berth_protocol::metadata::query::{self, AccessPart, Issued};
use berth_types::Result;
use berth_types::access::{AccessInfo, TemporaryKey, temporary_key};

use crate::{Client, Locker};

/// What a temporary key is to be.
#[derive(Clone, Debug)]
pub struct TemporaryKeyOptions(pub(super) query::Assume);

impl TemporaryKeyOptions {
    /// A key that lasts an hour, and may do all that its parent may in the lockers. The audit log
    /// shows `session` with its requests: up to 64 letters, digits and any of `_+=,.@-`.
    pub fn new(session: impl Into<String>) -> Self {
        Self(query::Assume {
            parent: None,
            session: session.into(),
            life_ms: 3_600_000,
            policy: None,
            identity: None,
        })
    }

    /// How long it lasts: from a second to 12 hours.
    pub fn life(self, life: Duration) -> Self {
        Self(query::Assume { life_ms: life.as_millis().try_into().unwrap_or(u64::MAX), ..self.0 })
    }

    /// Lets it do only what this policy allows too. The document has no `Principal`.
    pub fn policy(self, document: impl Into<String>) -> Self {
        Self(query::Assume { policy: Some(document.into()), ..self.0 })
    }

    /// Makes it from the key with this name, in place of the client's own. Only the admin may.
    pub fn parent(self, name: impl Into<String>) -> Self {
        Self(query::Assume { parent: Some(name.into()), ..self.0 })
    }
}

impl Client {
    /// Makes a key that ends by itself, and with its parent at the latest. It is stored nowhere. Use
    /// it with [`Config::temporary_key`](crate::Config::temporary_key), or with any S3 tool.
    pub async fn temporary_key(&self, options: TemporaryKeyOptions) -> Result<TemporaryKey> {
        Ok(self.take_issued(self.0.query(options.0).await?))
    }

    pub(super) fn take_issued(&self, issued: Issued) -> TemporaryKey {
        temporary_key(
            self.unmask(issued.id, issued.secret),
            issued.token,
            issued.expires_unix_ms,
            issued.parent,
        )
    }

    /// With `true`, nothing in the cluster is public and nothing can be made so. With `false`, what
    /// was public is so again. Only the admin may.
    pub async fn forbid_public_access(&self, forbid: bool) -> Result<()> {
        self.0.change(change::ForbidPublicAccess { forbid }).await
    }
}

impl Locker {
    /// Its policy's document, as it was given.
    pub async fn policy(&self) -> Result<Option<String>> {
        Ok(self.access(AccessPart::Policy).await?.policy)
    }

    /// Replaces its policy, or removes it. That needs every permission in it. The new one holds at
    /// once for new calls, and within 10 s for transfers that are under way.
    pub async fn set_policy(&self, document: Option<&str>) -> Result<()> {
        self.edit_access(AccessEdit::Policy(document.map(Into::into))).await
    }

    /// Whether its setting, its policy or its ACL lets anybody in just now. Single objects can be
    /// public even if this is false.
    pub async fn is_public(&self) -> Result<bool> {
        Ok(self.access(AccessPart::Status).await?.is_public)
    }

    pub(super) async fn access(&self, part: AccessPart) -> Result<AccessInfo> {
        match self.cluster.query(query::Access { locker: self.name.clone(), part }).await {
            // A leader of the first release has none of these settings.
            Err(error) if error.kind() == crate::ErrorKind::Unsupported => {
                self.info().await.map(|_| AccessInfo::default())
            }
            outcome => outcome,
        }
    }

    pub(super) async fn edit_access(&self, edit: AccessEdit) -> Result<()> {
        self.cluster.change(change::SetAccess { locker: self.name.clone(), edit }).await
    }
}
