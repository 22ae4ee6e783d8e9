//! The calls on a whole cluster.

use std::sync::Arc;

use berth_protocol::metadata::{admin, change, listing, query};
use berth_types::Result;
use berth_types::attribute::Target;
use berth_types::health::ScrubReport;
use berth_types::locker::{LockerInfo, LockerOptions, setting_of_version_2};
use berth_types::status::ClusterStatus;

use crate::connection::Cluster;
use crate::{Attachments, AttributePages, Config, Functions, Locker, Pages};

/// A connection to a cluster. Clones share it, so one serves a whole program.
///
/// Managing keys, the root's attributes and the cluster's status need the admin's key. So does
/// managing lockers, unless a key [may create its own](crate::KeyOptions::create_lockers).
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Cluster>);

impl Client {
    /// Connects, and proves the access key. Fails in 3 s if no endpoint accepts a connection.
    pub async fn connect(config: Config) -> Result<Self> {
        Cluster::connect(config).await.map(Self)
    }

    /// Gives up this client's unfinished writes, its clones' too, so that their space is freed now
    /// and not a minute after the program ends. Nothing that was answered depends on it.
    pub async fn close(self) {
        self.0.sessions.close().await;
    }

    /// The locker of this name. `LOCKER@SNAPSHOT` is a [snapshot](Locker::snapshot) of one.
    pub fn locker(&self, name: impl Into<String>) -> Locker {
        Locker { cluster: self.0.clone(), name: name.into() }
    }

    /// The lockers that this key may reach, by name.
    pub fn lockers(&self) -> Pages<LockerInfo> {
        Pages::new(self.0.clone(), listing::Lockers)
    }

    /// Creates a locker. Its name has 1 to 63 lower-case letters, digits, `-` and `.`.
    pub async fn create_locker(&self, name: &str, options: LockerOptions) -> Result<LockerInfo> {
        let create = change::CreateLocker { name: name.to_owned(), options };
        match setting_of_version_2(&create.options) {
            Some(_) => self.0.change(change::CreateLockerV2(create)).await,
            None => self.0.change(create).await,
        }
    }

    /// Changes the settings that `options` names. A quota holds at once, a reservation or limit
    /// within a second, and other clients write by the other settings within 10 s.
    ///
    /// A key with the permissions `obj-mgmt` and `write` may turn versioning on. With `remove` too,
    /// it may suspend that and change the default retention. The key that created the locker may
    /// also set its quota and its most objects. All else needs the admin's key.
    pub async fn update_locker(&self, name: &str, options: LockerOptions) -> Result<LockerInfo> {
        let update = change::UpdateLocker { name: name.to_owned(), options };
        let updated = match setting_of_version_2(&update.options) {
            Some(_) => self.0.change(change::UpdateLockerV2(update)).await,
            None => self.0.change(update).await,
        };
        self.0.leases.forget(name);
        updated
    }

    /// Deletes a locker that holds no object, list, map, old version or snapshot.
    pub async fn delete_locker(&self, name: &str) -> Result<()> {
        self.remove_locker(name, false).await
    }

    /// Deletes a locker and all that it holds. Its space is freed in the background. Fails
    /// with [`ErrorKind::Locked`](crate::ErrorKind::Locked) while any version in it is locked.
    pub async fn force_delete_locker(&self, name: &str) -> Result<()> {
        self.remove_locker(name, true).await
    }

    async fn remove_locker(&self, name: &str, force: bool) -> Result<()> {
        let deleted = self.0.change(change::DeleteLocker { name: name.to_owned(), force }).await;
        self.0.leases.forget(name);
        deleted
    }

    /// The attributes of the cluster's root.
    pub fn attributes(&self) -> AttributePages {
        AttributePages::new(self.0.clone(), Target::Root)
    }

    /// The functions that have been added, and the keys that may sign them.
    pub fn functions(&self) -> Functions {
        Functions::new(self.0.clone())
    }

    /// The functions attached to the cluster's root, which apply in every locker.
    pub fn attachments(&self) -> Attachments {
        Attachments::new(self.0.clone(), Target::Root)
    }

    /// The read-only pages of the disk with this [`id`](crate::DiskStatus::id).
    pub fn disk_attributes(&self, id: &str) -> AttributePages {
        AttributePages::new(self.0.clone(), Target::Disk(id.to_owned()))
    }

    /// Has a disk measure its speed again, within a second or two. Its load counts against the
    /// result, so choose a quiet time.
    pub async fn measure_disk(&self, id: &str) -> Result<()> {
        self.0.change(change::MeasureDisk { disk: id.to_owned() }).await
    }

    /// Starts to move every piece off a disk. It is done when [`status`](Self::status) shows none
    /// there.
    pub async fn drain_disk(&self, id: &str) -> Result<()> {
        self.0.change(change::DrainDisk { disk: id.to_owned(), drain: true }).await
    }

    /// Lets a draining disk take pieces again.
    pub async fn undrain_disk(&self, id: &str) -> Result<()> {
        self.0.change(change::DrainDisk { disk: id.to_owned(), drain: false }).await
    }

    /// Gives up a disk that is down: repair stops waiting for it, and a new one may take its place.
    pub async fn forget_disk(&self, id: &str) -> Result<()> {
        self.0.change(change::ForgetDisk { disk: id.to_owned() }).await
    }

    /// Starts to check every copy, in place of any scrub that is under way. Returns its number.
    pub async fn start_scrub(&self) -> Result<u64> {
        self.0.change(change::StartScrub { free_orphans: false }).await
    }

    /// As [`start_scrub`](Self::start_scrub), and frees the pieces that no record refers to. After
    /// a restore, those are all that was written since the backup.
    pub async fn start_scrub_freeing_orphans(&self) -> Result<u64> {
        self.0.change(change::StartScrub { free_orphans: true }).await
    }

    /// What the latest scrub has found so far.
    pub async fn scrub_report(&self) -> Result<ScrubReport> {
        self.0.query(query::Scrub).await
    }

    /// Adds the running, empty metadata server at `address`. It votes once it has caught up.
    pub async fn add_member(&self, address: &str) -> Result<()> {
        self.0.administer(admin::AddMember { address: address.to_owned() }).await
    }

    /// Removes a metadata server, unless too few of the rest are up.
    pub async fn remove_member(&self, address_or_id: &str) -> Result<()> {
        self.0.administer(admin::RemoveMember { address_or_id: address_or_id.to_owned() }).await
    }

    /// The state of the servers and disks.
    pub async fn status(&self) -> Result<ClusterStatus> {
        self.0.query(query::Status).await
    }
}
