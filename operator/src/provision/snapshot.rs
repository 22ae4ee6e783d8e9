//! A LockerSnapshot's snapshot.

use berth_client::{Client, LockerInfo, SnapshotInfo};
use berth_types::limits::check_label;
use berth_units::show_size;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;

use super::{Namespace, locker_name_of, names, no_locker, of_tenant, require_filled};
use crate::problem::{Reason, Result, if_present};
use crate::resource::{LockerSnapshot, LockerSnapshotStatus};

/// What came of making sure that a resource has its snapshot.
pub struct Provided {
    /// The status, without its conditions.
    pub status: LockerSnapshotStatus,
    /// The snapshot did not exist before.
    pub created: bool,
}

/// The locker that has the snapshot, or is to have it. A snapshot that has been taken no longer
/// needs the Locker resource.
pub async fn locker_name(namespace: &impl Namespace, snapshot: &LockerSnapshot) -> Result<String> {
    match snapshot.taken_in() {
        Some(name) => Ok(name.to_owned()),
        None => locker_name_of(namespace, &snapshot.spec.locker).await,
    }
}

fn creation_time(info: &SnapshotInfo) -> MicroTime {
    MicroTime(Timestamp::from_millisecond(info.created_unix_ms as i64).unwrap_or_default())
}

/// The resource's snapshot in `locker`. Once it has had one, no other of the same name counts.
pub async fn find(
    client: &Client,
    locker: &LockerInfo,
    snapshot: &LockerSnapshot,
) -> Result<Option<SnapshotInfo>> {
    let name = snapshot.snapshot_name();
    let all = client.locker(&locker.name).snapshots().collect().await?;
    let named = all.into_iter().find(|info| info.name == name);
    Ok(named.filter(|info| snapshot.taken_at().is_none_or(|at| *at == creation_time(info))))
}

/// Takes the snapshot, unless the locker has it. One that has been lost is never taken again, as
/// that would have other contents.
pub async fn provide(
    client: &Client,
    namespace: &impl Namespace,
    snapshot: &LockerSnapshot,
) -> Result<Provided> {
    let name = snapshot.snapshot_name();
    check_label("a snapshot", &name)?;
    let locker_name = locker_name(namespace, snapshot).await?;
    let _names = names::lock(&[&locker_name]).await;
    let locker = of_tenant(client, &snapshot.tenant(), &locker_name).await?;
    let existing = match &locker {
        Some(locker) => {
            require_filled(locker)?;
            find(client, locker, snapshot).await?
        }
        None => None,
    };
    let created = existing.is_none();
    let info = match existing {
        Some(info) => info,
        None if snapshot.taken_at().is_some() => {
            return Err(Reason::SnapshotGone.because(format!(
                "snapshot {locker_name}@{name} is gone from Berth, and is not taken again: delete \
                 this resource"
            )));
        }
        None if locker.is_none() => return Err(no_locker(&snapshot.spec.locker)),
        None => client.locker(&locker_name).create_snapshot(&name).await?,
    };
    let status = LockerSnapshotStatus {
        locker_name: Some(locker_name),
        snapshot_name: Some(name),
        creation_time: Some(creation_time(&info)),
        objects: Some(info.objects as i64),
        size_bytes: Some(info.bytes as i64),
        size: Some(show_size(info.bytes)),
        ..Default::default()
    };
    Ok(Provided { status, created })
}

/// Deletes the snapshot that the resource held in this locker, if that is still there.
pub async fn delete(client: &Client, locker_name: &str, snapshot: &LockerSnapshot) -> Result<()> {
    let _names = names::lock(&[locker_name]).await;
    let Some(locker) = of_tenant(client, &snapshot.tenant(), locker_name).await? else {
        return Ok(());
    };
    require_filled(&locker)?;
    if let Some(info) = find(client, &locker, snapshot).await? {
        if_present(client.locker(locker_name).delete_snapshot(&info.name).await)?;
    }
    Ok(())
}
