//! A backup of a healed cluster, and what must be true once new metadata servers have restored it.

use std::time::Duration;

use berth_client::s3::{Browse, Entry, browse_uploads};
use berth_client::{Bytes, Client, ClusterStatus, Config, ErrorKind, Locker};
use tokio::time::sleep;

use super::wait::{
    Orphans, copies, is_repaired, is_whole, scrub, until, until_started, until_status,
};
use crate::form::LARGE_WORDS;
use crate::history::Answer;
use crate::workload::Upload;
use crate::{Coding, LOCKER, Violation, Workload};

/// The object whose multipart upload is unfinished in the backup.
const UNFINISHED: &str = "unfinished";
/// The object that is written after the backup, and so is lost. It has one piece.
const LOST: &str = "lost";
/// Longer than the leader waits before it drops an aborted upload's parts, or retries a merge.
const QUIET: Duration = Duration::from_secs(3);

/// A backup, and what the cluster held when it was taken.
pub struct Backup {
    file: Vec<u8>,
    /// The answers to a read of every object and its list.
    answers: Vec<Answer>,
    upload: Upload,
    uploaded: Bytes,
    lost_version: u64,
    /// The replicas or the shards of the lost object.
    lost_copies: u64,
}

/// Says which call failed. No call may, as the faults have stopped.
fn failed(what: &str) -> impl Fn(berth_client::Error) -> Violation {
    move |error| format!("cannot {what}: {error}")
}

/// Aborts the uploads that faults cut short. After a restore their parts would be left as orphans,
/// which the last check would take for a leak.
async fn abort_uploads(locker: &Locker) -> berth_client::Result<()> {
    let browse = Browse {
        locker: LOCKER.into(),
        prefix: String::new(),
        delimiter: String::new(),
        after: String::new(),
        limit: 1000,
    };
    for upload in browse_uploads(locker, browse, None).await?.items {
        Entry(&locker.object(upload.name)).abort_upload(upload.id).await?;
    }
    Ok(())
}

/// Scrubs until the disks hold only the copies that records name, and gives their number.
async fn until_all_is_freed(client: &Client, orphans: Orphans) -> Result<u64, Violation> {
    let attempt = async || {
        let named = scrub(client, orphans).await?.copies;
        let held = copies(&client.status().await.map_err(failed("get the status"))?);
        if held == named {
            Ok(named)
        } else {
            Err(format!("{held} copies, of which {named} are named"))
        }
    };
    until("all garbage is freed", attempt).await
}

/// Waits until no copy is being made or freed, and gives the number of copies. One scrub cannot
/// tell, as it still counts the pieces that a job is about to drop.
async fn until_settled(client: &Client) -> Result<u64, Violation> {
    let attempt = async || {
        let before = until_all_is_freed(client, Orphans::Count).await?;
        sleep(QUIET).await;
        until_status(client, "the data is safe", is_repaired).await?;
        let after = until_all_is_freed(client, Orphans::Count).await?;
        if before == after { Ok(after) } else { Err(format!("{before} copies became {after}")) }
    };
    until("the copies have settled", attempt).await
}

impl Backup {
    /// Backs a healed cluster up, and then makes changes that the restore will undo.
    pub async fn take(config: Config, workload: &Workload) -> Result<Self, Violation> {
        // A write leaves out a disk that still counts as slow, and repair would add its copy later.
        let none_is_slow = |status: &ClusterStatus| status.disks.iter().all(|disk| !disk.slow);
        let watcher = Client::connect(config.clone()).await.map_err(failed("connect"))?;
        until_status(&watcher, "no disk counts as slow", none_is_slow).await?;

        // A new client gets a new lease. One from the time of the faults may give a piece too few
        // or too many copies, and repair would then change that piece after the backup.
        let client = &Client::connect(config).await.map_err(failed("connect"))?;
        let locker = client.locker(LOCKER);
        abort_uploads(&locker).await.map_err(failed("abort the uploads"))?;
        // In a coded run, the lost object and the second part of the upload have shards.
        let large_words = if workload.coding() == Coding::On { LARGE_WORDS } else { 0 };
        let unfinished = locker.object(UNFINISHED);
        let uploaded = workload.payload(900 + large_words * 3 / 2).to_bytes();
        let upload = Upload::stage(&unfinished, uploaded.clone()).await;
        let upload = upload.map_err(failed("store parts"))?;

        // A restore drops the orders to free pieces, and would make orphans of those still waiting.
        let backed_up_copies = until_settled(client).await?;
        let answers = workload.check(&locker).await?;

        let mut file = Vec::new();
        client.backup(&mut file).await.map_err(failed("make a backup"))?;

        let lost = locker.object(LOST).put(workload.payload(100 + large_words).to_bytes()).await;
        let lost_version = lost.map_err(failed("write after the backup"))?.version;
        // The write needs only a majority, and repair makes up a copy that it left out.
        let lost_copies: u64 = workload.coding().last_form().disks().into();
        let has_every_copy = |status: &_| copies(status) == backed_up_copies + lost_copies;
        until_status(client, "the later write has every copy", has_every_copy).await?;
        Ok(Self { file, answers, upload, uploaded, lost_version, lost_copies })
    }

    /// Restores it into metadata servers that have started empty.
    pub async fn restore(&self, config: Config) -> Result<Client, Violation> {
        let client = until_started(config, 0).await?;
        client.restore(&self.file[..]).await.map_err(failed("restore"))?;
        Ok(client)
    }

    /// Once `disks` disks are back, all that the backup held reads as it did, also after the pieces
    /// that were written since have been found as orphans and freed.
    pub async fn check_restored(
        &self,
        client: &Client,
        workload: &Workload,
        disks: usize,
    ) -> Result<(), Violation> {
        let locker = client.locker(LOCKER);
        let is_back = |status: &_| is_whole(status, disks) && is_repaired(status);
        until_status(client, "the restored cluster is safe", is_back).await?;
        let report = scrub(client, Orphans::Count).await?;
        if report.orphans != self.lost_copies
            || report.damaged_copies + report.unreadable_objects > 0
        {
            return Err(format!("the lost object's copies are not all that is amiss: {report:?}"));
        }
        self.check_later_write_is_undone(&locker, workload).await?;
        self.check_upload_completes(&locker).await?;
        until_all_is_freed(client, Orphans::Free).await?;
        if workload.check(&locker).await? != self.answers {
            return Err("the restored objects and lists differ from those backed up".into());
        }
        Ok(())
    }

    /// The lost object is gone, and its version is not given out again.
    async fn check_later_write_is_undone(
        &self,
        locker: &Locker,
        workload: &Workload,
    ) -> Result<(), Violation> {
        let object = locker.object(LOST);
        let found = object.stat().await;
        if !found.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Err(format!("an object from after the backup is not absent: {found:?}"));
        }
        let written = object.put(workload.payload(100).to_bytes()).await;
        let version = written.map_err(failed("write after the restore"))?.version;
        if version <= self.lost_version {
            return Err(format!("version {version} is given out again after the restore"));
        }
        Ok(())
    }

    async fn check_upload_completes(&self, locker: &Locker) -> Result<(), Violation> {
        let object = locker.object(UNFINISHED);
        self.upload.complete(&object).await.map_err(failed("complete a restored upload"))?;
        if object.get().await.map_err(failed("read a restored upload"))? != self.uploaded {
            return Err("an upload from the backup has other bytes than its parts".into());
        }
        Ok(())
    }
}
