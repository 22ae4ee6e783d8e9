//! Creates a Locker's locker from its source.

use std::time::Duration;

use berth_client::{Client, ErrorKind, LockerInfo, LockerOptions};

use super::{Namespace, locker_name_of, missing, no_locker, of_tenant, require_filled, snapshot};
use crate::problem::{Problem, Reason, Result};
use crate::resource::{Locker, LockerSnapshot, Source};

/// A clone that takes longer than this is left to fill, and looked at again later.
const FILL_PATIENCE: Duration = Duration::from_millis(500);

/// What a source names in Berth. Nothing is known yet of whose that is.
pub struct Origin {
    pub locker_name: String,
    /// The resource that the source names.
    resource: String,
    snapshot: Option<LockerSnapshot>,
}

pub async fn origin(namespace: &impl Namespace, source: Source<'_>) -> Result<Origin> {
    match source {
        Source::Locker(name) => {
            let locker_name = locker_name_of(namespace, name).await?;
            Ok(Origin { locker_name, resource: name.to_owned(), snapshot: None })
        }
        Source::Snapshot(name) => {
            let snapshot = namespace.snapshot(name).await?;
            let snapshot = snapshot.ok_or_else(|| missing(format!("LockerSnapshot {name}")))?;
            let locker_name = snapshot::locker_name(namespace, &snapshot).await?;
            Ok(Origin { locker_name, resource: name.to_owned(), snapshot: Some(snapshot) })
        }
    }
}

/// The origin as `LOCKER` or `LOCKER@SNAPSHOT`, if it exists and is the tenant's.
async fn checked(client: &Client, tenant: &str, origin: &Origin) -> Result<String> {
    let locker = of_tenant(client, tenant, &origin.locker_name).await?;
    locker.as_ref().map_or(Ok(()), require_filled)?;
    let Some(resource) = &origin.snapshot else {
        return Ok(locker.ok_or_else(|| no_locker(&origin.resource))?.name);
    };
    let absent = || missing(format!("LockerSnapshot {} that holds a snapshot", origin.resource));
    let locker = locker.ok_or_else(absent)?;
    let info = snapshot::find(client, &locker, resource).await?.ok_or_else(absent)?;
    Ok(format!("{}@{}", locker.name, info.name))
}

/// Returns once the clone exists, which may be before it is filled. The caller holds the locks of
/// both names.
pub async fn begin(
    client: &Client,
    locker: &Locker,
    origin: &Origin,
    options: LockerOptions,
) -> Result<LockerInfo> {
    let name = locker.locker_name();
    let source = checked(client, &locker.tenant(), origin).await?;
    let has_begun = async {
        loop {
            tokio::time::sleep(FILL_PATIENCE).await;
            let info = client.locker(&name).info().await.ok();
            if let Some(info) = info.filter(|info| info.owner == Some(locker.owner())) {
                return info;
            }
        }
    };
    tokio::select! {
        info = has_begun => Ok(info),
        filled = client.clone_locker(&source, &name, options) => filled.map_err(refusal),
    }
}

fn refusal(error: berth_client::Error) -> Problem {
    match error.kind() {
        ErrorKind::QuotaExceeded => {
            Reason::InvalidSpec.because(format!("the source does not fit: {error}"))
        }
        _ => Problem::of_settings(error),
    }
}
