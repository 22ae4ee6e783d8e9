//! Writes bytes that are all in memory, and so can be sent again.

use std::sync::Arc;

use berth_protocol::write::Subject;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;

use super::chain::{AskLeader, WriteChain};
use super::commit::{Committed, Goal, commit};
use super::upload::Upload;
use crate::connection::Cluster;

/// Stores `bytes` and commits them as `goal`. With a lease at hand, a write of up to a stripe costs
/// one trip to a disk and one commit.
///
/// It trusts the lease that it finds. If that turns out to be lost or out of date, it writes once
/// more under a new one.
pub async fn from_bytes(
    cluster: &Arc<Cluster>,
    subject: &Subject,
    goal: Goal,
    bytes: Bytes,
) -> Result<Committed> {
    match attempt(cluster, subject, goal.clone(), bytes.clone()).await {
        Err(error) if matches!(error.kind(), ErrorKind::SessionLost | ErrorKind::Expired) => {
            cluster.leases.forget(&subject.locker);
            attempt(cluster, subject, goal, bytes).await
        }
        outcome => outcome,
    }
}

async fn attempt(
    cluster: &Arc<Cluster>,
    subject: &Subject,
    goal: Goal,
    bytes: Bytes,
) -> Result<Committed> {
    if bytes.is_empty() {
        // There is no piece, so this needs neither a lease nor a disk.
        let session = cluster.sessions.current().await?;
        return commit(cluster, &session, subject.clone(), None, Vec::new(), goal).await;
    }
    let chain = WriteChain::resolve(cluster, subject, AskLeader::IfChainsVary).await?;
    let stripes = bytes.len().div_ceil(chain.stripe_bytes);
    let mut upload = Upload::new(cluster.clone(), subject.clone(), chain, goal.staging());
    upload.check_piece_count(stripes)?;
    let stored = upload.store_all(bytes).await;

    // The commit checks that each piece went through the chain that the object needs. No piece gets
    // that far if a function refused the bytes or dropped them all. That function may have been
    // detached since the lease was opened, so the chain is checked here.
    let left_no_piece = match &stored {
        Ok(()) => upload.is_empty(),
        Err(error) => may_be_from_a_function(error),
    };
    if left_no_piece {
        upload.chain().require_current(cluster, subject).await?;
    }
    stored?;
    upload.commit(goal).await
}

fn may_be_from_a_function(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::FunctionFailed | ErrorKind::Invalid)
}
