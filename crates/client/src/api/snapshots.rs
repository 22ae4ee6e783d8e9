//! A locker's snapshots, and clones.

use std::time::Duration;

use berth_protocol::metadata::{change, listing};
use berth_types::limits::check_label;
use berth_types::locker::{LockerInfo, LockerOptions};
use berth_types::snapshot::{At, Difference, SnapshotInfo, ViewName};
use berth_types::{ErrorKind, Result};

use crate::{Client, Locker, Pages};

const POLL_MIN: Duration = Duration::from_millis(5);
const POLL_MAX: Duration = Duration::from_millis(200);

impl Locker {
    /// Takes a snapshot of its objects, tables, attributes, lists and maps. That copies nothing.
    /// The name has 1 to 63 lower-case letters, digits, `-` and `.`.
    pub async fn create_snapshot(&self, name: &str) -> Result<SnapshotInfo> {
        let locker = self.name.clone();
        self.cluster.change(change::CreateSnapshot { locker, name: name.into() }).await
    }

    /// Its snapshots, newest first.
    pub fn snapshots(&self) -> Pages<SnapshotInfo> {
        Pages::new(self.cluster.clone(), listing::Snapshots { locker: self.name.clone() })
    }

    /// One of its snapshots, as a locker that can only be read. Its name is `LOCKER@SNAPSHOT`,
    /// which [`Client::locker`] takes too.
    pub fn snapshot(&self, name: &str) -> Locker {
        let view = ViewName { locker: &self.name, at: At::Snapshot(name) };
        Locker { cluster: self.cluster.clone(), name: view.to_string() }
    }

    /// Deletes a snapshot. What only that held is freed in the background.
    pub async fn delete_snapshot(&self, name: &str) -> Result<()> {
        let locker = self.name.clone();
        self.cluster.change(change::DeleteSnapshot { locker, name: name.into() }).await
    }

    /// Puts the locker back to one of its snapshots, and returns once that is done. Other calls on
    /// the locker wait meanwhile. What has been written since is lost, unless versioning or another
    /// snapshot keeps it. Dropping this call does not stop a restore that has begun.
    pub async fn restore_snapshot(&self, name: &str) -> Result<LockerInfo> {
        let locker = self.name.clone();
        self.cluster.change(change::RestoreSnapshot { locker, name: name.into() }).await?;
        self.until_filled().await
    }

    /// How `later` differs from this. Each is one locker, or a snapshot of that locker.
    pub fn diff(&self, later: &Locker) -> Pages<Difference> {
        let listing = listing::Differences { from: self.name.clone(), to: later.name.clone() };
        Pages::new(self.cluster.clone(), listing)
    }

    /// Waits for a clone or a restore that has begun, however long it takes.
    async fn until_filled(&self) -> Result<LockerInfo> {
        let mut pause = POLL_MIN;
        loop {
            match self.info().await {
                Ok(info) if info.task.is_none() => return Ok(info),
                Ok(_) => tokio::time::sleep(pause).await,
                Err(error) if error.kind() == ErrorKind::NoSuchLocker => return Err(error),
                Err(error) => {
                    let name = &self.name;
                    let message = format!("locker {name} is being filled, or has been: {error}");
                    return Err(ErrorKind::OutcomeUnknown.because(message));
                }
            }
            pause = POLL_MAX.min(pause * 2);
        }
    }
}

impl Client {
    /// Creates the locker `name` with the contents of `source`, which is `LOCKER` or
    /// `LOCKER@SNAPSHOT`, and returns once it is filled. It shares the source's pieces, and outlives
    /// it. Dropping this call does not stop a clone that has begun.
    ///
    /// Unless `options` say otherwise, it has the source's replicas, stripe size, tier, quota, caps
    /// and owner. It has none of the source's old versions, locks or snapshots.
    pub async fn clone_locker(
        &self,
        source: &str,
        name: &str,
        options: LockerOptions,
    ) -> Result<LockerInfo> {
        check_label("a locker", name)?;
        let clone = change::CloneLocker { source: source.into(), name: name.into(), options };
        self.0.change(clone).await?;
        self.0.leases.forget(name);
        self.locker(name).until_filled().await
    }
}
