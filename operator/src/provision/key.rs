//! A Locker's access key, and the service accounts that may assume its role.

use berth_auth::code::hash;
use berth_client::{AccessKey, Client, Grant, KeyInfo, KeyOptions, Permissions};

use crate::problem::{Result, if_present};
use crate::resource::Locker;

const DIGEST_BYTES: usize = 12;

pub fn name(owner: &str, locker: &str) -> String {
    let digest = hash(format!("{owner}/{locker}").as_bytes());
    format!("{locker:.38}.{}", hex::encode(&digest[..DIGEST_BYTES]))
}

/// Whether `name` has the form of a Locker's key.
pub fn is_of_a_locker(name: &str) -> bool {
    let digest = name.rsplit_once('.').and_then(|(_, digest)| hex::decode(digest).ok());
    digest.is_some_and(|digest| digest.len() == DIGEST_BYTES)
}

fn name_of(locker: &Locker) -> String {
    name(&locker.owner(), &locker.locker_name())
}

/// It follows from the names alone, so it is the same in every cluster and for a replaced key.
pub fn role_arn(locker: &Locker) -> String {
    format!("arn:aws:iam::000000000000:role/{}", name_of(locker))
}

pub async fn revoke(client: &Client, owner: &str, locker: &str) -> Result<()> {
    let name = name(owner, locker);
    // Looking first keeps a resource that waits for its name out of the Raft log.
    if if_present(client.key(&name).await)?.is_some() {
        if_present(client.revoke_key(&name).await)?;
    }
    Ok(())
}

/// A policy can name only keys that exist, and a locker's key waits for its policy. So a key with no
/// grant holds the name meanwhile, for this policy or another Locker's. Nobody gets its secret.
pub async fn reserve_name(client: &Client, locker: &Locker) -> Result<()> {
    let name = name_of(locker);
    if if_present(client.key(&name).await)?.is_none() {
        client.create_key(&name, []).await?;
    }
    Ok(())
}

/// The locker's access key, which is created if it is missing and `may_create` is set.
pub async fn provide(
    client: &Client,
    locker: &Locker,
    may_create: bool,
) -> Result<Option<(KeyInfo, AccessKey)>> {
    let name = name_of(locker);
    let grant = Grant::locker(locker.locker_name(), Permissions::all());
    match if_present(client.key(&name).await)? {
        Some((info, key)) if info.grants == [grant.clone()] => return Ok(Some((info, key))),
        Some((info, _)) if info.grants.is_empty() && !may_create => {}
        // This key only holds the name, or is for an earlier locker of the same name.
        Some(_) => client.revoke_key(&name).await?,
        None => {}
    }
    if !may_create {
        return Ok(None);
    }
    client.create_key(&name, [grant]).await?;
    Ok(Some(client.key(&name).await?))
}

/// Makes `key` trust the spec's service accounts, and no other of that namespace. An identity of
/// another namespace or issuer can only be the admin's doing, and stays.
pub async fn trust(client: &Client, locker: &Locker, key: &KeyInfo) -> Result<()> {
    let prefix = locker.identity_prefix();
    let (own, others): (Vec<_>, Vec<_>) =
        key.identities.iter().cloned().partition(|identity| identity.starts_with(&prefix));
    let wanted = locker.identities()?;
    if own != wanted {
        let options = KeyOptions::new().identities(others.into_iter().chain(wanted));
        client.update_key(&key.name, options).await?;
    }
    Ok(())
}
