//! Reconciles a LockerSnapshot.

use kube::runtime::events::EventType;

use super::status::{self, Conditions, READY};
use super::{Context, Reconciled};
use crate::problem::{Problem, Reason, Result};
use crate::provision::snapshot::{self as provision, Provided};
use crate::resource::{DeletionPolicy, LockerSnapshot, LockerSnapshotStatus};

/// As clients name it.
fn full_name(status: &LockerSnapshotStatus) -> String {
    let locker = status.locker_name.as_deref().unwrap_or_default();
    format!("{locker}@{}", status.snapshot_name.as_deref().unwrap_or_default())
}

impl LockerSnapshot {
    async fn save(&self, context: &Context, outcome: Result<LockerSnapshotStatus>) -> Result<()> {
        let old = self.status.clone().unwrap_or_default();
        let mut new = outcome.clone().unwrap_or_else(|_| old.clone());
        let mut conditions = Conditions::new(&old.conditions, self.metadata.generation);
        conditions.set(READY, outcome.map(|new| format!("it reads as {}", full_name(&new))));
        new.conditions = conditions.new.clone();
        new.observed_generation = self.metadata.generation;
        status::save(context, self, &old, &new, &conditions).await
    }

    /// Whether it has a snapshot in this locker, and is not being deleted.
    pub(super) fn keeps_one_in(&self, locker: &str) -> bool {
        let gone = format!("{:?}", Reason::SnapshotGone);
        let mut conditions = self.status.iter().flat_map(|status| &status.conditions);
        self.taken_in() == Some(locker)
            && self.metadata.deletion_timestamp.is_none()
            && conditions.all(|condition| condition.reason != gone)
    }
}

impl Reconciled for LockerSnapshot {
    async fn provide(&self, context: &Context) -> Result<()> {
        let namespace = context.namespace(self.tenant());
        let Provided { status, created } =
            provision::provide(&context.berth().await?, &namespace, self).await?;
        if !created && self.taken_at().is_none() {
            let note = format!("snapshot {} existed, so no new one was taken", full_name(&status));
            status::announce(context, self, EventType::Warning, "Adopted", &note).await;
        }
        self.save(context, Ok(status)).await
    }

    async fn release(&self, context: &Context) -> Result<()> {
        let (DeletionPolicy::Delete, Some(locker)) = (self.spec.deletion_policy, self.taken_in())
        else {
            return Ok(());
        };
        let others = context.namespace(self.tenant()).snapshots().await?;
        let holds_the_same = |other: &Self| {
            other.keeps_one_in(locker) && other.snapshot_name() == self.snapshot_name()
        };
        if others.iter().any(holds_the_same) {
            return Ok(());
        }
        provision::delete(&context.berth().await?, locker, self).await
    }

    async fn report(&self, context: &Context, problem: Problem) -> Result<()> {
        self.save(context, Err(problem)).await
    }
}
