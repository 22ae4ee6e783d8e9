//! The queue of jobs, in the order in which they fall due. The `gc` layer runs them.

use berth_types::Result;
use berth_types::id::ClusterTime;

use super::ClusterState;
use crate::keyspace::{JOBS, Key, OfCluster, Scan, Suffix};
use crate::record::{Job, JobId, STEP_RECORDS};

/// What one step of a job did.
pub(crate) struct Progress {
    /// How many records it touched.
    pub work: usize,
    /// The job needs another step.
    pub more: bool,
}

impl Progress {
    pub const DONE: Self = Self { work: 0, more: false };

    /// After a step that looked for [`STEP_RECORDS`] records, and found this many.
    pub fn after(records: usize) -> Self {
        Self { work: records, more: records >= STEP_RECORDS }
    }
}

fn key(id: JobId) -> Key<OfCluster, Job> {
    JOBS.key(id.due).number(id.serial)
}

pub(crate) fn schedule(cluster: &mut ClusterState, due: ClusterTime, job: &Job) -> JobId {
    let id = JobId { due, serial: cluster.globals.next_serial() };
    cluster.records.put(key(id), job);
    id
}

pub(crate) fn schedule_now(cluster: &mut ClusterState, job: &Job) {
    schedule(cluster, cluster.globals.now, job);
}

pub(crate) fn remove(cluster: &mut ClusterState, id: JobId) {
    cluster.records.delete(key(id));
}

pub(crate) fn is_queued(cluster: &ClusterState, id: JobId) -> Result<bool> {
    Ok(cluster.records.get(&key(id))?.is_some())
}

/// The first `limit` jobs, whether or not they are due.
pub(crate) fn first(
    cluster: &ClusterState,
    limit: usize,
) -> Result<impl Iterator<Item = (JobId, Job)> + use<>> {
    let jobs = cluster.records.scan(&JOBS.all(), &[], limit)?;
    Ok(jobs.into_iter().map(with_id))
}

/// The jobs at the head of the queue, for one command to run.
pub(crate) struct Head(Scan<OfCluster, Job>);

impl Head {
    pub fn new() -> Self {
        Self(Scan::new(JOBS.all(), &[], STEP_RECORDS))
    }

    /// The next job, whether or not it is due, while the command's budget lasts.
    pub fn next(&mut self, cluster: &ClusterState) -> Result<Option<(JobId, Job)>> {
        Ok(self.0.next(&cluster.records)?.map(with_id))
    }
}

fn with_id((key, job): (Suffix, Job)) -> (JobId, Job) {
    (JobId { due: ClusterTime(key.number()), serial: key.rest().number() }, job)
}

/// When the first job is due, or the end of time if there is none.
pub(crate) fn first_due(cluster: &ClusterState) -> Result<ClusterTime> {
    Ok(first(cluster, 1)?.next().map_or(ClusterTime(u64::MAX), |(id, _)| id.due))
}

pub fn any_due(cluster: &ClusterState) -> Result<bool> {
    Ok(first_due(cluster)? <= cluster.globals.now)
}
