//! A FunctionObject's code.

use berth_auth::code::hash;
use berth_client::{Bytes, Client, ErrorKind, FunctionInfo};
use berth_types::function::{FUNCTIONS_LOCKER, SIGNATURE_ATTRIBUTE};
use berth_types::limits::{MODULE_MAX_BYTES, check_label};

use super::{Namespace, built_in, missing};
use crate::problem::{Reason, Result, if_present};
use crate::resource::{FunctionObject, FunctionObjectStatus};

async fn current(client: &Client, name: &str) -> Result<Option<FunctionInfo>> {
    let all = client.functions().list().collect().await?;
    Ok(all.into_iter().find(|function| function.name == name && function.current))
}

/// Adds the function unless the cluster has the same already. Returns the status, without its
/// conditions.
pub async fn provide(
    client: &Client,
    namespace: &impl Namespace,
    function: &FunctionObject,
) -> Result<FunctionObjectStatus> {
    let source = &function.spec.source;
    let name = function.added_name();
    if let (Some(name), None, None) = (&source.built_in, &source.config_map, &source.object) {
        return Ok(FunctionObjectStatus { function: Some(built_in(name)?), ..Default::default() });
    }
    check_label("a function, which is the namespace, a dot and the resource's name", &name)?;
    let options = function.options()?;
    let present = current(client, &name).await?;
    if present.as_ref().is_some_and(|present| present.tenant != options.tenant) {
        return Err(Reason::NameTaken
            .because(format!("the admin has added a function {name}: rename this resource")));
    }
    let attributes =
        if_present(client.locker(FUNCTIONS_LOCKER).object(&name).attributes().get().await)?;
    let signature = attributes.as_ref().and_then(|all| all.get(&SIGNATURE_ATTRIBUTE.into()));
    let signed_alike =
        signature == options.signature.map(hex::encode).as_ref().map(String::as_bytes);
    // Code whose signer is no longer trusted is added again, to show the refusal.
    let alike = present.filter(|present| {
        (present.scope, present.limits, present.signer.is_some())
            == (options.scope, options.limits, options.signature.is_some())
            && signed_alike
    });
    let last = function
        .status
        .as_ref()
        .filter(|last| last.hash.as_ref() == alike.as_ref().map(|alike| &alike.hash));
    let (code, source_version) =
        read(client, namespace, function, last.and_then(|last| last.source_version.as_deref()))
            .await?;
    let is_new =
        |code: &Bytes| alike.as_ref().is_none_or(|alike| alike.hash != hex::encode(*hash(code)));
    let added = match code.filter(is_new) {
        None => alike,
        Some(code) => {
            let outcome = client.functions().add_with(&name, code, options).await;
            outcome.map_err(|error| match error.kind() {
                ErrorKind::Invalid | ErrorKind::Denied => Reason::FunctionRefused.because(error),
                _ => error.into(),
            })?;
            current(client, &name).await?
        }
    };
    let (hash, signer) = added.map(|added| (added.hash, added.signer)).unzip();
    Ok(FunctionObjectStatus {
        function: Some(name),
        hash,
        signer: signer.flatten(),
        source_version,
        ..Default::default()
    })
}

/// Reads the function's code, and the version of its source if that is an object. There is no code
/// if the object is still at the version `known`.
async fn read(
    client: &Client,
    namespace: &impl Namespace,
    function: &FunctionObject,
    known: Option<&str>,
) -> Result<(Option<Bytes>, Option<String>)> {
    let source = &function.spec.source;
    let at = match (&source.built_in, &source.config_map, &source.object) {
        (None, None, Some(at)) => at,
        (None, Some(at), None) => {
            let code = namespace.config_map(at).await?;
            let code = code
                .ok_or_else(|| missing(format!("ConfigMap {} with the key {}", at.name, at.key)))?;
            return Ok((Some(code.into()), None));
        }
        _ => {
            return Err(Reason::InvalidSpec
                .because("source: give exactly one of builtIn, configMap and object"));
        }
    };
    let absent = || missing(format!("Locker {} that holds an object {:?}", at.locker, at.name));
    let resource = namespace.locker(&at.locker).await?.ok_or_else(absent)?;
    let locker = client.locker(resource.locker_name());
    // A Locker may name a locker that it does not hold.
    if_present(locker.info().await)?
        .filter(|info| info.owner == Some(resource.owner()))
        .ok_or_else(absent)?;
    let mut reader = if_present(locker.object(&at.name).open(..).await)?.ok_or_else(absent)?;
    let version = format!("{}/{}@{}", locker.name(), at.name, reader.info().version);
    if known == Some(&version) {
        return Ok((None, Some(version)));
    }
    let mut code = Vec::new();
    while let Some(bytes) = reader.next_bytes().await? {
        if code.len() + bytes.len() > MODULE_MAX_BYTES {
            return Err(Reason::FunctionRefused.because(format!("{:?} is over 16 MiB", at.name)));
        }
        code.extend_from_slice(&bytes);
    }
    Ok((Some(code.into()), Some(version)))
}

/// Removes the function. Versions that stored data needs stay in the cluster.
pub async fn release(client: &Client, function: &FunctionObject) -> Result<()> {
    let name = function.added_name();
    if current(client, &name)
        .await?
        .is_some_and(|present| present.tenant == Some(function.tenant()))
    {
        if_present(client.functions().remove(&name).await)?;
    }
    Ok(())
}
