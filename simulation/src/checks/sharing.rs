//! What must be true of snapshots, clones and copies after the faults.

use berth_client::Client;

use super::wait::{Orphans, is_repaired, scrub, until, until_status};
use crate::Violation;
use crate::workload::{Archive, LOCKER};

/// The archive is whole, also after a scrub has freed whatever it takes for orphans.
pub async fn check_archive(client: &Client, archive: &Archive) -> Result<(), Violation> {
    let report = scrub(client, Orphans::Free).await?;
    if report.unreadable_objects > 0 {
        return Err(format!("shared data is lost: {report:?}"));
    }
    archive.check(client).await
}

/// The clones outlive the locker that they came from.
pub async fn check_clones_outlive_source(
    client: &Client,
    archive: Archive,
) -> Result<(), Violation> {
    until("the source is deleted", async || client.force_delete_locker(LOCKER).await).await?;
    until_status(client, "the clones are safe", is_repaired).await?;
    check_archive(client, &archive.only_clones()).await
}
