//! A locker's versioning, object lock, snapshot schedule and lifecycle.
//!
//! S3 calls and the CLI set these too, so only what the spec names is changed. A setting that the
//! spec named before, and no longer does, is cleared once: rules that someone has taken out of a
//! manifest must not go on deleting.

use std::collections::BTreeSet;

use berth_client::{Client, ErrorKind, LockerInfo, LockerOptions};
use berth_types::locker::configure;

use super::require_filled;
use crate::problem::{Reason, Result};
use crate::resource::{Locker, Setting};

/// Makes the locker match the spec. `managed` has the settings whose values came from the spec. It
/// and `info` are kept true even if a step fails.
pub async fn update(
    client: &Client,
    locker: &Locker,
    info: &mut LockerInfo,
    managed: &mut BTreeSet<Setting>,
) -> Result<()> {
    require_filled(info)?;
    update_settings(client, locker, info, managed).await?;
    update_lifecycle(client, locker, info, managed).await
}

async fn update_settings(
    client: &Client,
    locker: &Locker,
    info: &mut LockerInfo,
    managed: &mut BTreeSet<Setting>,
) -> Result<()> {
    let spec = &locker.spec;
    if spec.object_lock == Some(false) && info.object_lock.is_some() {
        return Err(Reason::InvalidSpec.because(format!(
            "locker {} has object lock, which cannot be turned off: set spec.objectLock to true",
            info.name
        )));
    }
    let mut options = locker.history_options(Default::default())?;
    if spec.default_retention.is_none() && managed.contains(&Setting::DefaultRetention) {
        options = options.default_retention(None);
    }
    if spec.snapshot_schedule.is_none() && managed.contains(&Setting::SnapshotSchedule) {
        options = options.snapshot_schedule(None);
    }
    if configure(info.clone(), &options)? != *info {
        *info = client.update_locker(&info.name, options).await?;
    }
    Setting::DefaultRetention.mark(managed, spec.default_retention.is_some());
    Setting::SnapshotSchedule.mark(managed, spec.snapshot_schedule.is_some());
    Ok(())
}

async fn update_lifecycle(
    client: &Client,
    locker: &Locker,
    info: &mut LockerInfo,
    managed: &mut BTreeSet<Setting>,
) -> Result<()> {
    let wanted = match locker.lifecycle()? {
        Some(rules) => rules,
        None if managed.contains(&Setting::Lifecycle) => Vec::new(),
        None => return Ok(()),
    };
    let held = client.locker(&info.name);
    if held.lifecycle().await? != wanted {
        held.set_lifecycle(wanted).await.map_err(|error| match error.kind() {
            // The cluster lacks the tier of a transition.
            ErrorKind::TooFewDisks => Reason::InvalidSpec.because(error),
            _ => error.into(),
        })?;
        *info = held.info().await?;
    }
    Setting::Lifecycle.mark(managed, locker.spec.lifecycle.is_some());
    Ok(())
}

/// Ends what the spec had the cluster delete by itself, so that a retained locker stays as it is.
pub async fn stop_deleting(client: &Client, locker: &Locker) -> Result<()> {
    let name = locker.locker_name();
    let from_spec = locker.settings_from_spec();
    let info = client.locker(&name).info().await?;
    if from_spec.contains(&Setting::SnapshotSchedule) && info.snapshot_schedule.is_some() {
        client.update_locker(&name, LockerOptions::new().snapshot_schedule(None)).await?;
    }
    if from_spec.contains(&Setting::Lifecycle) && info.lifecycle_rules.is_some() {
        client.locker(&name).set_lifecycle(Vec::new()).await?;
    }
    Ok(())
}
