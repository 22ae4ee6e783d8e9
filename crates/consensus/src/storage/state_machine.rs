//! Implements openraft's state machine on the applied map.

use std::fs::File;
use std::io;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::StoredMembershipOf;

use crate::ObservedApply;
use crate::storage::map::{AppliedMap, Done};
use crate::storage::record::Payload;
use crate::types::{LogId, Snapshot, SnapshotMeta, Types};

/// A long run of entries gives way to other tasks after this much.
const YIELD_BYTES: usize = 64 << 10;

pub(crate) struct StateMachine {
    map: AppliedMap,
    apply: Box<ObservedApply>,
    unyielded_bytes: usize,
}

impl StateMachine {
    pub fn new(map: AppliedMap, apply: Box<ObservedApply>) -> Self {
        Self { map, apply, unyielded_bytes: 0 }
    }
}

async fn current_snapshot(map: &AppliedMap) -> io::Result<Option<Snapshot>> {
    let Some((applied, file)) = map.open_snapshot().await? else { return Ok(None) };
    Ok(Some(Snapshot { meta: applied.meta()?, snapshot: file }))
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = File;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = self.map.applied().meta()?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let (at, payload) = Payload::split(entry);
            let answers = self.map.apply(at, &payload, &*self.apply).await?;
            if let Some(responder) = responder {
                responder.send(answers);
            }
            self.unyielded_bytes += payload.size_bytes();
            if self.unyielded_bytes >= YIELD_BYTES {
                self.unyielded_bytes = 0;
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder { map: self.map.clone(), written: self.map.start_snapshot() }
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, file: File) -> io::Result<()> {
        self.map.install(file).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        current_snapshot(&self.map).await
    }
}

pub(crate) struct SnapshotBuilder {
    map: AppliedMap,
    written: Done,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = File;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.written.wait().await?;
        current_snapshot(&self.map).await?.ok_or_else(|| io::Error::other("the snapshot is gone"))
    }
}
