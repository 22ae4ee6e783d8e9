//! The record of the latest scrub. The leader does the work, and saves its progress here.

use berth_protocol::metadata::change;
use berth_types::id::{DiskId, PieceId};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use super::access::Caller;
use super::{ClusterState, jobs};
use crate::keyspace::SCRUB;
use crate::record::{Garbage, Job, Scrub, StoredScrubReport};

pub fn latest(cluster: &ClusterState) -> Result<Scrub> {
    Ok(cluster.records.get(&SCRUB.key())?.unwrap_or_default())
}

/// The report of the scrub with this number, if it is still under way.
pub fn require_running(cluster: &ClusterState, number: u64) -> Result<StoredScrubReport> {
    let report = latest(cluster)?.report;
    if !report.running || report.number != number {
        return Err(ErrorKind::Changed.because("another scrub has begun"));
    }
    Ok(report)
}

/// Starts a scrub in place of any that is under way, and gives its number.
pub(crate) fn start(
    cluster: &mut ClusterState,
    caller: &Caller,
    request: change::StartScrub,
) -> Result<u64> {
    caller.require_admin("start a scrub")?;
    let mut scrub = successor(&latest(cluster)?);
    scrub.report.frees_orphans = request.free_orphans;
    cluster.records.put(SCRUB.key(), &scrub);
    Ok(scrub.report.number)
}

/// Starts a scrub unless one is under way, and gives the number of the one that runs.
pub(crate) fn start_periodic(cluster: &mut ClusterState) -> Result<u64> {
    let last = latest(cluster)?;
    if last.report.running {
        return Ok(last.report.number);
    }
    let scrub = Scrub { periodic: true, ..successor(&last) };
    cluster.records.put(SCRUB.key(), &scrub);
    Ok(scrub.report.number)
}

fn successor(last: &Scrub) -> Scrub {
    let number = last.report.number + 1;
    let report = StoredScrubReport { number, running: true, ..StoredScrubReport::default() };
    Scrub { report, ..Scrub::default() }
}

pub(crate) fn save(cluster: &mut ClusterState, mut scrub: Scrub) -> Result<()> {
    require_running(cluster, scrub.report.number)?;
    scrub.saved = cluster.globals.now;
    scrub.report.ended_unix_ms = if scrub.report.running { 0 } else { cluster.unix_ms };
    if !scrub.report.running && scrub.report.unchecked_copies == 0 {
        cluster.globals.wanted_scrub.take_if(|wanted| *wanted <= scrub.report.number);
    }
    cluster.records.put(SCRUB.key(), &scrub);
    Ok(())
}

/// A restored cluster's pieces may be on disks that their records do not name. So when a disk comes
/// into service while pieces may be missing, a scrub that begins after that has to look on it.
pub(super) fn note_disk_arrived(cluster: &mut ClusterState) -> Result<()> {
    let is_restored = cluster.globals.cluster.is_some();
    if !is_restored || cluster.globals.format_version <= FormatVersion::FIRST {
        return Ok(());
    }
    let report = latest(cluster)?.report;
    let may_miss_pieces = cluster.globals.wanted_scrub.is_some()
        || report.unreadable_objects > 0
        || (report.running && cluster.globals.damaged_copies > 0);
    if may_miss_pieces {
        cluster.globals.wanted_scrub = Some(report.number + 1);
    }
    Ok(())
}

/// Frees pieces that no record accounts for, if the scrub was asked to.
pub(crate) fn free_orphans(
    cluster: &mut ClusterState,
    scrub: u64,
    disk: DiskId,
    pieces: Vec<PieceId>,
) -> Result<()> {
    if require_running(cluster, scrub)?.frees_orphans {
        let garbage = |piece: PieceId| Garbage::new(piece.0..piece.0 + 1, vec![disk]);
        let job = Job::Free(pieces.into_iter().map(garbage).collect());
        jobs::schedule(cluster, cluster.globals.reads_end(), &job);
    }
    Ok(())
}
