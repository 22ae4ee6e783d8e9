//! The admin's calls on access keys.

use berth_auth::secret::MaskedSecret;
use berth_protocol::metadata::change::{ImportedKey, KeyEdit, KeyExpiry};
use berth_protocol::metadata::{change, listing, query};
use berth_types::key::{AccessKey, Grant, KeyInfo, LockerAllowance, check_imported};
use berth_types::{ErrorKind, Result};

use crate::{Client, Pages};

/// Settings for an access key. Those left out are absent from a new key, and keep their value when
/// a key is updated.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyOptions(KeyEdit);

impl KeyOptions {
    /// Options that set nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// What the key may do, in place of all its grants so far. It keeps the lockers that it has
    /// created.
    pub fn grants(self, grants: impl IntoIterator<Item = Grant>) -> Self {
        Self(KeyEdit { grants: Some(grants.into_iter().collect()), ..self.0 })
    }

    /// When the key stops working, in milliseconds since 1970, or `None` for never. A key that has
    /// expired works again if it is given a later time.
    pub fn expires_unix_ms(self, unix_ms: Option<u64>) -> Self {
        Self(KeyEdit {
            expiry: Some(unix_ms.map_or(KeyExpiry::Never, KeyExpiry::AtUnixMs)),
            ..self.0
        })
    }

    /// Lets the key create lockers. It has every permission in those, and may delete them.
    pub fn create_lockers(self, allowance: LockerAllowance) -> Self {
        Self(KeyEdit { allowance: Some(allowance), ..self.0 })
    }

    /// The web identities that may get a temporary key from this one, in place of all so far. Each
    /// is `ISSUER:SUBJECT`, with the name that the gateways have for the issuer. A `*` may end it.
    pub fn identities(self, identities: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(KeyEdit {
            identities: Some(identities.into_iter().map(Into::into).collect()),
            ..self.0
        })
    }
}

/// A key as the cluster shows it to the admin.
pub(crate) struct Revealed {
    pub info: KeyInfo,
    /// The id and the secret that its holder uses.
    pub key: AccessKey,
    /// Those that the cluster made for it. They are the same, unless the key was imported.
    pub generated: AccessKey,
}

impl Client {
    /// Creates an access key.
    pub async fn create_key(
        &self,
        name: &str,
        grants: impl IntoIterator<Item = Grant>,
    ) -> Result<AccessKey> {
        self.create_key_with(name, KeyOptions::new().grants(grants)).await
    }

    /// Creates an access key that may expire, or create lockers.
    pub async fn create_key_with(&self, name: &str, options: KeyOptions) -> Result<AccessKey> {
        let name = name.to_owned();
        let (id, masked) = match options.0 {
            KeyEdit { grants: Some(grants), expiry: None, allowance: None, identities: None }
                if grants.iter().all(|grant| grant.prefix().is_empty()) =>
            {
                self.0.change(change::CreateKey { name, grants }).await?
            }
            edit => self.0.change(change::CreateKeyV2 { name, edit, imported: None }).await?,
        };
        Ok(self.unmask(id, masked))
    }

    /// Creates an access key with an id and a secret from another store, so that the programs which
    /// have them need no new ones. A secret of fewer than 16 characters works only through S3.
    pub async fn import_key(&self, name: &str, key: &AccessKey, options: KeyOptions) -> Result<()> {
        check_imported(key)?;
        let sealed_secret = self.0.secret.seal_key(key).into();
        let imported = Some(ImportedKey { id: key.id().to_owned(), sealed_secret });
        let create = change::CreateKeyV2 { name: name.to_owned(), edit: options.0, imported };
        self.0.change(create).await.map(drop)
    }

    /// Changes the settings that `options` names, of the key with this name or id. New grants hold
    /// at once for new calls, and within 10 s for the capabilities that the key holds.
    pub async fn update_key(&self, name_or_id: &str, options: KeyOptions) -> Result<()> {
        self.0
            .change(change::UpdateKey { name_or_id: name_or_id.to_owned(), edit: options.0 })
            .await
    }

    /// The key with this name or id, and its secret.
    pub async fn key(&self, name_or_id: &str) -> Result<(KeyInfo, AccessKey)> {
        let Revealed { info, key, .. } = self.reveal_key(name_or_id).await?;
        Ok((info, key))
    }

    pub(crate) async fn reveal_key(&self, name_or_id: &str) -> Result<Revealed> {
        match self.0.query(query::Key { name_or_id: name_or_id.to_owned() }).await {
            Ok((info, masked)) => {
                let key = self.unmask(info.id.clone(), masked);
                Ok(Revealed { info, generated: key.clone(), key })
            }
            // That query has no room for an imported secret.
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                let query = query::ImportedKey { name_or_id: name_or_id.to_owned() };
                let (info, sealed_secret, generated_id, masked) = self.0.query(query).await?;
                let key = self.0.secret.unseal_key(&info.id, &sealed_secret)?;
                Ok(Revealed { info, key, generated: self.unmask(generated_id, masked) })
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn unmask(&self, id: String, masked: MaskedSecret) -> AccessKey {
        let secret = hex::encode(self.0.secret.mask(&id, *masked));
        AccessKey::new(id, secret)
    }

    /// The access keys, by name. The admin's is a setting of the servers, and is not among them.
    pub fn keys(&self) -> Pages<KeyInfo> {
        Pages::new(self.0.clone(), listing::Keys)
    }

    /// Revokes the key with this name or id: at once for new calls, and within 10 s for the
    /// capabilities that it holds.
    pub async fn revoke_key(&self, name_or_id: &str) -> Result<()> {
        self.0.change(change::RevokeKey { name_or_id: name_or_id.to_owned() }).await
    }

    /// Signs capabilities with a new key from now on, as the cluster does each hour by itself.
    /// Returns the key's generation.
    pub async fn rotate_capability_key(&self) -> Result<u64> {
        self.0.change(change::RotateCapabilityKey).await
    }
}
