//! A Locker's Secret.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Api, DeleteParams, PostParams};
use kube::{Resource, ResourceExt};

use crate::problem::{Reason, Result};
use crate::resource::Locker;

/// Names the Locker that wrote a Secret. An owner reference would not survive a restored backup.
const WRITER: &str = "berth.dev/locker";

fn is_of(secret: &Secret, locker: &Locker) -> bool {
    secret.annotations().get(WRITER) == locker.metadata.name.as_ref()
}

/// Writes a Locker's Secret, and deletes the one that it had under another name. Others' labels and
/// annotations stay, and a Secret that anyone else made is left alone.
pub async fn write(
    secrets: &Api<Secret>,
    locker: &Locker,
    variables: BTreeMap<String, String>,
) -> Result<()> {
    let name = locker.secret_name();
    let old = secrets.get_opt(&name).await?;
    if old.as_ref().is_some_and(|old| !is_of(old, locker)) {
        let message = format!(
            "a Secret {name} exists, and is not this Locker's: delete it, or set spec.secretName"
        );
        return Err(Reason::SecretTaken.because(message));
    }
    let mut new = old.clone().unwrap_or_default();
    new.metadata.name = Some(name.clone());
    new.metadata.owner_references = Some(locker.controller_owner_ref(&()).into_iter().collect());
    new.annotations_mut().insert(WRITER.into(), locker.name_any());
    new.data =
        Some(variables.into_iter().map(|(name, value)| (name, ByteString(value.into()))).collect());
    match old {
        None => _ = secrets.create(&PostParams::default(), &new).await?,
        Some(old) if old != new => _ = secrets.replace(&name, &PostParams::default(), &new).await?,
        Some(_) => {}
    }
    let before = locker.status.as_ref().and_then(|status| status.secret_name.as_ref());
    if let Some(before) = before.filter(|before| **before != name)
        && secrets.get_opt(before).await?.is_some_and(|secret| is_of(&secret, locker))
    {
        secrets.delete(before, &DeleteParams::default()).await?;
    }
    Ok(())
}
