//! Copies, moves and renames of one object.

use std::sync::Arc;

use berth_protocol::metadata::change;
use berth_types::error::require;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::{ErrorKind, Result};

use crate::Object;
use crate::copy::{self, Cause, Copied};

impl Object {
    /// Creates or replaces `target` with this object's bytes, attributes, and S3 headers and tags,
    /// in one step, if the [conditions](Self::only_if) of both hold. A table stays a table. This
    /// object may be in a snapshot, or an [old version](Self::at_version).
    ///
    /// The two share their pieces, so no bytes move. The bytes go through this client instead if
    /// the lockers differ in replicas or tier, if the target is another locker with a reservation,
    /// if functions are involved, or if the cluster is at format version 1. For a table, that needs
    /// the feature `table`.
    pub async fn copy_to(&self, target: &Object) -> Result<ObjectInfo> {
        self.require_same_client(target)?;
        let request = change::CopyObject {
            source: self.to_read(),
            target: target.to_change()?.clone(),
            labels: None,
            lock: None,
        };
        match shared(self.cluster.change(request).await)? {
            Sharing::Done(info) => Ok(*info),
            Sharing::Refused(cause) => {
                Ok(Box::pin(copy::by_bytes(self, target, cause)).await?.info)
            }
        }
    }

    /// Does what [`copy_to`](Self::copy_to) does, and deletes this object.
    ///
    /// Within a locker it is a rename: it is atomic, never moves bytes, and keeps the object's
    /// lists and attached functions. Between lockers it is atomic if no bytes move. Otherwise this
    /// object is deleted after the copy, unless its bytes have changed since they were read. If
    /// that delete fails, the error says so, and the copy stands.
    pub async fn move_to(&self, target: &Object) -> Result<ObjectInfo> {
        self.require_same_client(target)?;
        let source = self.to_change()?.clone();
        let request =
            change::MoveObject { source, target: target.to_change()?.clone(), token: None };
        let outcome = self.cluster.change(request).await;
        if self.subject.locker == target.subject.locker {
            let missing = || ErrorKind::Other.because("the answer lacks the renamed object");
            return outcome?.ok_or_else(missing);
        }
        match shared(outcome)? {
            Sharing::Done(info) => Ok(*info),
            Sharing::Refused(cause) => Box::pin(self.move_bytes(target, cause)).await,
        }
    }

    async fn move_bytes(&self, target: &Object, cause: Cause) -> Result<ObjectInfo> {
        let Copied { source_version, info } = copy::by_bytes(self, target, cause).await?;
        match self.clone().only_if(Condition::Version(source_version)).delete().await {
            Ok(()) => Ok(info),
            Err(error) => {
                let message = format!("the copy was made, but deleting its source failed: {error}");
                Err(error.kind().because(message))
            }
        }
    }

    /// The target's name would be looked up in the source's cluster, and with the source's key.
    fn require_same_client(&self, target: &Object) -> Result<()> {
        require(Arc::ptr_eq(&self.cluster, &target.cluster), || {
            "the source and the target must come from the same client".into()
        })
    }
}

enum Sharing {
    Done(Box<ObjectInfo>),
    Refused(Cause),
}

fn shared(outcome: Result<Option<ObjectInfo>>) -> Result<Sharing> {
    match outcome {
        Ok(Some(info)) => Ok(Sharing::Done(info.into())),
        Ok(None) => Ok(Sharing::Refused(Cause::Unlike)),
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            Ok(Sharing::Refused(Cause::OldCluster))
        }
        Err(error) => Err(error),
    }
}
