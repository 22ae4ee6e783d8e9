//! A Locker's locker, settings, functions and key.

use std::collections::{BTreeMap, BTreeSet};

use berth_client::LockerOptions;
use berth_client::{AccessKey, Call, Client, ErrorKind, LockerInfo, Trigger};
use berth_types::function::FUNCTIONS_LOCKER;
use berth_types::locker::configure;
use kube::ResourceExt;

use super::access::Access;
use super::{Namespace, built_in, clone, history, key, missing, names, require_filled};
use crate::problem::{Problem, Reason, Result, if_present};
use crate::resource::{AttachedFunction, DeletionPolicy, Locker, Setting, SpecOptions};

/// What came of making a locker match its resource.
pub struct Provided {
    pub info: LockerInfo,
    /// The locker did not exist before.
    pub created: bool,
    /// Whether the disks carry its schemes. If not, it stores its data as it did before.
    pub carried: Result<()>,
    /// Whether its reservation is granted in full.
    pub reserved: Result<()>,
    /// Whether its functions are attached.
    pub attached: Result<()>,
    /// Whether it has the versioning, lock, schedule and lifecycle that the spec names.
    pub history: Result<()>,
    /// Whether it has the encryption, audit, policy, public access and service accounts that the
    /// spec names.
    pub access: Result<()>,
    /// The settings whose values came from the spec.
    pub managed: BTreeSet<Setting>,
    /// Its access key. A new locker gets none until its functions, history, encryption, audit and
    /// policy are in force, so that nothing is written without them.
    pub key: Option<AccessKey>,
    /// The role of that key.
    pub role_arn: String,
}

/// What AWS's tools need beside an endpoint and a key. Some read only one of the regions.
pub const AWS_DEFAULTS: [(&str, &str); 3] = [
    ("AWS_REGION", "us-east-1"),
    ("AWS_DEFAULT_REGION", "us-east-1"),
    ("AWS_EC2_METADATA_DISABLED", "true"),
];

/// What a program needs to use a locker: `shared`, which tells where the cluster is, and its own.
pub fn variables(
    shared: &BTreeMap<String, String>,
    locker: &str,
    key: &AccessKey,
) -> BTreeMap<String, String> {
    let own = [
        ("BERTH_LOCKER", locker),
        ("BERTH_ACCESS_KEY_ID", key.id()),
        ("BERTH_SECRET_ACCESS_KEY", key.secret()),
    ];
    let mut all = shared.clone();
    all.extend(own.map(|(name, value)| (name.to_owned(), value.to_owned())));
    if shared.contains_key("AWS_ENDPOINT_URL") {
        let own = [
            ("BUCKET_NAME", locker),
            ("AWS_ACCESS_KEY_ID", key.id()),
            ("AWS_SECRET_ACCESS_KEY", key.secret()),
        ];
        all.extend(
            own.iter()
                .chain(&AWS_DEFAULTS)
                .map(|(name, value)| (name.to_string(), value.to_string())),
        );
    }
    all
}

pub async fn provide(
    client: &Client,
    namespace: &impl Namespace,
    locker: &Locker,
) -> Result<Provided> {
    let name = locker.locker_name();
    let SpecOptions { basic, with_reservation, all } = locker.options()?;
    if name == FUNCTIONS_LOCKER {
        return Err(
            Reason::NameTaken.because(format!("{name} is the cluster's own: set spec.lockerName"))
        );
    }
    // A clone outlives its source, which is looked up only while there is no locker.
    let origin = match locker.source()? {
        Some(source) if if_present(client.locker(&name).info().await)?.is_none() => {
            Some(clone::origin(namespace, source).await?)
        }
        _ => None,
    };
    let origin_name = origin.as_ref().map_or(&name, |origin| &origin.locker_name);
    let _names = names::lock(&[&name, origin_name]).await;

    let existing = if_present(client.locker(&name).info().await)?;
    let created = existing.is_none();
    let first_options = unreserved(all.clone());
    let mut info = match (existing, &origin) {
        (Some(info), _) => claim(client, namespace, locker, info).await?,
        (None, Some(origin)) => {
            clone::begin(client, locker, origin, locker.history_options(first_options)?).await?
        }
        (None, None) if locker.spec.source.is_some() => {
            return Err(Reason::Failed.because(format!("locker {name} has just been deleted")));
        }
        (None, None) => {
            client.create_locker(&name, first_options).await.map_err(Problem::of_settings)?
        }
    };

    let mut managed = managed_settings(namespace, locker).await?;
    // A transition and a reservation refuse each other, so either may have to go before the other.
    let mut history = history::update(client, locker, &mut info, &mut managed).await;
    let mut carried = Ok(());
    let (mut info, reserved) = match update_settings(client, info.clone(), basic.clone(), all).await
    {
        Err(problem) if problem.reason == Reason::TooFewDisks => {
            carried = Err(problem);
            update_settings(client, info, basic, with_reservation).await?
        }
        updated => updated?,
    };
    if history.as_ref().is_err_and(|problem| problem.reason == Reason::InvalidSpec) {
        history = history::update(client, locker, &mut info, &mut managed).await;
    }
    let attached = match require_filled(&info) {
        Ok(()) => attach(client, namespace, locker).await,
        filling => filling,
    };
    let mut settings = Access { client, info: &mut info, managed: &mut managed };
    let mut access = settings.protect(locker).await;
    let is_protected = history.is_ok() && attached.is_ok() && access.is_ok();
    // A function may be what hides a part of each object from its readers.
    if is_protected {
        access = settings.open(locker).await;
    }
    let key = key::provide(client, locker, is_protected).await?;
    if let Some((key, _)) = &key {
        access = access.and(key::trust(client, locker, key).await);
        access = access.and(settings.follow_replaced_keys(locker).await);
    }
    // The answer to a change lacks the raw bytes and the bytes to convert. Only a query has them.
    if info.raw_bytes.is_none() {
        info = client.locker(&name).info().await.unwrap_or(info);
    }
    let key = key.map(|(_, key)| key);
    let role_arn = key::role_arn(locker);
    Ok(Provided {
        info,
        created,
        carried,
        reserved,
        attached,
        history,
        access,
        managed,
        key,
        role_arn,
    })
}

/// The settings whose values have come from the spec so far.
async fn managed_settings(
    namespace: &impl Namespace,
    locker: &Locker,
) -> Result<BTreeSet<Setting>> {
    let of = |locker: &Locker| {
        locker.status.as_ref().map(|status| status.managed_settings.clone()).unwrap_or_default()
    };
    let known = of(locker);
    if locker.spec.audit_reads != Some(true) || known.contains(&Setting::AuditReads) {
        return Ok(known);
    }
    // Only the status says that the spec began an audit, and `locker` may predate its last write.
    Ok(namespace.locker(&locker.name_any()).await?.as_ref().map_or(known, of))
}

/// Whether the resource asks for a clone, and `info` is a locker that was there before it. To take
/// that over would give other contents than the spec promises.
async fn predates_clone(client: &Client, locker: &Locker, info: &LockerInfo) -> Result<bool> {
    if locker.spec.source.is_none() || locker.is_bound() {
        return Ok(false);
    }
    let owner = locker.owner();
    if info.owner.as_ref() != Some(&owner) {
        return Ok(true);
    }
    // The operator may have stopped between the clone and the status.
    let asked_at = locker.metadata.creation_timestamp.as_ref();
    let is_older = asked_at.is_some_and(|at| (info.created_unix_ms as i64) < at.0.as_millisecond());
    // A resource that is restored from a backup has no status, but its key was never revoked.
    Ok(is_older && if_present(client.key(&key::name(&owner, &info.name)).await)?.is_none())
}

/// `options`, but with no floor of either kind.
fn unreserved(options: LockerOptions) -> LockerOptions {
    options.reservation(None).iops(None)
}

/// Takes over a locker that an earlier resource of this namespace left, and no other.
async fn claim(
    client: &Client,
    namespace: &impl Namespace,
    locker: &Locker,
    info: LockerInfo,
) -> Result<LockerInfo> {
    let name = &info.name;
    let owner = locker.owner();
    if info.tenant() == Some(&locker.tenant()) && predates_clone(client, locker, &info).await? {
        return Err(Reason::NameTaken.because(format!(
            "locker {name} exists, and a source fills only a new one: choose another name with \
             spec.lockerName, or take out spec.source to use it as it is"
        )));
    }
    let holder = match info.owner.as_deref().and_then(|other| other.split_once('/')) {
        _ if info.owner.as_ref() == Some(&owner) => return Ok(info),
        Some((tenant, other)) if tenant == locker.tenant() => {
            if namespace.locker(other).await?.is_none_or(|other| other.locker_name() != *name) {
                key::revoke(client, &format!("{tenant}/{other}"), name).await?;
                return Ok(client
                    .update_locker(name, LockerOptions::new().owner(Some(owner)))
                    .await?);
            }
            format!("is held by Locker {other}")
        }
        _ => "belongs to another namespace, or to none".to_owned(),
    };
    // The admin may have given the locker to another owner, so this resource's key must go.
    key::revoke(client, &owner, name).await?;
    Err(Reason::NameTaken
        .because(format!("locker {name} {holder}: choose another name with spec.lockerName")))
}

/// Gives the locker the settings `all`, and returns it with the outcome of its reservation. A
/// reservation that does not fit leaves the one before it in place.
async fn update_settings(
    client: &Client,
    mut info: LockerInfo,
    basic: LockerOptions,
    all: LockerOptions,
) -> Result<(LockerInfo, Result<()>)> {
    let differs = |info: &LockerInfo, options| {
        configure(info.clone(), options).is_ok_and(|wanted| wanted != *info)
    };
    // A spec that is valid by itself may conflict with a scheme that it does not name.
    if configure(info.clone(), &all)? != info {
        match client.update_locker(&info.name, all.clone()).await {
            Err(error) if error.kind() == ErrorKind::NoFreeSlots => {
                // Without a reservation in place, no other setting needs slots.
                let is_reserved = info.reservation.is_some() || info.iops.is_some();
                let rest = if is_reserved { basic } else { unreserved(all.clone()) };
                if differs(&info, &rest) {
                    info = client.update_locker(&info.name, rest.clone()).await?;
                }
                let message = format!("{error}. It is granted as soon as there is room");
                return Ok((info, Err(Reason::NoFreeSlots.because(message))));
            }
            updated => info = updated.map_err(Problem::of_settings)?,
        }
    }
    let reserved = info.degraded.as_ref().map_or(Ok(()), |why| Err(Reason::Degraded.because(why)));
    Ok((info, reserved))
}

/// The call and the trigger of one attached function, with its secret arguments read.
async fn call(namespace: &impl Namespace, attached: &AttachedFunction) -> Result<(Call, Trigger)> {
    let function = match (&attached.name, &attached.built_in) {
        (None, Some(name)) => built_in(name)?,
        (Some(name), None) => {
            let function = namespace.function(name).await?;
            let function = function.ok_or_else(|| missing(format!("FunctionObject {name}")))?;
            function
                .spec
                .source
                .built_in
                .as_deref()
                .map_or_else(|| Ok(function.added_name()), built_in)?
        }
        _ => {
            return Err(Reason::InvalidSpec
                .because("functions: give either name, for a FunctionObject, or builtIn"));
        }
    };
    let mut call = attached.args.iter().fold(Call::new(function), Call::arg);
    for arg in &attached.secret_args {
        let at = &arg.secret_key_ref;
        let what = format!("Secret {} with the key {}", at.name, at.key);
        let value = namespace.secret(at).await?.ok_or_else(|| missing(what.clone()))?;
        let value = String::from_utf8(value)
            .map_err(|_| Reason::InvalidSpec.because(format!("the {what} is not UTF-8 text")))?;
        call = call.secret_arg(format!(
            "{}{}",
            arg.prefix,
            value.trim_start_matches('\u{feff}').trim()
        ));
    }
    Ok((call, attached.trigger.into()))
}

/// Attaches all the functions of the spec, or changes nothing. So a cipher whose Secret has gone
/// stays attached.
async fn attach(client: &Client, namespace: &impl Namespace, locker: &Locker) -> Result<()> {
    let mut wanted = Vec::new();
    for attached in &locker.spec.functions {
        wanted.push(call(namespace, attached).await?);
    }
    let attachments = client.locker(locker.locker_name()).attachments();
    // Secret arguments cannot be read back to compare, and attaching the same again changes
    // nothing.
    if wanted.is_empty() && attachments.get().await?.is_empty() {
        return Ok(());
    }
    attachments.replace(wanted).await.map_err(|error| match error.kind() {
        ErrorKind::Invalid => Reason::FunctionRefused.because(error),
        _ => Problem::from(error),
    })
}

/// Follows the deletion policy, and revokes the key. A retained locker gives up its reservation,
/// which nobody could use, and is closed to those whom the spec let in. One that cannot be deleted
/// yet keeps its key, with which its tenant can still read it and lift a legal hold.
pub async fn release(client: &Client, locker: &Locker) -> Result<()> {
    let name = locker.locker_name();
    let _names = names::lock(&[&name]).await;
    let owner = locker.owner();
    let info = if_present(client.locker(&name).info().await)?;
    if let Some(mut info) = info.filter(|info| info.owner.as_ref() == Some(&owner))
        && !predates_clone(client, locker, &info).await?
    {
        match locker.spec.deletion_policy {
            DeletionPolicy::Delete => delete(client, &name).await?,
            DeletionPolicy::Retain => {
                history::stop_deleting(client, locker).await?;
                let managed = &mut locker.settings_from_spec();
                Access { client, info: &mut info, managed }.release(locker).await?;
                client.update_locker(&name, unreserved(LockerOptions::new())).await?;
            }
        }
    }
    key::revoke(client, &owner, &name).await
}

async fn delete(client: &Client, name: &str) -> Result<()> {
    client.force_delete_locker(name).await.map_err(|error| match error.kind() {
        ErrorKind::Locked => Reason::Locked.because(format!(
            "locker {name} has versions under a retention or a legal hold, and is deleted once \
             those have ended. To keep it and let this resource go, set spec.deletionPolicy to Retain"
        )),
        _ => error.into(),
    })
}
