//! How the S3 gateway acts for its clients' keys. It may change in any release.

use berth_auth::secret::Secret;
pub use berth_protocol::metadata::{Origin, S3Request};
use berth_protocol::metadata::{admin, query};
use berth_types::checkup::Vitals;
use berth_types::tenant::{Payer, TenantId};

use crate::connection::Cache;
use crate::{
    AccessKey, AuditEvent, Client, Config, ErrorKind, Result, TemporaryKey, TemporaryKeyOptions,
};

/// Has all clients that are made from `config` share a cache of small reads.
pub fn with_cache(mut config: Config, capacity_bytes: usize) -> Config {
    config.cache = (capacity_bytes > 0).then(|| Cache::new(capacity_bytes).into());
    config
}

/// A key that the admin has looked up.
pub struct FoundKey {
    /// The name that the admin gave it.
    pub name: String,
    /// What its holder signs with.
    pub access: AccessKey,
    /// What the cluster knows it by. That differs if it was imported.
    pub generated: AccessKey,
}

/// The key with this name or id.
pub async fn look_up_key(admin: &Client, name_or_id: &str) -> Result<FoundKey> {
    let revealed = admin.reveal_key(name_or_id).await?;
    Ok(FoundKey { name: revealed.info.name, access: revealed.key, generated: revealed.generated })
}

/// The temporary key that has this token, and its session's name.
pub async fn redeem(admin: &Client, token: &str) -> Result<(TemporaryKey, String)> {
    let issued = admin.0.query(query::Redeem { token: token.into() }).await?;
    let session = issued.session.clone();
    Ok((admin.take_issued(issued), session))
}

/// Has the key be made only if its parent trusts `identity`, which the gateway has checked.
pub fn for_identity(mut options: TemporaryKeyOptions, identity: String) -> TemporaryKeyOptions {
    options.0.identity = Some(identity);
    options
}

/// A client for `key` that uses the connections of `admin`. It makes no call until it is used, and
/// the cluster holds it to that key's permissions. A temporary key has a `token`.
pub fn as_key(admin: &Client, key: &AccessKey, token: Option<String>) -> Result<Client> {
    let secret = Secret::parse("the secret access key", key.secret())?;
    Ok(Client(admin.0.on_behalf_of(key.id(), secret, token)))
}

/// A client of [`as_key`], for one request from `origin`.
pub fn with_origin(client: &Client, origin: Origin) -> Client {
    Client(client.0.with_origin(origin))
}

/// Who pays for the requests of `client` in `bucket`. A leader of format version 1 does not tell,
/// and then each key is a tenant of its own.
pub async fn payer(client: &Client, key_id: &str, bucket: &str) -> Result<Payer> {
    match client.0.query(query::WhoPays { locker: bucket.to_owned() }).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            Ok(Payer::tenant(TenantId::of_key(key_id)))
        }
        outcome => outcome,
    }
}

/// Tells the leader that a gateway runs this program, for `berth upgrade status` and `berth doctor`.
pub async fn announce(client: &Client, name: &str, address: &str, vitals: Vitals) -> Result<()> {
    let request = admin::AnnounceGateway {
        name: name.into(),
        address: address.into(),
        software: berth_types::version::Software::own(),
        vitals: Some(vitals),
    };
    client.0.administer(request).await
}

/// Gives the audit log the requests that the gateway has refused, and the count of those that it
/// had no room for.
pub async fn report_refusals(admin: &Client, events: Vec<AuditEvent>, dropped: u64) -> Result<()> {
    admin.0.administer(admin::ReportRefusals { events, dropped }).await
}
